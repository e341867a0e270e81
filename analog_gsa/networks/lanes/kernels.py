"""Running a network on the kernels."""

import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import cycle
from typing import NamedTuple

import numpy as np

from ..._support import _simd, _threads
from ..._support._memory import aligned_zeros
from ..signals import LayerSignals
from . import backward, forward
from .layers import LaneGraph
from .layout import ArenaLayout, lay_out
from .operations import WINOGRAD, Program
from .signals import SignalReader

Probes = Callable[[np.ndarray], np.ndarray]
"""It maps the outputs (n, k) to the directions (probes, n, k) that are sent back."""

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

    @cached_property
    def _offset_places(self) -> tuple[np.ndarray, np.ndarray]:
        """For each bias of an analog layer: its place in the constants, and its offset's number."""
        spans = [layer.column_span for layer in self._graph.layers]
        starts = self._lean.program.operations["bias"]
        places = [at + np.arange(s.stop - s.start) for at, s in zip(starts, spans, strict=True)]
        return np.concatenate(places), np.concatenate([np.arange(s.start, s.stop) for s in spans])

    def _with_offsets(self, program: Program, offsets: np.ndarray | None) -> Program:
        """The program with one realization's offsets added to its biases."""
        if offsets is None:
            return program
        places, columns = self._offset_places
        constants = program.constants.copy()
        constants[places] += offsets[columns]
        return program._replace(constants=constants)

    def __call__(
        self, weights: np.ndarray, images: np.ndarray, offsets: np.ndarray | None = None
    ) -> np.ndarray:
        """Outputs (realizations, n, k), for a row of `weights` and of `offsets` per realization."""
        weights, images = self._checked(weights, images)
        program, width = self._lean.program, self.width
        out = np.empty((len(weights), len(images), len(program.exits)), np.float32)
        blocks = -(-len(images) // width)
        if offsets is not None:
            offsets = np.asarray(offsets, np.float32)
            assert len(offsets) == len(weights)
        if len(weights) > 1:
            differs = _differences(weights, self._spans)
            if offsets is not None:
                differs |= _differences(
                    offsets, [layer.column_span for layer in self._graph.layers]
                )
            if _first_changes(differs)[1:].mean() >= _WORTH_SHARING * len(self._spans):
                self._from_first_change(weights, offsets, differs, images, out)
                return out

        def work(start: int, stop: int) -> None:
            memory = self._forward_memory()
            for r in range(start // blocks, -(-stop // blocks)):
                part = slice(max(start - r * blocks, 0) * width, (stop - r * blocks) * width)
                shifted = self._with_offsets(program, _row(offsets, r))
                forward.pack(shifted, weights[r], memory.packed)
                forward.run(shifted, *memory, images[part], out[r, part])

        _threads.split(work, len(weights) * blocks)
        return out

    def _from_first_change(
        self,
        weights: np.ndarray,
        offsets: np.ndarray | None,
        differs: np.ndarray,
        images: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """Take each realization only from the first layer in which it differs from the first one.

        The latest changes come first, so the activations before each are still the first one's.
        """
        whole, nothing = self._whole.program, np.zeros(0, np.intp)
        starts = _first_changes(differs)
        no_input = whole._replace(entries=nothing, around_entries=nothing)
        changes = [whole._replace(operations=whole.operations[changed]) for changed in differs]
        leading = self._with_offsets(whole, _row(offsets, 0))

        def work(start: int, stop: int) -> None:
            _, packed, scratch = self._forward_memory()
            memory = self._backward_memory().arenas[0], packed, scratch
            forward.pack(whole, weights[0], packed)
            for first in range(start * self.width, stop * self.width, self.width):
                block = slice(first, first + self.width)
                forward.run(leading, *memory, images[block], out[0, block])
                for r in 1 + np.argsort(-starts[1:], kind="stable"):
                    rest = no_input._replace(operations=whole.operations[starts[r] :])
                    rest = self._with_offsets(rest, _row(offsets, r))
                    forward.pack(changes[r], weights[r], packed)
                    forward.run(rest, *memory, images[block], out[r, block])
                    forward.pack(changes[r], weights[0], packed)

        _threads.split(work, -(-len(images) // self.width))

    def suits(self, images: int) -> bool:
        """Whether gradients on so many images fill enough lanes to beat the frameworks."""
        return images >= _FEWEST_IMAGES

    def gradients(
        self,
        weights: np.ndarray,
        images: np.ndarray,
        probes: Probes,
        offsets: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Return the outputs, and the gradients by weight and by offset, on the caller's thread."""
        weights, images = self._checked(weights, images)
        offsets = None if offsets is None else np.asarray(offsets, np.float32)
        arena, packed, scratch = self._forward_memory()
        arenas, sums = self._backward_memory()
        lean, whole = (self._with_offsets(x.program, offsets) for x in (self._lean, self._whole))
        out = np.empty((len(images), len(lean.exits)), np.float32)
        forward.pack(lean, weights, packed)
        if len(images) > _MOST_IMAGES_KEPT:
            forward.run(lean, arena, packed, scratch, images, out)
        else:
            for kept, block in zip(arenas, self._blocks(images), strict=False):
                forward.run(whole, kept, packed, scratch, images[block], out[block])
        directions = _directions(probes, out)
        by_weight = np.zeros((len(directions), len(weights)), np.float32)
        by_offset = np.zeros((len(directions), 0 if offsets is None else len(offsets)), np.float32)
        # The plain arena is free by now, and takes the slopes.
        for probe, *found in zip(directions, by_weight, by_offset, strict=True):
            backward.run(lean, whole, arenas, packed, scratch, arena, sums, images, probe, *found)
        return out, by_weight, None if offsets is None else by_offset

    def signals(
        self,
        weights: np.ndarray,
        images: np.ndarray,
        probes: Probes | None = None,
        starts: Sequence[int] | None = None,
    ) -> tuple[np.ndarray, dict[int, LayerSignals]]:
        """As `Network.signals`, on the caller's thread. Layers are named by `Weights.start`."""
        weights, images = self._checked(weights, images)
        _, packed, scratch = self._forward_memory()
        arenas, sums = self._backward_memory()
        whole, blocks = self._whole.program, self._blocks(images)
        if starts is None:
            starts = sorted({span.start for span in self._spans if span.stop})
        readers = {at: SignalReader(self._graph, whole, at, len(images)) for at in starts}
        out = np.empty((len(images), len(whole.exits)), np.float32)
        forward.pack(whole, weights, packed)
        for arena, block in zip(cycle(arenas), blocks):
            forward.run(whole, arena, packed, scratch, images[block], out[block])
            for reader in readers.values():
                reader.read_inputs(arena, block)

        if probes is not None:
            directions = _directions(probes, out)
            for reader in readers.values():
                reader.expect(len(directions))
            # The slopes are laid out as the activations are, so that they too are all kept. With
            # no layer marked as analog, the pass leaves out the gradients of the weights.
            only_slopes = whole._replace(operations=whole.operations.copy())
            only_slopes.operations["analog"] = False
            slopes, nothing = self._slope_memory(), np.zeros(0, np.float32)
            for arena, block in zip(cycle(arenas), blocks):
                if len(blocks) > len(arenas):
                    forward.run(whole, arena, packed, scratch, images[block], out[block])
                memory = arena[None], packed, scratch, slopes, sums[:0]
                for number, probe in enumerate(directions[:, block]):
                    backward.run(
                        only_slopes, whole, *memory, images[block], probe, nothing, nothing
                    )
                    for reader in readers.values():
                        reader.read_slopes(slopes, number, block)
        return out, {start: reader.signals() for start, reader in readers.items()}

    def _blocks(self, images: np.ndarray) -> list[slice]:
        return [slice(first, first + self.width) for first in range(0, len(images), self.width)]

    def _checked(self, weights: np.ndarray, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Make both contiguous float32 and check their sizes, as the kernels check no bounds."""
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

    def _slope_memory(self) -> np.ndarray:
        if not hasattr(self._local, "slopes"):
            self._local.slopes = self._vectors(self._whole.arena_size)
        return self._local.slopes


def _row(offsets: np.ndarray | None, realization: int) -> np.ndarray | None:
    return None if offsets is None else offsets[realization]


def _directions(probes: Probes, out: np.ndarray) -> np.ndarray:
    directions = np.ascontiguousarray(probes(out.copy()), np.float32)
    assert directions.shape[1:] == out.shape
    return directions


def _differences(rows: np.ndarray, spans: list[slice]) -> np.ndarray:
    """Where each realization differs from the first, (realizations, layers)."""
    return np.array([(rows[:, span] != rows[0, span]).any(axis=1) for span in spans]).T


def _first_changes(differs: np.ndarray) -> np.ndarray:
    """Count, per realization, the leading layers in which it equals the first realization."""
    return np.where(differs.any(axis=1), differs.argmax(axis=1), differs.shape[1])
