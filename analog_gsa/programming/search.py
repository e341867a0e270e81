"""Finding the shortest list or plan that reaches a target."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from .._progress import say
from ..errors import InputError
from ..results.plan import StoredPlan
from ..subject.streams import Stream
from .trial import Recipe, Trial, planned, precise_list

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


@dataclass(frozen=True)
class Ladder:
    """Ever longer beginnings of one order of weights."""

    order: np.ndarray
    recipe: Callable[[int], Recipe]
    """From a length that `length_within` gave."""
    length_within: Callable[[int], int]
    """The longest beginning that fits a budget of weights."""

    @classmethod
    def of_ranking(cls, order: np.ndarray) -> "Ladder":
        return cls(order, lambda length: precise_list(order[:length]), lambda budget: budget)

    @classmethod
    def of_plan(cls, plan: StoredPlan, read_noise: float) -> "Ladder":
        return cls(plan.order, lambda length: planned(plan, length, read_noise), plan.length_within)


def shortest(trial: Trial, ladder: Ladder, target: Target) -> tuple[int, bool]:
    """The least length that reaches `target`, and whether any does; else the whole length."""

    @cache
    def values_at(length: int) -> np.ndarray:
        images = trial.process.subject.examples
        (outcome,) = trial.measure([ladder.recipe(length)], Stream.SEARCH, [images])
        mean, std = outcome.main.mean(), outcome.main.std(ddof=1)
        say(f"{length:,} weights: mean {mean:.4g}, standard deviation {std:.3g}", trial.shown)
        return outcome.main

    longest = len(ladder.order)
    direction = trial.direction(values_at(0), values_at(longest))

    def reaches(budget: int) -> bool:
        return target.is_reached(values_at(ladder.length_within(budget)), direction)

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
    return ladder.length_within(enough), True
