"""How a layer is cut up where it exceeds the largest array."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Tiling:
    """The first row and the first column of each of a layer's tiles, rising from 0."""

    row_starts: tuple[int, ...]
    column_starts: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, int], rows_max: int, cols_max: int) -> "Tiling":
        """Cut a layer of `shape` (rows, columns) into tiles. A largest size of 0 is no limit."""
        return cls(_starts(shape[0], rows_max), _starts(shape[1], cols_max))

    def locate(
        self, row: np.ndarray | int, column: np.ndarray | int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's tile, and its row and column within it. Tiles are numbered row by row."""
        row_starts, column_starts = np.array(self.row_starts), np.array(self.column_starts)
        down = np.searchsorted(row_starts, row, side="right") - 1
        across = np.searchsorted(column_starts, column, side="right") - 1
        tile = down * len(column_starts) + across
        return tile, row - row_starts[down], column - column_starts[across]


def even_split_fits(lines: int, most: int) -> bool:
    """Whether CrossSim's even split, whose last tile takes what is left, keeps within `most`."""
    count = -(-lines // (most or lines))
    return lines - (count - 1) * round(lines / count) <= (most or lines)


def _starts(lines: int, most: int) -> tuple[int, ...]:
    count = -(-lines // (most or lines))
    size = round(lines / count) if even_split_fits(lines, most) else most
    return tuple(k * size for k in range(count))
