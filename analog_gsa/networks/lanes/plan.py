"""Laying a network out in memory, and running it."""

import threading
from typing import Any

import numpy as np

from ... import _threads
from ..._memory import aligned_zeros
from ..._simd import LANES
from . import kernels
from .kernels import WINOGRAD
from .layers import Layer, Tensor

_rounded = kernels.rounded.py_func


class _Arena:
    """Gives each tensor a place. One of the same geometry is reused: its margins are still zero."""

    def __init__(self) -> None:
        self.size = 0
        self._start: dict[Tensor, int] = {}
        self._free: dict[tuple[int, ...], list[int]] = {}

    @staticmethod
    def strides(tensor: Tensor) -> tuple[int, int]:
        step = _rounded(tensor.shape[2]) * LANES
        return (tensor.shape[1] + sum(tensor.margins[2:])) * step, step

    def claim(self, tensor: Tensor) -> None:
        free = self._free.get((*tensor.shape, *tensor.margins))
        self._start[tensor] = free.pop() if free else self.size
        height = tensor.shape[0] + sum(tensor.margins[:2])
        self.size = max(self.size, self._start[tensor] + height * self.strides(tensor)[0])

    def release(self, tensor: Tensor) -> None:
        self._free.setdefault((*tensor.shape, *tensor.margins), []).append(self._start[tensor])

    def at(self, tensor: Tensor, row: Any, column: Any) -> Any:
        down, across = self.strides(tensor)
        top, _, left, _ = tensor.margins
        return self._start[tensor] + (row + top) * down + (column + left) * across

    def values(self, tensor: Tensor, shape: tuple[int, ...], channels_first: bool) -> np.ndarray:
        """The offsets of a block of this shape at the tensor's corner, flattened."""
        row, column, channel = np.indices(shape)
        offsets = self.at(tensor, row, column) + channel * LANES
        return (offsets.transpose(2, 0, 1) if channels_first else offsets).ravel()


def _positions(layer: Layer, arena: _Arena) -> np.ndarray:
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


class Plan:
    """A network that the kernels cover."""

    def __init__(
        self,
        layers: list[Layer],
        entry: Tensor,
        exits: list[Tensor],
        analog_weights: int,
        channels_first: bool,
    ) -> None:
        last_read = {t: layer for layer in layers for t in (layer.source.tensor, layer.residual)}
        arena, packed = _Arena(), 0
        arena.claim(entry)
        tables: list[np.ndarray] = []
        constants: list[np.ndarray] = []
        operations = np.zeros(len(layers), kernels.OPERATION)
        for op, layer in zip(operations, layers, strict=True):
            source, weights = layer.source.tensor, layer.weights
            arena.claim(layer.target)
            inputs, outputs = source.shape[2], layer.target.shape[2]
            block = (*layer.window, inputs if weights else 1)
            taps = arena.values(source, block, channels_first and layer.source.flat)
            positions = _positions(layer, arena)
            op["kind"], op["relu"], op["residual"] = layer.kind, layer.relu, bool(layer.residual)
            op["channels_in"], op["channels_out"] = inputs, outputs
            op["taps"], op["tap_count"] = _append(tables, taps - taps[0]), len(taps)
            op["positions"], op["position_count"] = _append(tables, positions), len(positions)
            op["source_row"], op["source_step"] = arena.strides(source)
            op["target_row"] = arena.strides(layer.target)[0]
            op["residual_row"] = arena.strides(layer.residual or layer.target)[0]
            if weights:
                op["analog"], op["packed"] = weights.start is not None, packed
                if weights.start is None:
                    op["kernel"] = _append(constants, weights.values)
                else:
                    assert 0 <= weights.start <= analog_weights - weights.values.size
                    op["kernel"] = weights.start
                bias = np.zeros(_rounded(outputs))
                bias[:outputs] = 0 if weights.bias is None else weights.bias
                op["bias"] = _append(constants, bias)
                packed += _rounded(outputs) * (36 * inputs if layer.kind == WINOGRAD else len(taps))
            for tensor in {source, layer.residual} - {entry, *exits}:
                if tensor and last_read[tensor] is layer:
                    arena.release(tensor)

        inlets, *outlets = (arena.values(t, t.shape, channels_first) for t in (entry, *exits))
        joined = (np.concatenate(tables), np.concatenate(constants, dtype=np.float32))
        self._program = (operations, *joined, inlets, np.concatenate(outlets))
        tiled = operations[operations["kind"] == WINOGRAD]
        widest = max([0, *tiled["channels_in"], *tiled["channels_out"]])
        self._sizes = (arena.size, packed, kernels.scratch_size.py_func(widest))
        self._inputs = analog_weights
        self._local = threading.local()

    def __call__(self, weights: np.ndarray, images: np.ndarray) -> np.ndarray:
        """Outputs (realizations, n, k) for `weights` (realizations, weights)."""
        weights = np.ascontiguousarray(weights, np.float32)
        images = np.ascontiguousarray(images, np.float32).reshape(len(images), -1)
        # The kernels check no bounds.
        assert (weights.shape[1], images.shape[1]) == (self._inputs, len(self._program[3]))
        out = np.empty((len(weights), len(images), len(self._program[4])), np.float32)
        blocks = -(-len(images) // LANES)

        def work(start: int, stop: int) -> None:
            if not hasattr(self._local, "memory"):
                self._local.memory = tuple(aligned_zeros((n,), np.float32) for n in self._sizes)
            for r in range(start // blocks, -(-stop // blocks)):
                part = slice(max(start - r * blocks, 0) * LANES, (stop - r * blocks) * LANES)
                kernels.run(
                    self._program, self._local.memory, weights[r], images[part], out[r, part]
                )

        _threads.split(work, len(weights) * blocks)
        return out
