"""A pass that sums the outputs of each group of rows, and sees how inputs vary within groups."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from enum import IntEnum

import numpy as np
from scipy.special import chdtri

from ..._support import _memory
from ...tables.table import Rows
from .dependence import Grouping
from .patterns import spread_of_means
from .sampling import row_hashes

_WATCHED_VALUES = 2**20
_READ_NOISE = 0.05
"""An input with at most this share of its variance within groups counts as constant in them."""


class Level(IntEnum):
    """How an input varies, which settles the data that its index is taken from."""

    GROUP = 0  # between groups only: each group's mean output
    BOTH = 1  # between and within: one row of each group
    ROW = 2  # afresh on every row: all rows


@dataclass(frozen=True)
class Groups:
    """A line per group, sorted by key."""

    keys: np.ndarray
    counts: np.ndarray
    means: np.ndarray  # (groups, outputs)
    squares: np.ndarray  # (groups, outputs), summed about the means
    chosen: np.ndarray  # the lowest hash of a row, which picks one whatever the rows' order

    @classmethod
    def merged(cls, parts: list["Groups"]) -> "Groups":
        keys, counts, means, squares, chosen = (
            np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)
        )
        order = np.argsort(keys, kind="stable")
        keys, starts, sizes = np.unique(keys[order], return_index=True, return_counts=True)
        weights, means = counts[order, None], means[order]
        total = np.add.reduceat(weights, starts)
        mean = np.add.reduceat(weights * means, starts) / total
        squares = squares[order] + weights * (means - np.repeat(mean, sizes, axis=0)) ** 2
        lowest = np.minimum.reduceat(chosen[order], starts)
        return cls(keys, total[:, 0], mean, np.add.reduceat(squares, starts), lowest)


def whole_row_hashes(rows: Rows) -> np.ndarray:
    return row_hashes(np.hstack([rows.x, rows.y]))


class _Watch:
    """Sums of the inputs in some of the groups, chosen by key to bound the memory."""

    def __init__(self, inputs: int) -> None:
        self._room = max(_WATCHED_VALUES // inputs, 64)
        self._keys, self._counts = np.empty(0, np.uint64), np.empty(0)
        self._sums, self._squares = np.empty((2, 0, inputs))
        self._origin: np.ndarray | None = None

    def add(self, keys: np.ndarray, x: np.ndarray) -> None:
        if self._origin is None:
            self._origin = x[0].copy()
        if len(self._keys) == self._room:
            keys, x = keys[keys <= self._keys[-1]], x[keys <= self._keys[-1]]
        if not len(keys):
            return
        x, keys = x - self._origin, np.concatenate([self._keys, keys])
        order = np.argsort(keys, kind="stable")
        keys, starts = np.unique(keys[order], return_index=True)

        def total(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            return np.add.reduceat(np.concatenate([old, new])[order], starts)[: self._room]

        self._keys, self._counts = keys[: self._room], total(self._counts, np.ones(len(x)))
        self._sums, self._squares = total(self._sums, x), total(self._squares, x**2)

    def levels(self) -> np.ndarray:
        rows, groups = self._counts.sum(), len(self._counts)
        if rows == groups or groups < 2:
            return np.full(self._sums.shape[1], Level.BOTH)
        squares = self._squares.sum(axis=0)
        variance = (squares - self._sums.sum(axis=0) ** 2 / rows) / (rows - 1)
        within = (squares - (1 / self._counts) @ self._sums**2) / (rows - groups)
        spread = spread_of_means(self._sums, self._counts, variance)
        # Where groups have few further rows, even a shared input cannot raise the spread by much.
        afresh = (spread < chdtri(groups - 1, 0.01) / (groups - 1)) & (within > 0.7 * variance)
        levels = np.where(afresh, Level.ROW, Level.BOTH)
        return np.where(within <= _READ_NOISE * variance, Level.GROUP, levels)


def gather(stream: Iterable[Rows], grouping: Grouping, inputs: int) -> tuple[Groups, np.ndarray]:
    """The groups, and each input's `Level`."""
    parts: list[Groups] = []
    watch, waiting = _Watch(inputs), 0
    for rows in stream:
        keys, ones = grouping.keys(rows), np.ones(len(rows.y), int)
        watch.add(keys, rows.x)
        parts.append(Groups(keys, ones, rows.y.copy(), 0 * rows.y, whole_row_hashes(rows)))
        waiting += len(keys)
        if waiting > len(parts[0].keys):  # merging as often as the size doubles keeps it n log n
            size = (len(parts[0].keys) + waiting) * 32 * (3 + 2 * rows.y.shape[1])
            _memory.require(size, "Grouping the repeated rows", "Average them beforehand")
            parts, waiting = [Groups.merged(parts)], 0
    return Groups.merged(parts), watch.levels()
