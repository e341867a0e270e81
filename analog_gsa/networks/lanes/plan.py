"""Running a network on the kernels."""

import threading
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ... import _simd, _threads
from ..._memory import aligned_zeros
from ..network import Probes
from . import backward, forward
from .layers import Graph
from .layout import Layout, lay_out
from .operations import WINOGRAD

_FEWEST_IMAGES = 6
# A pass back needs every activation. Those of more images would leave the cache, so they are
# computed again instead.
_MOST_IMAGES_KEPT = 32


class _ForwardMemory(NamedTuple):
    arena: np.ndarray
    packed: np.ndarray
    scratch: np.ndarray


class _BackwardMemory(NamedTuple):
    arenas: np.ndarray
    sums: np.ndarray


class Plan:
    """A network that the kernels cover. Each thread that calls it gets memory of its own."""

    def __init__(self, graph: Graph) -> None:
        self.width = _simd.native_width()
        """How many images go through the network together."""
        self._graph = graph
        self._lean = lay_out(graph, keep_all=False)
        self._local = threading.local()

    @cached_property
    def _whole(self) -> Layout:
        return lay_out(self._graph, keep_all=True)

    def __call__(self, weights: np.ndarray, images: np.ndarray) -> np.ndarray:
        """Outputs (realizations, n, k) for `weights` (realizations, weights)."""
        weights, images = self._checked(weights, images)
        program, width = self._lean.program, self.width
        out = np.empty((len(weights), len(images), len(program.exits)), np.float32)
        blocks = -(-len(images) // width)

        def work(start: int, stop: int) -> None:
            memory = self._forward_memory()
            for r in range(start // blocks, -(-stop // blocks)):
                part = slice(max(start - r * blocks, 0) * width, (stop - r * blocks) * width)
                forward.pack(program, weights[r], memory.packed)
                forward.run(program, *memory, images[part], out[r, part])

        _threads.split(work, len(weights) * blocks)
        return out

    def suits(self, images: int) -> bool:
        """Whether gradients on so many images fill enough lanes to beat the frameworks."""
        return images >= _FEWEST_IMAGES

    def gradients(
        self, weights: np.ndarray, images: np.ndarray, probes: Probes
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `Network.gradients`, on the caller's thread."""
        weights, images = self._checked(weights, images)
        arena, packed, scratch = self._forward_memory()
        arenas, sums = self._backward_memory()
        lean, whole = self._lean.program, self._whole.program
        out = np.empty((len(images), len(lean.exits)), np.float32)
        forward.pack(lean, weights, packed)
        if len(images) > _MOST_IMAGES_KEPT:
            forward.run(lean, arena, packed, scratch, images, out)
        else:
            for kept, first in zip(arenas, range(0, len(images), self.width), strict=False):
                block = slice(first, first + self.width)
                forward.run(whole, kept, packed, scratch, images[block], out[block])
        directions = np.ascontiguousarray(probes(out.copy()), np.float32)
        assert directions.shape[1:] == out.shape
        found = np.zeros((len(directions), len(weights)), np.float32)
        # The plain arena is free by now, and takes the slopes.
        for probe, gradient in zip(directions, found, strict=True):
            backward.run(lean, whole, arenas, packed, scratch, arena, sums, images, probe, gradient)
        return out, found

    def _checked(self, weights: np.ndarray, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Both as the kernels take them, which check no bounds."""
        weights = np.ascontiguousarray(weights, np.float32)
        images = np.ascontiguousarray(images, np.float32).reshape(len(images), -1)
        assert weights.shape[-1] == self._graph.analog_weights
        assert images.shape[1] == len(self._lean.program.entries)
        return weights, images

    def _vectors(self, *shape: int) -> np.ndarray:
        return aligned_zeros(shape, _simd.vector_dtype(self.width))

    def _forward_memory(self) -> _ForwardMemory:
        if not hasattr(self._local, "forward"):
            operations = self._lean.program.operations
            tiled = operations[operations["kind"] == WINOGRAD]
            widest = max([0, *tiled["channels_in"], *tiled["channels_out"]])
            self._local.forward = _ForwardMemory(
                arena=self._vectors(self._lean.arena_size),
                packed=aligned_zeros((self._lean.packed_size,), np.float32),
                scratch=self._vectors(backward.scratch_size(widest, self.width)),
            )
        return self._local.forward

    def _backward_memory(self) -> _BackwardMemory:
        if not hasattr(self._local, "backward"):
            size, operations = self._whole.arena_size, self._whole.program.operations
            self._local.backward = _BackwardMemory(
                arenas=self._vectors(_MOST_IMAGES_KEPT // self.width, size),
                sums=self._vectors(sum(backward.sums_size(op, self.width) for op in operations)),
            )
        return self._local.backward
