"""Reading the analog layers' inputs and slopes out of arenas in which nothing was overwritten."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import as_strided, sliding_window_view

from ..signals import LayerSignals
from .layers import LaneGraph, LaneLayer
from .operations import Program, rounded


class SignalReader:
    """Collects one analog layer's signals, for one block of images at a time."""

    def __init__(self, graph: LaneGraph, whole: Program, start: int, images: int) -> None:
        """The layer is the one whose weights begin at `start`. It may run several times."""
        self._tables, self._channels_first = whole.tables, graph.channels_first
        self._calls: list[tuple[LaneLayer, np.void, slice]] = []
        products = 0
        for layer, op in zip(graph.layers, whole.operations, strict=True):
            if layer.weights and layer.weights.start == start:
                span = slice(products, products + math.prod(layer.target.shape[:2]))
                self._calls.append((layer, op, span))
                products, (positions, inputs, columns) = span.stop, layer.weights.values.shape
        # With the products last, a window's position is copied in whole rows of the image.
        self._inputs = np.empty((images, positions * inputs, products), np.float32)
        self._slope_shape = images, products, columns
        self.expect(0)

    def expect(self, probes: int) -> None:
        self._slopes = np.empty((probes, *self._slope_shape), np.float32)

    def read_inputs(self, arena: np.ndarray, block: slice) -> None:
        for layer, op, products in self._calls:
            into = self._inputs[block, :, products]
            corner, strides = self._tables[op["positions"]], (op["source_row"], op["source_step"])
            pixels = _pixels(arena, corner, layer.source.shape, strides)[: len(into)]
            if layer.source.flat and not self._channels_first:
                _fill(into, pixels)
                continue
            planes = np.ascontiguousarray(pixels.transpose(0, 3, 1, 2))
            down, across = layer.strides
            windows = sliding_window_view(planes, layer.window, (2, 3))[:, :, ::down, ::across]
            _fill(into, windows.transpose(0, 1, 4, 5, 2, 3))

    def read_slopes(self, slopes: np.ndarray, probe: int, block: slice) -> None:
        for layer, op, products in self._calls:
            into = self._slopes[probe, block, products]
            corner = self._tables[op["positions"] + 1]
            strides = op["target_row"], rounded.py_func(op["channels_out"])
            _fill(into, _pixels(slopes, corner, layer.target.shape, strides)[: len(into)])

    def signals(self) -> LayerSignals:
        return LayerSignals(self._inputs.swapaxes(1, 2), self._slopes)


def _pixels(
    arena: np.ndarray, corner: int, shape: Sequence[int], strides: Sequence[int]
) -> np.ndarray:
    """A view (lanes, rows, columns, channels) of a tensor. `strides` are a row's and a pixel's."""
    values = arena["lanes"][corner:]
    steps = [step * arena.itemsize for step in (*strides, 1)]
    return as_strided(values, (values.shape[1], *shape), (values.itemsize, *steps))


def _fill(target: np.ndarray, values: np.ndarray) -> None:
    """`values` has the axes of `target`, each split into several, so the reshaping is a view."""
    target.reshape(values.shape)[...] = values
