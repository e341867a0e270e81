"""Where each weight sits on its crossbar."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Crossbar:
    """One analog layer. Its weights are numbered in the C order of `kernel`, the Keras kernel.

    As in CrossSim, a row is an input line and a column is an output line. A convolution's rows
    are in (input channel, kernel row, kernel column) order, and its groups lie on the diagonal.
    """

    number: int
    name: str
    kernel: np.ndarray
    groups: int = 1
    depthwise: bool = False

    @property
    def _dimensions(self) -> tuple[int, int, int]:
        """Kernel positions, input channels per group, and output channels."""
        *window, inputs, outputs = self.kernel.shape
        if self.depthwise:
            inputs, outputs = 1, inputs * outputs
        return math.prod(window), inputs, outputs

    @property
    def shape(self) -> tuple[int, int]:
        """(rows, columns)."""
        positions, inputs, outputs = self._dimensions
        return positions * inputs * self.groups, outputs

    def cells(self, which: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of every weight, or of the weights numbered in `which`."""
        positions, inputs, outputs = self._dimensions
        which = np.arange(self.kernel.size) if which is None else which
        position, channel, column = np.unravel_index(which, self._dimensions)
        group = column // (outputs // self.groups)
        return (group * inputs + channel) * positions + position, column

    def matrix(self) -> np.ndarray:
        """The weights as CrossSim takes them, which is transposed: (columns, rows)."""
        matrix = np.zeros(self.shape[::-1], np.float32)
        row, column = self.cells()
        matrix[column, row] = self.kernel.ravel()
        return matrix


def spans(crossbars: list[Crossbar]) -> list[slice]:
    """Each layer's place in the vector of all weights."""
    ends = np.cumsum([crossbar.kernel.size for crossbar in crossbars]).tolist()
    return [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]


def crossbars_tree(crossbars: list[Crossbar]) -> dict[str, dict]:
    """The layers as nested dictionaries, for storage."""
    return {str(crossbar.number): vars(crossbar) for crossbar in crossbars}


def crossbars_from(tree: dict[str, dict]) -> list[Crossbar]:
    return [
        Crossbar(int(n), layer["name"], layer["kernel"], int(layer["groups"]), layer["depthwise"])
        for n, layer in sorted(tree.items(), key=lambda item: int(item[0]))
    ]
