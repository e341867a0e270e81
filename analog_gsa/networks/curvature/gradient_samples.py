"""Gradients of single examples in random directions, of which every curvature is a sum.

With errors e in some weights, the loss rises by about e' F e / 2. The Fisher matrix F is the mean
of g g', where g is one example's gradient for a random direction (see `Metric.probe`). The samples
here are scaled so that F is the plain sum of their outer products.

A block's samples are with respect to what its cells hold, in the order of the block's rows. After
those rows comes one more, for the column's offset.
"""

from dataclasses import dataclass

import numpy as np

from ...crossbar import Crossbar, WeightBlock
from ..signals import LayerSignals

Gains = tuple[np.ndarray, np.ndarray]
"""A layer's gains by row and by column. A weight is both of them times what its cell holds."""


@dataclass(frozen=True, eq=False)
class WholeSamples:
    """One block's samples, written out."""

    values: np.ndarray
    """(samples, width, depth + 1)."""

    def __len__(self) -> int:
        return len(self.values)

    def gradients(self, columns: slice = slice(None)) -> np.ndarray:
        return self.values[:, columns]

    def total(self) -> np.ndarray:
        """The sum of the samples, (1, width, depth + 1)."""
        return self.values.sum(axis=0, keepdims=True)


@dataclass(frozen=True, eq=False)
class FactoredSamples:
    """One block's samples as inputs and slopes, which is smaller where there are few products."""

    inputs: np.ndarray
    """(examples, products, depth + 1). The offset's input is 1."""
    slopes: np.ndarray
    """(directions, examples, products, width)."""

    def __len__(self) -> int:
        return len(self.slopes) * len(self.inputs)

    def gradients(self, columns: slice = slice(None)) -> np.ndarray:
        """As `WholeSamples.values`, for these of the block's columns."""
        found = self.slopes[..., columns].swapaxes(2, 3) @ self.inputs
        return found.reshape(len(self), *found.shape[2:])

    def total(self) -> np.ndarray:
        return np.tensordot(self.slopes.sum(axis=0), self.inputs, ([0, 1], [0, 1]))[None]


BlockSamples = WholeSamples | FactoredSamples


@dataclass(frozen=True, eq=False)
class SampleMaker:
    """Turns what a pass gives for one layer into the samples of each of its blocks."""

    layer: Crossbar
    gains: Gains | None = None
    centre: np.ndarray | None = None
    """What is taken off each input (rows,), as an offset does with the mean input."""
    by_token: bool = False
    """Whether each token of a dense layer may count as an example of its own.

    That leaves out what the tokens of a sequence have in common, and is far less work.
    """

    def from_signals(self, signals: LayerSignals, scale: float) -> list[BlockSamples]:
        return [self._of_block(block, signals, scale) for block in self.layer.blocks]

    def from_gradients(self, by_weight: np.ndarray, scale: float) -> list[BlockSamples]:
        """Make samples from `by_weight` (samples, the layer's weights), with no offset terms."""
        found: list[BlockSamples] = []
        for block in self.layer.blocks:
            values = np.pad(block.of(by_weight).swapaxes(1, 2), [(0, 0), (0, 0), (0, 1)])
            by_row, by_column = self._factors(block, scale)
            found.append(WholeSamples(values * by_row * by_column[:, None]))
        return found

    def _of_block(self, block: WeightBlock, signals: LayerSignals, scale: float) -> BlockSamples:
        first = block.rows.min()
        inputs = signals.inputs[:, :, first : first + len(block.rows)]
        slopes = signals.slopes[..., block.columns]
        (directions, examples, products, width), depth = slopes.shape, len(block.rows)
        if self.by_token and len(self.layer.weights) == 1 and products < width:
            tokens, products = examples * products, 1
            inputs = inputs.reshape(tokens, 1, depth)
            slopes = slopes.reshape(directions, tokens, 1, width)
        by_row, by_column = self._factors(block, scale)

        def with_offset(by_input: np.ndarray, by_offset: np.ndarray) -> np.ndarray:
            if len(self.layer.weights) > 1:  # a convolution's rows are in another order
                by_input = by_input.take(block.rows - first, axis=-1)
            if self.centre is not None:
                by_input = by_input - by_offset * self.centre[block.rows]
            joined = np.concatenate([by_input, by_offset], axis=-1)
            return np.multiply(joined, by_row, out=joined)

        if products == 1 or products * (depth + width) < depth * width:
            ones = np.ones((*inputs.shape[:2], 1), np.float32)
            return FactoredSamples(with_offset(inputs, ones), slopes * by_column)
        by_offset = np.ones(products, np.float32) @ slopes
        values = with_offset(slopes.swapaxes(2, 3) @ inputs, by_offset[..., None])
        values *= by_column[:, None]
        return WholeSamples(values.reshape(-1, width, depth + 1))

    def _factors(self, block: WeightBlock, scale: float) -> Gains:
        """Return the factors for a block's samples, by row (depth + 1,) and by column (width,)."""
        by_row = np.ones(len(block.rows) + 1, np.float32)
        by_column = np.full(block.columns.stop - block.columns.start, scale, np.float32)
        if self.gains is not None:
            by_row[:-1] = self.gains[0][block.rows]
            by_column *= self.gains[1][block.columns]
        return by_row, by_column
