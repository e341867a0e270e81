"""Random streams. Realization i of a stream depends on the seed and i alone."""

from collections.abc import Iterable, Sequence
from enum import IntEnum

import numpy as np

Seeds = Sequence[np.random.SeedSequence]


class Stream(IntEnum):
    """Run folders depend on these numbers."""

    STUDY = 0
    SUBSET = 1
    CHECK = 2
    VERIFY = 3
    SEARCH = 4
    OTHER = 5
    PLAN = 6
    EXPLAIN = 7
    CHECK_SUBSET = 8

    def seeds(self, seed: int, indices: Iterable[int]) -> list[np.random.SeedSequence]:
        return [np.random.SeedSequence(seed, spawn_key=(self.value, i)) for i in indices]


def branch(seed: np.random.SeedSequence, number: int) -> np.random.SeedSequence:
    """An independent seed for one step within a realization. Unlike `spawn`, it repeats."""
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, number))


def signatures(x: np.ndarray, target: np.ndarray) -> np.ndarray:
    """A number per realization by which a replay is known: a signed sum of its errors.

    Unlike a hash it survives the last-digit differences between processors.
    """
    signs = np.tile(np.array([1, -1, -1, 1, -1, 1, 1], np.float32), len(target) // 7 + 1)
    signs = signs[: len(target)]
    return np.array([((row - target) * signs).sum() for row in x], np.float64)
