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

    @property
    def size(self) -> int:
        """How many weights it holds."""
        return self.weights.size

    @property
    def shape(self) -> tuple[int, int]:
        """(rows, columns)."""
        positions, inputs, columns = self.weights.shape
        return positions * inputs * self.groups, columns

    def cells(self, which: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of every weight, or of the weights numbered in `which`."""
        positions, inputs, columns = self.weights.shape
        which = np.arange(self.size) if which is None else which
        position, channel, column = np.unravel_index(which, self.weights.shape)
        group = column // (columns // self.groups)
        return (group * inputs + channel) * positions + position, column

    def weights_at(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """The inverse of `cells`; -1 between a grouped convolution's blocks."""
        positions, inputs, columns = self.weights.shape
        group, channel, position = np.unravel_index(row, (self.groups, inputs, positions))
        number = np.ravel_multi_index((position, channel, column), self.weights.shape)
        return np.where(group == column // (columns // self.groups), number, -1)

    def matrix(self) -> np.ndarray:
        """The weights as CrossSim takes them, which is transposed: (columns, rows)."""
        matrix = np.zeros(self.shape[::-1], np.float32)
        row, column = self.cells()
        matrix[column, row] = self.weights.ravel()
        return matrix


def spans(crossbars: Sequence[Crossbar]) -> list[slice]:
    """Each layer's place in the vector of all weights."""
    ends = np.cumsum([crossbar.size for crossbar in crossbars]).tolist()
    return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
