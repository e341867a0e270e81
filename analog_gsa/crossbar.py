"""Where each weight sits on its crossbar. `networks` makes these, and `hardware` programs them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydantic import SkipValidation

LargeArray = SkipValidation[np.ndarray]
"""In a record from a large file, a stand-in that reads the array whenever it is used."""

_BLOCK_CELLS = 2**21
"""A layer with more weights is worked on in blocks of columns. Random streams depend on this."""


@dataclass(frozen=True, eq=False)
class WeightBlock:
    """A rectangle of a layer's weights whose columns all see the same input lines.

    Most layers are one block. A grouped convolution has one per group, and a GRU has three.
    """

    rows: np.ndarray
    """The crossbar's row for each of the block's, (depth,)."""
    columns: slice
    """Of the crossbar."""
    part: tuple[slice, slice]
    """Its place in the layer's weights, as a table that is `stride` wide."""
    stride: int

    def of(self, values: np.ndarray) -> np.ndarray:
        """A view (..., depth, width) of its part of `values` (..., the layer's weights)."""
        return values.reshape(*values.shape[:-1], -1, self.stride)[..., *self.part]

    def numbers(
        self, rows: np.ndarray | slice = slice(None), columns: slice = slice(None)
    ) -> np.ndarray:
        """Return the numbers that its weights have within the layer, as (depth, width).

        `rows` and `columns` choose a part of the block.
        """
        down, across = (np.arange(part.start, part.stop) for part in self.part)
        return self.stride * down[rows, None] + across[columns]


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
    weights: LargeArray
    """float32 (window positions, inputs per group, columns). A dense layer has one position."""
    groups: int = 1
    gru: bool = False
    """Whether it has CrossSim's layout of a GRU: four blocks of columns for three gates.

    The reset gate scales only the hidden state's share of the new gate, so that share has the
    fourth block to itself. The cells that this leaves empty hold no weight.
    """
    row_gains: np.ndarray | None = None
    """With `row_scaling`: what each input (rows,) is multiplied by digitally, before the array.

    The row's weights are divided by the same. The largest gain of each group is 1.
    """
    column_limits: np.ndarray | None = None
    """With `scaling: fitted`: where each column (columns,) is clipped, after that division."""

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
        which = np.arange(self.size) if which is None else np.asarray(which)
        depth = which // columns
        column = which - depth * columns
        row = np.arange(positions * inputs).reshape(inputs, positions).T.ravel()[depth]
        if self.groups > 1:
            row = row + column // (columns // self.groups) * (positions * inputs)
        if self.gru:
            hidden = columns // 3
            column = column + hidden * ((row >= inputs - hidden) & (column >= 2 * hidden))
        return row, column

    @cached_property
    def blocks(self) -> list[WeightBlock]:
        """Each weight is in one of them."""
        positions, inputs, columns = self.weights.shape
        depth, width = positions * inputs, columns // self.groups
        parts = [(slice(0, depth), slice(c, c + width)) for c in range(0, columns, width)]
        if self.gru:
            hidden = columns // 3
            new_gate = slice(2 * hidden, columns)
            parts = [
                (slice(0, depth), slice(0, 2 * hidden)),
                (slice(0, depth - hidden), new_gate),
                (slice(depth - hidden, depth), new_gate),
            ]
        blocks = []
        for down, across in parts:
            rows, left = self.cells(np.arange(down.start, down.stop) * columns + across.start)
            own_columns = slice(int(left[0]), int(left[0]) + across.stop - across.start)
            blocks.append(WeightBlock(rows, own_columns, (down, across), columns))
        return blocks

    def column_blocks(self) -> list[slice]:
        """Stretches of its columns, of even widths, that are small enough to work on at once."""
        columns = self.weights.shape[2]
        count = 1 if self.groups > 1 or self.gru else min(-(-self.size // _BLOCK_CELLS), columns)
        return [slice(columns * k // count, columns * (k + 1) // count) for k in range(count)]

    def of_columns(self, columns: slice | np.ndarray) -> "Crossbar":
        """Some of a wide layer's columns, as a crossbar of its own."""
        if isinstance(columns, slice) and columns == slice(0, self.weights.shape[2]):
            return self
        limits = None if self.column_limits is None else self.column_limits[columns]
        weights = self.weights[..., columns]
        return Crossbar(self.number, self.name, weights, 1, False, self.row_gains, limits)

    def spread_out(self, values: np.ndarray) -> np.ndarray:
        """One value per weight as a table (rows, columns), with 0 where a cell holds no weight.

        A dense layer's table is a view of `values`.
        """
        if len(self.weights) == self.groups == 1 and not self.gru:
            return values.reshape(self.shape)
        table = np.zeros(self.shape, values.dtype)
        for block in self.blocks:
            table[block.rows, block.columns] = block.of(values)
        return table

    def per_weight(self, by_row: np.ndarray, by_column: np.ndarray) -> np.ndarray:
        """For each weight, the product of its row's entry and its column's."""
        values = np.empty(self.size, np.result_type(by_row, by_column))
        for block in self.blocks:
            np.multiply(by_row[block.rows, None], by_column[block.columns], out=block.of(values))
        return values

    def weights_at(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """The inverse of `cells`; -1 for a cell that holds no weight."""
        positions, inputs, columns = self.weights.shape
        depths = np.arange(positions * inputs).reshape(positions, inputs).T.ravel()
        first_of_row = np.tile(depths * columns, self.groups)[row]
        if self.groups == 1 and not self.gru:
            return first_of_row + column
        number = first_of_row + np.where(column < columns, column, column - columns // 3)
        its_row, its_column = self.cells(number)
        return np.where((its_row == row) & (its_column == column), number, -1)

    def matrix(self) -> np.ndarray:
        """The weights as CrossSim takes them, which is transposed: (columns, rows)."""
        return np.array(self.spread_out(self.weights.ravel()).T, np.float32, order="C")


def spans(crossbars: Sequence[Crossbar]) -> list[slice]:
    """Each layer's place in the vector of all weights."""
    return _consecutive([crossbar.size for crossbar in crossbars])


def column_spans(crossbars: Sequence[Crossbar]) -> list[slice]:
    """Each layer's place in a vector with one entry per column, such as that of the offsets."""
    return _consecutive([crossbar.shape[1] for crossbar in crossbars])


def within(span: slice, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which entries of `chosen` lie in `span`, and their numbers from its start."""
    here = np.flatnonzero((span.start <= chosen) & (chosen < span.stop))
    return here, chosen[here] - span.start


def _consecutive(sizes: Sequence[int]) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
