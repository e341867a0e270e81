"""Running moments of the outputs."""

from dataclasses import dataclass

import numpy as np

from .._support._simd import kernel

EXTREMES = 256
"""How many of the smallest and of the largest outputs are kept, to give p-values their tails."""


@kernel
def _shift(sums: np.ndarray, steps: np.ndarray) -> None:
    for i in range(len(sums)):
        step = steps[i % len(steps)]
        for lowest in range(1, sums.shape[1]):  # the binomial expansion, by Horner's scheme
            for p in range(sums.shape[1] - 1, lowest - 1, -1):
                sums[i, p] -= step * sums[i, p - 1]


def recentre(sums: np.ndarray, step: np.ndarray | float) -> None:
    """Turn sums of `d**p` (p along the last axis, from 0) into sums of `(d - step)**p`, in place.

    `step` is a number, or has an entry along the second-last axis.
    """
    assert sums.flags.c_contiguous
    _shift(sums.reshape(-1, sums.shape[-1]), np.ravel(step))


@kernel
def _power_sums(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centre, sums = np.empty(y.shape[1]), np.zeros((y.shape[1], 5))
    for k in range(y.shape[1]):
        offset = 0.0
        for r in range(len(y)):
            offset += y[r, k] - y[0, k]
        centre[k] = y[0, k] + offset / len(y)
        for r in range(len(y)):
            term = 1.0
            for p in range(5):
                sums[k, p] += term
                term *= y[r, k] - centre[k]
    return centre, sums


def inverse(values: np.ndarray) -> np.ndarray:
    """1 / `values`, and 0 for a variance of 0."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


@dataclass(frozen=True)
class Moments:
    """Power sums of each output about `centre`, and its extreme values.

    The centre is kept within a standard deviation of the mean, so that the sums lose no digits to
    an offset. They then combine as exactly as Chan's formulae, without a division per bin.
    """

    centre: np.ndarray  # (outputs,)
    sums: np.ndarray  # (outputs, 5)
    extremes: np.ndarray  # (at most 2 * EXTREMES, outputs), sorted

    @classmethod
    def of(cls, y: np.ndarray) -> "Moments":
        """The moments of `y` (n, outputs)."""
        centre, sums = _power_sums(np.array(y, order="C"))
        return cls(centre, sums, _extremes(y))

    def __add__(self, other: "Moments") -> "Moments":
        """Pool two sets of samples. The centre stays where it is while that is near the mean."""
        extremes = _extremes(np.concatenate([self.extremes, other.extremes]))
        both = Moments(self.centre, self.sums + other.about(self.centre), extremes)
        near = 2 * both.sums[:, 1] ** 2 <= both.sums[:, 0] * both.sums[:, 2]
        if near.all():
            return both
        centre = np.where(near, self.centre, both.mean)
        return Moments(centre, self.about(centre) + other.about(centre), extremes)

    def about(self, centre: np.ndarray) -> np.ndarray:
        sums = self.sums.copy()
        recentre(sums, centre - self.centre)
        return sums

    def central(self, power: int) -> np.ndarray:
        """The central moment, with divisor n."""
        sums = self.sums.copy()
        recentre(sums, self.offset)
        return sums[:, power] / self.count

    @property
    def count(self) -> int:
        return int(self.sums[0, 0])

    @property
    def offset(self) -> np.ndarray:
        """The mean less the centre."""
        return self.sums[:, 1] / self.count

    @property
    def mean(self) -> np.ndarray:
        return self.centre + self.offset

    @property
    def variance(self) -> np.ndarray:
        return self.central(2) * self.count / (self.count - 1)

    @property
    def variance_error(self) -> np.ndarray:
        """The standard error of `variance`."""
        return self.variance * np.sqrt((self.kurtosis - 1).clip(0) / self.count)

    @property
    def skewness(self) -> np.ndarray:
        return self.central(3) * inverse(self.central(2)) ** 1.5

    @property
    def kurtosis(self) -> np.ndarray:
        """3 for a normal output."""
        return self.central(4) * inverse(self.central(2)) ** 2


def _extremes(y: np.ndarray) -> np.ndarray:
    ordered = np.sort(y, axis=0)
    if len(ordered) <= 2 * EXTREMES:
        return ordered
    return np.concatenate([ordered[:EXTREMES], ordered[-EXTREMES:]])
