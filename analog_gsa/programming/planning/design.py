"""What the two kinds of plan have in common while they are being made."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from ...data.examples import Examples
from ...mapping.coverage import Coverage, without_dead_relus
from ...results.plan import StoredPlan
from ..chip.model import ChipModel
from ..verify.search import Target

DAMPINGS = (0.02, 0.1, 0.5, 2.5, 15.0, 1000.0)
"""Shares of F's diagonal that are added to it, against fitting the calibration examples' noise."""
_OVERFIT = 1.1
_FEW_VECTORS = 7
"""A layer with so many distinct input vectors is damped by at least 1."""

Fitted = TypeVar("Fitted")


@dataclass(frozen=True)
class Request:
    """What the user asked of a plan."""

    cells: int | None = None
    target: Target | None = None
    by: str = "cell"
    rounds: int | None = None
    """None for a plan that reads single devices."""
    probes: int = 16


@dataclass(frozen=True)
class PlanInputs:
    chip_model: ChipModel
    output: int
    fitting: Examples
    held_back: Examples
    """The other calibration examples. They judge a fit to `fitting`, and then join it."""
    rng: np.random.Generator
    drafts: Path
    """A folder for the layers that are planned. Only a plan with the same inputs has the same."""
    shown: bool

    @property
    def held_back_share(self) -> float:
        return len(self.held_back) / (len(self.fitting) + len(self.held_back))

    def real_gaps(self, coverages: list[Coverage]) -> list[Coverage]:
        subject = self.chip_model.subject
        return without_dead_relus(coverages, subject.network, subject.real_examples)


@dataclass(frozen=True)
class Design:
    """A plan whose length is not settled yet."""

    plan: StoredPlan
    loss_without: float
    loss_with: Callable[[int], float]
    """For a length. Like `loss_without`, it is the rise in loss on the held-back examples."""
    damping: float
    coverages: list[Coverage]
    loss_in_gaps: float
    """The further rise, with or without the plan, on data that drives the unseen rows."""


@dataclass(frozen=True)
class Judgement:
    """The share of the loss that a fit leaves, on the examples that it saw and on the others."""

    seen: float
    unseen: float


def dampings_for(inputs: np.ndarray, dampings: Sequence[float]) -> list[float]:
    """Those worth trying for a layer with this sample of `inputs` (n, rows).

    A handful of held-back vectors may favour a fit by chance, so few vectors are damped anyway.
    """
    distinct = len({vector.tobytes() for vector in inputs})
    return [d for d in dampings[:-1] if d * distinct**2 >= _FEW_VECTORS**2] + [dampings[-1]]


def best_damping(
    fit: Callable[[float], tuple[Fitted, Judgement]], dampings: Sequence[float] = DAMPINGS
) -> tuple[float, Fitted]:
    """Damp a fit more and more, for as long as that helps on the examples that it did not see."""
    damping, (best, judged) = dampings[0], fit(dampings[0])
    for more in dampings[1:]:
        if judged.unseen <= _OVERFIT * judged.seen:
            break
        other, its = fit(more)
        if its.unseen > 0.99 * judged.unseen and judged.unseen < 1:
            break
        if its.unseen < judged.unseen:
            damping, best, judged = more, other, its
    return damping, best
