"""Quadratic main effects, and the test of them on fresh samples."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .moments import inverse

INPUTS_AT_A_TIME = 2**13
"""So few are taken at once that the temporaries stay in the cache, whatever the network's size."""

LEAST_EXPLAINED = 0.1
"""Main effects that explain less of the variance than this say next to nothing about it."""


@dataclass(frozen=True)
class Quadratics:
    """Main effects `a z + b (z² - m2) / 2`, z = x - mean. `a` and `b` are (outputs, inputs)."""

    mean: np.ndarray
    m2: np.ndarray
    a: np.ndarray
    b: np.ndarray
    by_a: np.ndarray
    """The derivative of each main effect's variance with respect to its `a`."""
    by_b: np.ndarray

    def effects(self, x: np.ndarray) -> np.ndarray:
        """Each main effect's value at `x` (inputs,): (outputs, inputs)."""
        z = x - self.mean
        return self.a * z + self.b * (z * z - self.m2) / 2

    def influence(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """One sample's pull on each main effect's variance, (outputs, inputs), up to a constant.

        `x` is (inputs,) and `gradient` (outputs, inputs). To first order, the estimate's error is
        the mean of this over the samples.
        """
        z = x - self.mean
        residual = gradient - self.a - self.b * z
        return (self.by_a + self.by_b * z * inverse(self.m2)) * residual + self.effects(x) ** 2


@dataclass(frozen=True)
class Fit:
    """All inputs' main effects, as an estimator's sums give them at the time of asking.

    They are worked out for a stretch of inputs at a time, because holding all of them would add a
    third to the memory of those sums.
    """

    inputs: int
    quadratics_of: Callable[[slice], Quadratics]

    def parts(self) -> Iterator[tuple[slice, Quadratics]]:
        """Each stretch of inputs, with its main effects."""
        for first in range(0, self.inputs, INPUTS_AT_A_TIME):
            part = slice(first, first + INPUTS_AT_A_TIME)
            yield part, self.quadratics_of(part)

    def predict(self, x: np.ndarray) -> np.ndarray:
        """The sum of all main effects, (n, outputs), for `x` (n, inputs)."""
        by_part = [
            [fitted.effects(row[part]).sum(axis=1) for row in x] for part, fitted in self.parts()
        ]
        return np.sum(by_part, axis=0)


@dataclass(frozen=True)
class Agreement:
    """How well fitted main effects predict the true output."""

    samples: int
    slope: float
    slope_error: float
    r_squared: float
    index_sum: float
    passed: bool
    weak: bool = False
    """The fit may be right, but it explains too little for the indices to describe the output."""


def self_check(
    predicted: np.ndarray, actual: np.ndarray, index_sum: float, error: float, noise: float = 0.0
) -> Agreement:
    """Regress true outputs (n,) of fresh samples on the sum of the fitted main effects.

    If the fit is right, the slope is 1 and R² is `index_sum` (whose standard error is `error`).
    Each may miss by three standard errors, plus 0.1 and 0.05 for what smoothing changes.
    `noise` is the variance that subsets of the examples add to `actual`, which R² leaves out.
    """
    n = len(actual)
    p, y = predicted - predicted.mean(), actual - actual.mean()
    slope = slope_error = r_squared = r_error = 0.0
    if p.any() and y.var() > noise:
        slope = (p @ y) / (p @ p)
        residual = y - slope * p
        slope_error = np.sqrt(((p * residual) ** 2).sum() * n / (n - 2)) / (p @ p)
        p, y = p / p.std(), y / np.sqrt(y.var() - noise)
        r = (p @ y) / n
        r_squared = r * r
        influence = 2 * r * p * y - r_squared * (p * p + y * y)
        r_error = np.std(influence) / np.sqrt(n)
    slope_is_one = abs(slope - 1) <= 0.1 + 3 * slope_error
    sum_is_explained = abs(r_squared - index_sum) <= 0.05 + 3 * np.hypot(r_error, error)
    # A slope that cannot be told from 0 confirms nothing.
    agrees = bool(slope_is_one and sum_is_explained and slope > 2 * slope_error)
    weak = agrees and r_squared < LEAST_EXPLAINED
    return Agreement(
        samples=n,
        slope=float(slope),
        slope_error=float(slope_error),
        r_squared=float(r_squared),
        index_sum=float(index_sum),
        passed=agrees and not weak,
        weak=bool(weak),
    )
