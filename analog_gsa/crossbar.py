"""Where each weight sits on its crossbar. `networks` makes these, and `hardware` programs them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Crossbar:
    """One analog layer, in no framework's terms.

    As in CrossSim, a row is an input line and a column is an output line. A convolution's rows
    are in (input channel, window position) order, and its groups lie on the diagonal.

    Weights are numbered in the C order of `weights`, whatever the framework, so that one seed
    gives one cell the same error in all of them.
    """

    number: int
    name: str
    weights: np.ndarray
    """float32 (window positions, inputs per group, columns). A dense layer has one position."""
    groups: int = 1
    gru: bool = False
    """Whether it has CrossSim's layout of a GRU: four blocks of columns for three gates.

    The reset gate scales only the hidden state's share of the new gate, so that share has the
    fourth block to itself. The cells that this leaves empty hold no weight.
    """

    @property
    def size(self) -> int:
        """How many weights it holds."""
        return self.weights.size

    @property
    def shape(self) -> tuple[int, int]:
        """(rows, columns)."""
        positions, inputs, columns = self.weights.shape
        return positions * inputs * self.groups, columns // 3 * 4 if self.gru else columns

    def cells(self, which: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of every weight, or of the weights numbered in `which`."""
        positions, inputs, columns = self.weights.shape
        which = np.arange(self.size) if which is None else which
        position, channel, column = np.unravel_index(which, self.weights.shape)
        group = column // (columns // self.groups)
        row = (group * inputs + channel) * positions + position
        if self.gru:
            hidden = columns // 3
            column = column + hidden * ((row >= inputs - hidden) & (column >= 2 * hidden))
        return row, column

    def weights_at(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """The inverse of `cells`; -1 for a cell that holds no weight."""
        positions, inputs, columns = self.weights.shape
        _, channel, position = np.unravel_index(row, (self.groups, inputs, positions))
        own_column = np.where(column < columns, column, column - columns // 3)
        number = np.ravel_multi_index((position, channel, own_column), self.weights.shape)
        its_row, its_column = self.cells(number)
        return np.where((its_row == row) & (its_column == column), number, -1)

    def matrix(self) -> np.ndarray:
        """The weights as CrossSim takes them, which is transposed: (columns, rows)."""
        matrix = np.zeros(self.shape[::-1], np.float32)
        row, column = self.cells()
        matrix[column, row] = self.weights.ravel()
        return matrix


def spans(crossbars: Sequence[Crossbar]) -> list[slice]:
    """Each layer's place in the vector of all weights."""
    return _consecutive([crossbar.size for crossbar in crossbars])


def column_spans(crossbars: Sequence[Crossbar]) -> list[slice]:
    """Each layer's place in a vector with one entry per column, such as that of the offsets."""
    return _consecutive([crossbar.shape[1] for crossbar in crossbars])


def _consecutive(sizes: Sequence[int]) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
