"""The sampling error of a sum of gradient indices. See docs/method.md.

Their errors do not average out. All share one denominator, and a realization on which the network
is steep raises all the numerators together. The streamed sums hold no such covariances, so they
are measured on a few further samples.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from .fit import INPUTS_AT_A_TIME, Fit
from .moments import inverse
from .result import SobolResult

_LENGTHS = 200  # a byte can number them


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
    """Measures the errors of sums of indices, on samples that the estimator has not seen."""

    def __init__(self, fit: Fit, result: SobolResult) -> None:
        # Of the result, only these figures are kept, so that its large arrays can be freed.
        self._fit, self._samples = fit, result.samples
        self._mean, self._variance = result.mean, result.variance
        index = result.first_order.T
        self._lengths = np.unique(np.geomspace(1, index.shape[1], _LENGTHS).round().astype(int))
        self._shortest = np.empty(index.shape, np.uint8)
        """Per output and input, the place in `_lengths` of the shortest list that holds it."""
        for shortest, indices in zip(self._shortest, index, strict=True):
            # Each list's last index tells who is on it, in less memory than all the ranks take.
            negated_ends = -np.sort(indices)[-self._lengths]
            for first in range(0, len(indices), INPUTS_AT_A_TIME):
                part = slice(first, first + INPUTS_AT_A_TIME)
                shortest[part] = np.searchsorted(negated_ends, -indices[part])
        self._sums = sum(self._over_the_largest(index[:, part], part) for part, _ in fit.parts())
        self._pulls: list[np.ndarray] = []

    def _over_the_largest(self, values: np.ndarray, part: slice) -> np.ndarray:
        """What `values` (outputs, inputs in `part`) add to each list's sum: (outputs, lengths)."""
        pairs = zip(self._shortest[:, part], values, strict=True)
        return np.cumsum([np.bincount(*pair, len(self._lengths)) for pair in pairs], axis=1)

    def add(self, x: np.ndarray, y: np.ndarray, noise: np.ndarray, gradient: np.ndarray) -> None:
        """As `Estimator.update`. `noise` (n, outputs) is the variance with which `y` is seen."""
        on_numerators = np.zeros((*y.shape, len(self._lengths)))
        for part, fitted in self._fit.parts():
            for pull, inputs, slopes in zip(on_numerators, x, gradient, strict=True):
                influence = fitted.influence(inputs[part], slopes[:, part])
                pull += self._over_the_largest(influence, part)
        on_denominators = (y - self._mean) ** 2 - noise
        on_ratios = on_numerators - self._sums * on_denominators[..., None]
        self._pulls.extend(on_ratios * inverse(self._variance)[:, None])

    def errors(self) -> SumErrors:
        errors = np.std(self._pulls, axis=0, ddof=1) / np.sqrt(self._samples)
        return SumErrors(self._lengths, errors, len(self._pulls))
