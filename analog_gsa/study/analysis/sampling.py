"""Small samples of a stream of rows."""

import numpy as np


def row_hashes(values: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each row of float64 `values` (rows, columns)."""
    weights = np.random.default_rng(0).integers(2**63, size=values.shape[1], dtype=np.uint64)
    bits = (values + 0.0).view(np.uint64)  # adding turns -0.0 into 0.0
    bits ^= bits >> np.uint64(32)  # round numbers differ only in their high bits
    bits *= np.uint64(0x9E3779B97F4A7C15)
    bits ^= bits >> np.uint64(29)
    return bits @ (2 * weights + np.uint64(1))


class Reservoir:
    """A uniform random sample of up to `size` rows."""

    def __init__(self, size: int, columns: int) -> None:
        self.seen, self._rng = 0, np.random.default_rng(0)
        self._rows = np.empty((size, columns))

    def add(self, x: np.ndarray) -> None:
        # Row n takes a random one of n + 1 slots, most of which do not exist.
        numbers = self.seen + np.arange(len(x))
        slots = (self._rng.random(len(numbers)) * (numbers + 1)).astype(np.intp)
        slots = np.where(numbers < len(self._rows), numbers, slots)
        for row in np.flatnonzero(slots < len(self._rows)):
            self._rows[slots[row]] = x[row]
        self.seen += len(x)

    @property
    def rows(self) -> np.ndarray:
        return self._rows[: self.seen]


class Lowest:
    """The `size` rows with the lowest keys, sorted by key.

    Rows with equal keys stay together however far apart they came, which in a random sample of a
    long table they would not.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self.keys, self.rows = np.empty(0), np.empty((0, 0))

    def add(self, keys: np.ndarray, rows: np.ndarray) -> None:
        if len(self.keys) == self._size:
            low = np.flatnonzero(keys < self.keys[-1])
            keys, rows = keys[low], rows[low]
        if not len(keys):
            return
        if len(self.keys):
            keys, rows = np.concatenate([self.keys, keys]), np.concatenate([self.rows, rows])
        kept = np.argsort(keys, kind="stable")[: self._size]
        self.keys, self.rows = keys[kept], rows[kept]
