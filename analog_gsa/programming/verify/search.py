"""Finding the procedure with the fewest precise cells that reaches a target."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..._support._progress import say
from ...errors import InputError
from ...subject.streams import Stream
from ..procedures.procedure import BudgetFamily, Procedure
from .programmed_chip import Renewal
from .trial import Candidate, Trial

_RESOLUTION = 50  # a length is found to one part in this many; anything finer would be noise


@dataclass(frozen=True)
class Target:
    statistic: str
    value: float

    @classmethod
    def parse(cls, given: str | float) -> "Target":
        statistic, _, number = str(given).rpartition("=")
        try:
            target = cls(statistic.strip() or "mean", float(number))
            if target.statistic in ("mean", "std") and np.isfinite(target.value):
                return target
        except ValueError:
            pass
        raise InputError(f"--target {given}: write a mean, such as 0.8, or std=0.02.")

    def is_reached(self, values: np.ndarray, direction: int) -> bool:
        """`direction` is 1 if a higher mean is better, and -1 if a lower one is."""
        if self.statistic == "std":
            return bool(values.std(ddof=1) <= self.value)
        return bool(direction * (values.mean() - self.value) >= 0)


def shortest(
    trial: Trial,
    family: BudgetFamily,
    target: Target,
    renewal_for: Callable[[Procedure], Renewal | None] | None = None,
) -> tuple[int, bool]:
    """The least length that reaches `target`, and whether any does; else the whole length.

    With `renewal_for`, the chips are calibrated again at their age.
    """

    @cache
    def values_at(length: int) -> np.ndarray:
        procedure = family.procedure(trial.chip_model, family.order[:length])
        candidate = Candidate(procedure, renewal_for(procedure) if renewal_for else None)
        ((aged,),) = trial.follow([candidate], Stream.SEARCH, [trial.chip_model.subject.examples])
        outcome = aged.calibrated_again or aged.as_programmed
        if refusal := aged.as_programmed.refusal or outcome.refusal:
            raise refusal
        mean, std = outcome.main.mean(), outcome.main.std(ddof=1)
        say(f"{length:,} weights: mean {mean:.4g}, standard deviation {std:.3g}", trial.shown)
        return outcome.main

    longest = len(family.order)
    direction = trial.direction(values_at(0), values_at(longest))
    if not trial.chip_model.subject.metrics[trial.output].better and family.works_without_cells:
        # Its mean may be as good with no cell as with all, which then shows no direction.
        nominal = trial.chip_model.subject.nominal[trial.output]
        direction = int(np.sign(nominal - target.value))

    def reaches(budget: int) -> bool:
        return target.is_reached(values_at(family.length_within(budget)), direction)

    if reaches(0):
        return 0, True
    if not reaches(longest):
        return longest, False
    too_few, enough = 0, longest
    while enough - too_few > max(1, too_few // _RESOLUTION):
        geometric_mean = round(math.sqrt(max(too_few, 1) * enough))
        middle = min(max(geometric_mean, too_few + 1), enough - 1)
        if reaches(middle):
            enough = middle
        else:
            too_few = middle
    return family.length_within(enough), True
