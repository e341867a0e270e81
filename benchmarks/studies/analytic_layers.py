"""Skewed outputs whose layers have known closed and total indices."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, roots_hermitenorm

from analog_gsa.sobol.groups import group_indices, squared_difference

_NODES, _MASSES = roots_hermitenorm(120)
_MASSES /= _MASSES.sum()

_OWN_DIFFICULTY = 0.7
"""The share of the variance of an image's margin that is the image's own, whatever the chip."""


@dataclass(frozen=True)
class KnownClassifier:
    """A made-up network whose accuracy has a long lower tail, and whose indices are known.

    Each layer's errors do a normal amount of damage. An image is classified rightly if its margin,
    which is normal too, exceeds the sum of those amounts. So the accuracy over all images is
    `ndtr(margin - damage)`, and its indices are integrals in two dimensions.
    """

    name: str
    margin: float
    damage: float
    """The standard deviation of the summed damage."""
    shares: tuple[float, ...]
    """Each layer's share of the damage's variance."""

    def _accuracy(self, share: float) -> np.ndarray:
        """Given each node of this share of the damage, and averaged over the rest of it."""
        given, rest = self.damage * np.sqrt([share, 1 - share])
        return ndtr((self.margin - given * _NODES) / np.hypot(1, rest))

    def _moment(self, power: int, share: float = 1.0) -> float:
        accuracy = self._accuracy(share)
        return float(_MASSES @ (accuracy - _MASSES @ accuracy) ** power)

    @property
    def skewness(self) -> float:
        return self._moment(3) / self._moment(2) ** 1.5

    def exact(self) -> np.ndarray:
        """The closed and the total indices, (2, layers)."""
        variance = self._moment(2)
        closed = [self._moment(2, share) / variance for share in self.shares]
        total = [1 - self._moment(2, 1 - share) / variance for share in self.shares]
        return np.array([closed, total])

    def squares(
        self, samples: int, images: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What `explain` measures: the arguments of `group_indices`."""
        scales = np.sqrt(self.shares, dtype=np.float32)[:, None, None]
        shape = (2, len(scales), samples)
        on_all = np.float32(self.damage) * rng.standard_normal((*shape, 1), np.float32)
        on_each = (1 - _OWN_DIFFICULTY) ** 0.5 * rng.standard_normal((*shape, images), np.float32)
        a, b = scales * (on_all + on_each)
        room = self.margin + _OWN_DIFFICULTY**0.5 * rng.standard_normal((samples, images))
        on_a, on_b = a.sum(axis=0) < room, b.sum(axis=0) < room
        on_c = a.sum(axis=0) - a + b < room
        pairs = ((on_a, on_b), (on_a, on_c), (on_b, on_c))
        a_b, a_c, b_c = (squared_difference(*pair, np.inf).T for pair in pairs)
        return a_b, a_c, b_c

    def coverage(
        self, samples: int, repeats: int, rng: np.random.Generator, images: int = 96
    ) -> tuple[np.ndarray, np.ndarray]:
        """How often each interval holds its index, and its median width: (2, layers) each."""
        exact, held, widths = self.exact(), [], []
        for _ in range(repeats):
            found = group_indices(*self.squares(samples, images, rng))
            low, high = np.array([(index.low, index.high) for index in found]).swapaxes(0, 1)
            held.append((low <= exact) & (exact <= high))
            widths.append(high - low)
        return np.mean(held, axis=0), np.median(widths, axis=0)


_ONE_LEADS = (0.75, 0.2, 0.045, 0.005)
LIKE_RESNET = KnownClassifier("Like ResNet-14", 1.0, 0.45, _ONE_LEADS)
HEAVY = KnownClassifier("Heavy skew", 1.7, 0.55, _ONE_LEADS)
RARE_FAILURES = KnownClassifier("Rare failures", 2.6, 0.9, _ONE_LEADS)
