"""The layers that the kernels know. `builder` makes them, and `layout` lays them out."""

from dataclasses import dataclass, field

import numpy as np

Padding = tuple[int, int, int, int]
"""Zeros at the top, bottom, left and right."""
NO_PADDING: Padding = (0, 0, 0, 0)


class Unsupported(Exception):
    """The kernels do not cover this network, so it is left to its framework."""


@dataclass(frozen=True, eq=False)
class Weights:
    """The weights of a convolution or dense layer, with any batch normalization folded in."""

    values: np.ndarray
    """(window positions, input channels, output channels), as `Crossbar.weights`."""
    bias: np.ndarray | None = None
    start: int | None = None
    """Where an analog layer's weights begin in the vector of all. A digital one uses `values`."""
    first_column: int | None = None
    """Where an analog layer's offsets begin in the vector of all. Only offsets need it."""


@dataclass(eq=False)
class Tensor:
    """The activations of one image."""

    shape: tuple[int, ...]  # rows, columns, channels
    margins: list[int] = field(default_factory=lambda: [0, 0, 0, 0])  # the most padding asked for


@dataclass(frozen=True)
class LaneValue:
    """A tensor as one value of the network sees it."""

    tensor: Tensor
    padding: Padding = NO_PADDING
    flat: bool = False

    @property
    def shape(self) -> tuple[int, int, int]:
        """(rows, columns, channels), with the padding and before any flattening."""
        rows, columns, channels = self.tensor.shape
        top, bottom, left, right = self.padding
        return top + rows + bottom, left + columns + right, channels

    @property
    def plain(self) -> Tensor:
        """The tensor, for a layer that cannot read padding."""
        if any(self.padding):
            raise Unsupported
        return self.tensor


@dataclass
class LaneLayer:
    """One pass of a kernel, which may also add a residual to its result and then rectify it."""

    kind: int
    source: LaneValue
    target: Tensor
    window: tuple[int, ...] = (1, 1)
    strides: tuple[int, ...] = (1, 1)
    weights: Weights | None = None
    residual: Tensor | None = None
    relu: bool = False

    @property
    def analog_span(self) -> slice:
        """Its part of the vector of all analog weights, which may be empty."""
        if self.weights is None or self.weights.start is None:
            return slice(0, 0)
        return slice(self.weights.start, self.weights.start + self.weights.values.size)

    @property
    def column_span(self) -> slice:
        """Its part of the vector of all offsets, which may be empty."""
        if self.weights is None or self.weights.start is None:
            return slice(0, 0)
        first = self.weights.first_column
        assert first is not None
        return slice(first, first + self.target.shape[2])


@dataclass(frozen=True)
class LaneGraph:
    """A whole network, with its layers in running order."""

    layers: list[LaneLayer]
    entry: Tensor
    exits: list[Tensor]
    analog_weights: int
    channels_first: bool
