"""Describing a network to the kernels, in no framework's terms.

    builder = Builder((3, 32, 32), channels_first=True)
    x = builder.convolution(builder.input, Weights(kernel, bias, 0), (3, 3), padding=(1, 1, 1, 1))
    x = builder.pool(builder.relu(x), "max", (2, 2), (2, 2))
    x = builder.dense(builder.flatten(x), Weights(matrix, None, kernel.size))
    kernels = builder.finish([x], kernel.size + matrix.size)
    outputs = kernels(weights, images)

Any call may raise `Unsupported`. The kernels check no bounds, so every shape is checked here.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from .kernels import Kernels
from .layers import (
    NO_PADDING,
    LaneGraph,
    LaneLayer,
    LaneValue,
    Padding,
    Tensor,
    Unsupported,
    Weights,
)
from .operations import DIRECT, MAXIMUM, MEAN, WINOGRAD

__all__ = ["Builder", "Kernels", "LaneValue", "Unsupported", "Weights"]

# Beyond these sizes the activations leave the cache, and the frameworks are as fast.
_MOST_CHANNELS, _MOST_VALUES = 128, 2**17


class Builder:
    """Takes a network's layers in running order. No call changes a value that exists.

    `shape` is one image's: (rows, columns, channels), or with `channels_first` (channels, rows,
    columns). Images are read, and values and outputs are flattened, in that order of axes.
    """

    def __init__(self, shape: Sequence[int], channels_first: bool = False) -> None:
        if len(shape) != 3:
            raise Unsupported
        self._channels_first = channels_first
        self._layers: list[LaneLayer] = []
        self._convolves = False
        self.input = LaneValue(_tensor(*shape[1:], shape[0]) if channels_first else _tensor(*shape))

    def pad(self, x: LaneValue, padding: Padding) -> LaneValue:
        """Add zeros at the top, bottom, left and right. Only a convolution can read the result."""
        if x.flat or min(padding) < 0:
            raise Unsupported
        top, bottom, left, right = (a + b for a, b in zip(x.padding, padding, strict=True))
        return LaneValue(x.tensor, (top, bottom, left, right))

    def convolution(
        self,
        x: LaneValue,
        weights: Weights,
        window: Sequence[int],
        strides: Sequence[int] = (1, 1),
        padding: Padding = NO_PADDING,
    ) -> LaneValue:
        """Add a two-dimensional convolution, without groups or dilation."""
        x, window, strides = self.pad(x, padding), tuple(window), tuple(strides)
        positions, inputs, outputs = weights.values.shape
        if (positions, inputs) != (math.prod(window), x.shape[2]):
            raise Unsupported
        if max(inputs, outputs) > _MOST_CHANNELS:
            raise Unsupported
        rows, columns = _windows(x, window, strides)
        x.tensor.margins = list(map(max, x.tensor.margins, x.padding))
        tiled = (
            (window, strides) == ((3, 3), (1, 1))
            and rows % 4 == columns % 4 == outputs % 8 == 0
            and min(inputs, outputs) >= 16  # with fewer, the transforms cost what they save
        )
        self._convolves = True
        kind, target = WINOGRAD if tiled else DIRECT, _tensor(rows, columns, outputs)
        return self._append(LaneLayer(kind, x, target, window, strides, weights))

    def dense(self, x: LaneValue, weights: Weights) -> LaneValue:
        """Add a dense layer on a flattened value, or on each pixel if the channels are last."""
        rows, columns, channels = x.plain.shape
        positions, inputs, outputs = weights.values.shape
        window = (rows, columns) if x.flat else (1, 1)
        if positions != 1 or inputs != math.prod(window) * channels:
            raise Unsupported
        if self._channels_first and not x.flat:
            raise Unsupported
        target = _tensor(*_windows(x, window, (1, 1)), outputs)
        return self._append(LaneLayer(DIRECT, x, target, window, weights=weights), x.flat)

    def pool(
        self,
        x: LaneValue,
        kind: Literal["max", "mean"],
        window: Sequence[int] | None = None,
        strides: Sequence[int] = (1, 1),
    ) -> LaneValue:
        """Add a pooling without padding. Without a `window`, it pools the whole image to 1×1."""
        if x.flat:
            raise Unsupported
        rows, columns, channels = x.plain.shape
        window, strides = tuple(window or (rows, columns)), tuple(strides)
        target = _tensor(*_windows(x, window, strides), channels)
        return self._append(
            LaneLayer(MAXIMUM if kind == "max" else MEAN, x, target, window, strides)
        )

    def flatten(self, x: LaneValue) -> LaneValue:
        return LaneValue(x.plain, flat=True)

    def add(self, x: LaneValue, y: LaneValue) -> LaneValue:
        """Add two values of the same shape."""
        if (x.plain.shape, x.flat) != (y.plain.shape, y.flat):
            raise Unsupported
        return self._append(LaneLayer(MEAN, x, Tensor(x.shape), residual=y.tensor), x.flat)

    def relu(self, x: LaneValue) -> LaneValue:
        return self._append(LaneLayer(MEAN, x, Tensor(x.plain.shape), relu=True), x.flat)

    def finish(self, outputs: Sequence[LaneValue], analog_weights: int) -> Kernels:
        """Make the kernels, which map a vector of `analog_weights` to the joined `outputs`."""
        if not self._convolves:
            raise Unsupported  # dense layers alone are matrix products, which frameworks do well
        exits = [value.plain for value in outputs]
        layers = _fused(self._layers, exits)
        return Kernels(
            LaneGraph(layers, self.input.tensor, exits, analog_weights, self._channels_first)
        )

    def _append(self, layer: LaneLayer, flat: bool = False) -> LaneValue:
        self._layers.append(layer)
        return LaneValue(layer.target, flat=flat)


def _tensor(*shape: int) -> Tensor:
    if min(shape) < 1 or math.prod(shape) > _MOST_VALUES:
        raise Unsupported
    return Tensor(shape)


def _windows(x: LaneValue, window: Sequence[int], strides: Sequence[int]) -> tuple[int, int]:
    """How many windows fit down and across."""
    if len(window) != 2 or len(strides) != 2:
        raise Unsupported
    rows, columns, _ = x.shape
    return (rows - window[0]) // strides[0] + 1, (columns - window[1]) // strides[1] + 1


def _fused(layers: list[LaneLayer], exits: list[Tensor]) -> list[LaneLayer]:
    """Fuse additions and ReLUs, which are stored as 1×1 means, into the layer before them."""
    readers = Counter([t for layer in layers for t in (layer.source.tensor, layer.residual)])
    readers.update(exits)
    kept = layers[:1]
    for layer in layers[1:]:
        last, operands = kept[-1], [layer.source.tensor, layer.residual]
        by_value = not layer.weights and layer.window == layer.strides == (1, 1)
        sole_reader = last.target in operands and readers[last.target] == 1
        too_late_to_add = layer.residual and (last.residual or last.relu)
        if by_value and sole_reader and not too_late_to_add:
            operands.remove(last.target)
            residual, relu = last.residual or operands[0], last.relu or layer.relu
            kept[-1] = replace(last, target=layer.target, residual=residual, relu=relu)
        else:
            kept.append(layer)
    return kept
