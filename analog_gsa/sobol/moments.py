"""Running moments of the outputs."""

from dataclasses import dataclass
from math import comb

import numpy as np

EXTREMES = 256
"""How many of the smallest and of the largest outputs are kept, to give p-values their tails."""


def recentre(sums: np.ndarray, step: np.ndarray | float) -> None:
    """Turn sums of `d**p` (p along the last axis, from 0) into sums of `(d - step)**p`."""
    for p in range(sums.shape[-1] - 1, 0, -1):
        for q in range(p):
            sums[..., p] += comb(p, q) * (-step) ** (p - q) * sums[..., q]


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
        centre = y[0] + (y - y[0]).mean(axis=0)
        d = y - centre
        square = d * d
        powers = (np.ones_like(d), d, square, square * d, square * square)
        return cls(centre, np.stack([p.sum(axis=0) for p in powers], axis=1), _extremes(y))

    def __add__(self, other: "Moments") -> "Moments":
        """Both together. The centre stays this one's for as long as it is near the mean."""
        extremes = _extremes(np.vstack([self.extremes, other.extremes]))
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
    def skewness(self) -> np.ndarray:
        return self.central(3) / self.central(2) ** 1.5

    @property
    def kurtosis(self) -> np.ndarray:
        """3 for a normal output."""
        return self.central(4) / self.central(2) ** 2


def _extremes(y: np.ndarray) -> np.ndarray:
    ordered = np.sort(y, axis=0)
    if len(ordered) <= 2 * EXTREMES:
        return ordered
    return np.vstack([ordered[:EXTREMES], ordered[-EXTREMES:]])
