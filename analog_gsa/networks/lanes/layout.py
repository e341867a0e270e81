"""Laying a network out in memory."""

from dataclasses import dataclass

import numpy as np

from .layers import LaneGraph, LaneLayer, Tensor
from .operations import OPERATION, WINOGRAD, Program, rounded

_rounded = rounded.py_func

_SLACK = 32
"""Kernels take channels and taps in whole strips, and so read, but never use, up to this many
elements past an array's contents."""


@dataclass(frozen=True)
class ArenaLayout:
    program: Program
    arena_size: int
    """In vectors."""
    packed_size: int
    """In float32 values."""


class _Arena:
    """Gives each tensor the lowest free place, so that as much as can be stays in the cache."""

    def __init__(self) -> None:
        self.size = 0
        self._start: dict[Tensor, int] = {}
        self._live: list[Tensor] = []

    @staticmethod
    def strides(tensor: Tensor) -> tuple[int, int]:
        step = _rounded(tensor.shape[2])
        return (tensor.shape[1] + sum(tensor.margins[2:])) * step, step

    def _length(self, tensor: Tensor) -> int:
        return (tensor.shape[0] + sum(tensor.margins[:2])) * self.strides(tensor)[0]

    def claim(self, tensor: Tensor) -> None:
        start = 0
        for other in sorted(self._live, key=self._start.__getitem__):
            if start + self._length(tensor) <= self._start[other]:
                break
            start = self._start[other] + self._length(other)
        self._start[tensor] = start
        self._live.append(tensor)
        self.size = max(self.size, start + self._length(tensor))

    def hand_over(self, tensor: Tensor, heir: Tensor) -> None:
        """Put `heir`, which has the same shape and margins, in the place of `tensor`."""
        self._start[heir] = self._start[tensor]
        self._live[self._live.index(tensor)] = heir

    def release(self, tensor: Tensor) -> tuple[int, int]:
        """Returns where it started and ended."""
        self._live.remove(tensor)
        return self._start[tensor], self._start[tensor] + self._length(tensor)

    def margins(self, tensor: Tensor) -> np.ndarray:
        """The offsets of the pixels around a tensor."""
        top, bottom, left, right = tensor.margins
        is_margin = np.pad(
            np.zeros(tensor.shape[:2], bool), [(top, bottom), (left, right)], constant_values=True
        )
        return self._start[tensor] + np.flatnonzero(is_margin) * self.strides(tensor)[1]

    def at(self, tensor: Tensor, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        down, across = self.strides(tensor)
        top, _, left, _ = tensor.margins
        return self._start[tensor] + (row + top) * down + (column + left) * across

    def values(self, tensor: Tensor, shape: tuple[int, ...], channels_first: bool) -> np.ndarray:
        """The offsets of a block of this shape at the tensor's corner, flattened."""
        row, column, channel = np.indices(shape)
        offsets = self.at(tensor, row, column) + channel
        return (offsets.transpose(2, 0, 1) if channels_first else offsets).ravel()


def _positions(layer: LaneLayer, arena: _Arena) -> np.ndarray:
    """Per output position, or tile: the offsets of its window, its result and its residual."""
    tile = 4 if layer.kind == WINOGRAD else 1
    rows, columns, _ = layer.target.shape
    row, column = np.mgrid[:rows:tile, :columns:tile].reshape(2, -1)
    top, _, left, _ = layer.source.padding
    corner = (row * layer.strides[0] - top, column * layer.strides[1] - left)
    others = [arena.at(t, row, column) for t in (layer.target, layer.residual or layer.target)]
    table = np.stack([arena.at(layer.source.tensor, *corner), *others], axis=1)
    return np.vstack([table, table[-1:]]) if tile > 1 and len(table) % 2 else table


def _append(parts: list[np.ndarray], array: np.ndarray) -> int:
    parts.append(array.ravel())
    return sum(map(len, parts[:-1]))


def _adds_in_place(layer: LaneLayer, reusable: list[Tensor]) -> bool:
    """Whether the result can overwrite the residual, value by value."""
    residual, (rows, columns, _) = layer.residual, layer.target.shape
    repeats_a_tile = layer.kind == WINOGRAD and rows * columns % 32 != 0
    return (
        residual is not None
        and residual in reusable
        and residual is not layer.source.tensor
        and residual.margins == layer.target.margins
        and not repeats_a_tile
    )


def lay_out(graph: LaneGraph, *, keep_all: bool) -> ArenaLayout:
    """With `keep_all` no activation is overwritten, so that a pass back can read it.

    The two layouts of a graph differ in their offsets, and not in where their tables hold them.
    """
    layers, channels_first = graph.layers, graph.channels_first
    last_read = {t: layer for layer in layers for t in (layer.source.tensor, layer.residual)}
    arena, packed = _Arena(), 0
    arena.claim(graph.entry)
    tables: list[np.ndarray] = []
    upkeep: list[np.ndarray] = [np.zeros(0, np.intp)]
    constants: list[np.ndarray] = []
    operations = np.zeros(len(layers), OPERATION)
    for op, layer in zip(operations, layers, strict=True):
        source, weights = layer.source.tensor, layer.weights
        spent = [t for t, reader in last_read.items() if t and reader is layer]
        reusable = [] if keep_all else [t for t in spent if t not in graph.exits]
        if _adds_in_place(layer, reusable):
            assert layer.residual
            arena.hand_over(layer.residual, layer.target)
            reusable.remove(layer.residual)
        else:
            arena.claim(layer.target)
        inputs, outputs = source.shape[2], layer.target.shape[2]
        block = (*layer.window, inputs if weights else 1)
        taps = arena.values(source, block, channels_first and layer.source.flat)
        whole_strips = np.pad(taps - taps[0], (0, -len(taps) % 8))
        positions = _positions(layer, arena)
        op["kind"], op["relu"], op["residual"] = layer.kind, layer.relu, bool(layer.residual)
        op["channels_in"], op["channels_out"] = inputs, outputs
        op["taps"], op["tap_count"] = _append(tables, whole_strips), len(taps)
        op["positions"], op["position_count"] = _append(tables, positions), len(positions)
        op["source_row"], op["source_step"] = arena.strides(source)
        op["target_row"] = arena.strides(layer.target)[0]
        op["residual_row"] = arena.strides(layer.residual or layer.target)[0]
        if weights:
            op["analog"], op["packed"] = weights.start is not None, packed
            if weights.start is None:
                op["kernel"] = _append(constants, weights.values)
            else:
                assert 0 <= weights.start <= graph.analog_weights - weights.values.size
                op["kernel"] = weights.start
                op["column"] = weights.first_column or 0
            bias = np.zeros(_rounded(outputs))
            bias[:outputs] = 0 if weights.bias is None else weights.bias
            op["bias"] = _append(constants, bias)
            packed += _rounded(outputs) * (36 * inputs if layer.kind == WINOGRAD else len(taps))
        if not keep_all:
            margins = arena.margins(layer.target)
            op["margins"], op["margin_count"] = _append(upkeep, margins), len(margins)
            spans = np.array([arena.release(tensor) for tensor in reusable], np.intp)
            op["released"], op["released_count"] = _append(upkeep, spans), len(spans)

    entries, *exits = (
        arena.values(t, t.shape, channels_first) for t in (graph.entry, *graph.exits)
    )
    around = (arena.margins(graph.entry)[:, None] + np.arange(graph.entry.shape[2])).ravel()
    joined = (
        np.concatenate(tables),
        np.concatenate(upkeep),
        np.concatenate(constants, dtype=np.float32),
    )
    first_analog = int(min(np.flatnonzero(operations["analog"]), default=len(operations)))
    program = Program(operations, *joined, entries, around, np.concatenate(exits), first_analog)
    return ArenaLayout(program, arena.size + _SLACK, packed + _SLACK)
