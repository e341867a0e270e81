"""The interface of the estimators that a study streams its realizations into."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol, Self

import numpy as np

from .fit import Fit
from .result import MainEffect, SobolResult


@dataclass(frozen=True)
class Start:
    """What is known of the samples before any is evaluated. An estimator takes what it needs."""

    centres: np.ndarray
    """(inputs,), within a few standard deviations of each input's mean."""
    outputs: int
    draw: Callable[[int], np.ndarray]
    """The inputs (n, inputs) of the first n samples."""
    bins: int
    partition: str
    initial_samples: int


@dataclass(frozen=True)
class Footprint:
    """The memory that an estimator takes, in bytes for each input."""

    starting: int
    """The peak while it is being made."""
    state: int
    """What it holds from its first samples on."""
    result: int
    """What working out the indices adds to the state, at its peak."""


@dataclass(frozen=True)
class Detail:
    """How much of a result is needed. An estimator may give more, or save memory."""

    intervals: bool = True
    """Without them, `ci_low` and `ci_high` may be NaN."""
    error_type: type[np.floating] = np.float64
    """The type of standard errors and intervals. Indices and p-values are always float64."""


WHOLE = Detail()


class State(Protocol):
    """A dataclass of arrays and numbers, which can be stored or sent to another process."""

    def restore(self) -> "Estimator":
        """The estimator that this came from. It takes the arrays over."""


class Estimator(Protocol):
    """Sums over samples, from which first-order indices follow at any time."""

    needs_gradients: ClassVar[bool]

    def state_bytes(self, outputs: int) -> int:
        """The size of its state once it has seen samples."""

    @staticmethod
    def footprint(start: Start, detail: Detail = WHOLE) -> Footprint:
        """What the estimator that `start` describes will take."""

    @classmethod
    def start(cls, start: Start) -> Self:
        """An empty estimator."""

    def update(self, x: np.ndarray, y: np.ndarray, gradient: np.ndarray | None = None) -> None:
        """Add samples: x (n, inputs), y (n, outputs), and dy/dx (n, outputs, inputs) if needed."""

    def spawn(self) -> Self:
        """An empty one that can be filled elsewhere and merged back."""

    def merge(self, other: Self) -> None:
        """Add the samples that `other` has seen."""

    def result(
        self,
        *,
        noise_variance: np.ndarray | float = 0.0,
        output_names: tuple[str, ...] | None = None,
        lenient: bool = False,
        detail: Detail = WHOLE,
    ) -> SobolResult:
        """The indices (inputs, outputs) so far. Changes nothing.

        `noise_variance` (outputs,) is taken off the denominator. With `lenient`, an output that
        does not vary gets indices of 0 and no error, as long as another one varies.
        """

    def main_effect(self, index: int, output: int, seen: np.ndarray | None = None) -> MainEffect:
        """The output's mean along one input. `seen` holds some values of that input, if any."""

    def fit(self) -> Fit | None:
        """The main effects as a formula, if the estimator assumes one; a study then checks it."""

    def mean_square(
        self, variance: np.ndarray, kind: type[np.floating] = np.float64
    ) -> np.ndarray | None:
        """Mean squared gradient times input variance, over `variance`: (inputs, outputs)."""

    def state(self) -> State: ...
