"""Running a network on the kernels."""

import threading
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ... import _simd, _threads
from ..._memory import aligned_zeros
from . import backward, forward
from .layers import LaneGraph
from .layout import ArenaLayout, lay_out
from .operations import WINOGRAD

_FEWEST_IMAGES = 6
_WORTH_SHARING = 0.25  # of the layers; sharing fewer saves less than packing weights again costs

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


class Kernels:
    """A network that the kernels cover. Each thread that calls it gets memory of its own."""

    def __init__(self, graph: LaneGraph) -> None:
        self.width = _simd.native_width()
        """How many images go through the network together."""
        self._graph = graph
        self._lean = lay_out(graph, keep_all=False)
        self._local = threading.local()
        self._spans = [layer.analog_span for layer in graph.layers]

    @cached_property
    def _whole(self) -> ArenaLayout:
        return lay_out(self._graph, keep_all=True)

    def __call__(self, weights: np.ndarray, images: np.ndarray) -> np.ndarray:
        """Outputs (realizations, n, k) for `weights` (realizations, weights)."""
        weights, images = self._checked(weights, images)
        program, width = self._lean.program, self.width
        out = np.empty((len(weights), len(images), len(program.exits)), np.float32)
        blocks = -(-len(images) // width)
        if len(weights) > 1:
            differs = self._differences(weights)
            if _first_changes(differs)[1:].mean() >= _WORTH_SHARING * len(self._spans):
                self._from_first_change(weights, differs, images, out)
                return out

        def work(start: int, stop: int) -> None:
            memory = self._forward_memory()
            for r in range(start // blocks, -(-stop // blocks)):
                part = slice(max(start - r * blocks, 0) * width, (stop - r * blocks) * width)
                forward.pack(program, weights[r], memory.packed)
                forward.run(program, *memory, images[part], out[r, part])

        _threads.split(work, len(weights) * blocks)
        return out

    def _differences(self, weights: np.ndarray) -> np.ndarray:
        """Where each realization differs from the first, (realizations, layers)."""
        return np.array([(weights[:, s] != weights[0, s]).any(axis=1) for s in self._spans]).T

    def _from_first_change(
        self, weights: np.ndarray, differs: np.ndarray, images: np.ndarray, out: np.ndarray
    ) -> None:
        """Take each realization only from the first layer in which it differs from the first one.

        The latest changes come first, so the activations before each are still the first one's.
        """
        whole, nothing = self._whole.program, np.zeros(0, np.intp)
        starts = _first_changes(differs)
        no_input = whole._replace(entries=nothing, around_entries=nothing)
        changes = [whole._replace(operations=whole.operations[own]) for own in differs]

        def work(start: int, stop: int) -> None:
            _, packed, scratch = self._forward_memory()
            memory = self._backward_memory().arenas[0], packed, scratch
            forward.pack(whole, weights[0], packed)
            for first in range(start * self.width, stop * self.width, self.width):
                block = slice(first, first + self.width)
                forward.run(whole, *memory, images[block], out[0, block])
                for r in 1 + np.argsort(-starts[1:], kind="stable"):
                    rest = no_input._replace(operations=whole.operations[starts[r] :])
                    forward.pack(changes[r], weights[r], packed)
                    forward.run(rest, *memory, images[block], out[r, block])
                    forward.pack(changes[r], weights[0], packed)

        _threads.split(work, -(-len(images) // self.width))

    def suits(self, images: int) -> bool:
        """Whether gradients on so many images fill enough lanes to beat the frameworks."""
        return images >= _FEWEST_IMAGES

    def gradients(
        self, weights: np.ndarray, images: np.ndarray, probes: Callable[[np.ndarray], np.ndarray]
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


def _first_changes(differs: np.ndarray) -> np.ndarray:
    """Per realization, how many layers it starts with that are the first one's."""
    return np.where(differs.any(axis=1), differs.argmax(axis=1), differs.shape[1])
