"""The sampling error of a sum of gradient indices. See docs/method.md.

Their errors do not average out. All share one denominator, and a realization on which the network
is steep raises all the numerators together. The streamed sums hold no such covariances, so they
are measured on a few further samples.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from .fit import Fit
from .moments import inverse
from .result import SobolResult

_LENGTHS = 200


@dataclass(frozen=True)
class SumErrors:
    lengths: np.ndarray
    """Some numbers of inputs, rising from 1 to all."""
    errors: np.ndarray
    """The standard error of the sum of so many of the largest indices, (outputs, lengths)."""
    samples: int
    """How many samples those errors were measured on."""

    def interval(self, output: int, length: int, total: float) -> tuple[float, float] | None:
        """The 95% interval of `total`, a sum of the `length` largest indices."""
        if total <= 0:
            return None
        error = np.interp(length, self.lengths, self.errors[output])
        reach = stdtrit(self.samples - 1, 0.975) * error
        if reach > total:  # the denominator itself may be near zero
            return 0.0, max(total, 1.0)
        factor = np.exp(reach / total)  # a ratio of squares errs by factors
        return float(total / factor), float(total * factor)


class SumErrorMeter:
    """Takes samples that the estimator has not seen."""

    def __init__(self, fit: Fit, result: SobolResult) -> None:
        self._fit, self._result = fit, result
        index = result.first_order.T
        self._order = np.argsort(-index, axis=1, kind="stable")
        self._lengths = np.unique(np.geomspace(1, index.shape[1], _LENGTHS).round().astype(int))
        self._sums = self._over_the_largest(index)
        self._pulls: list[np.ndarray] = []

    def _over_the_largest(self, values: np.ndarray) -> np.ndarray:
        """Sums (outputs, lengths) of `values` (outputs, inputs)."""
        ordered = np.take_along_axis(values, self._order, axis=1)
        return np.add.reduceat(ordered, np.r_[0, self._lengths[:-1]], axis=1).cumsum(axis=1)

    def add(self, x: np.ndarray, y: np.ndarray, noise: np.ndarray, gradient: np.ndarray) -> None:
        """As `Estimator.update`. `noise` (n, outputs) is the variance with which `y` is seen."""
        on_denominators = (y - self._result.mean) ** 2 - noise
        for inputs, slopes, on_denominator in zip(x, gradient, on_denominators, strict=True):
            on_numerator = self._over_the_largest(self._fit.influence(inputs, slopes))
            on_ratio = on_numerator - self._sums * on_denominator[:, None]
            self._pulls.append(on_ratio * inverse(self._result.variance)[:, None])

    def errors(self) -> SumErrors:
        errors = np.std(self._pulls, axis=0, ddof=1) / np.sqrt(self._result.samples)
        return SumErrors(self._lengths, errors, len(self._pulls))
