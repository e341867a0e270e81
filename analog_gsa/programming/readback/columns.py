"""Each crossbar column's block of the Fisher matrix, in bounded memory.

With errors e in a column's effective conductances, the loss rises by about e' F e / 2, where F is
the mean of g g' over examples, and g is one example's gradient for a random direction.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._support import _threads
from ...crossbar import Crossbar, spans
from ...networks.curvature.curvature import Curvature
from ...networks.curvature.gradient_samples import BlockSamples, Gains, SampleMaker

_BLOCK_VALUES = 2**27
"""Float32 values for all blocks: 0.5 GB for shared ones, and as much for columns' own."""
_DEEPEST = 2304
"""A longer column is cut into pieces, each of which cancels its own errors."""
_GRADIENT_VALUES = 2**25
_DIRECTIONS = 2
"""Random directions that are sent back for each example."""
_MIXTURES = 4
"""Random sums of the columns' gradients that each sample adds to a shared block."""


@dataclass(frozen=True)
class Patch:
    """Rows and columns of one layer whose columns all see the same input lines."""

    layer: slice
    """The layer's place among all weights."""
    stride: int
    """The layer's number of columns, which is the step between a column's weights."""
    rows: range
    columns: range

    def cells(self) -> np.ndarray:
        """Its weights' numbers, (columns, depth)."""
        rows, columns = np.array(self.rows), np.array(self.columns)
        return self.layer.start + self.stride * rows + columns[:, None]


@dataclass(frozen=True)
class Blocks:
    """Column c has F[i, j] = scale[c, i] * correlation[c, i, j] * scale[c, j]."""

    cells: np.ndarray
    """The weights' numbers, (columns, depth)."""
    stride: int
    scale: np.ndarray
    """(columns, depth)."""
    correlation: np.ndarray
    """(columns, depth, depth), or (1, depth, depth) if the columns share one."""

    def column(self, c: int) -> "Blocks":
        only_c = slice(c, c + 1)
        correlation = self.correlation[only_c] if len(self.correlation) > 1 else self.correlation
        return Blocks(self.cells[only_c], self.stride, self.scale[only_c], correlation)

    def blend(self, other: "Blocks", share: float) -> None:
        """Take in `other`, which is of this `share` of all the examples."""
        kept, added = self.scale * (1 - share) ** 0.5, other.scale * share**0.5
        self.scale[:] = np.hypot(kept, added)
        parts = np.array([kept, added]) / np.where(self.scale > 0, self.scale, np.inf)
        if len(self.correlation) < len(self.scale):
            parts = np.sqrt(np.mean(parts**2, axis=1, keepdims=True))
        pairs = zip(self.correlation, other.correlation, *parts.astype(np.float32), strict=True)
        for matrix, other_matrix, kept_part, added_part in pairs:
            matrix *= np.outer(kept_part, kept_part)
            matrix += np.outer(added_part, added_part) * other_matrix
            np.fill_diagonal(matrix, 1)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """F @ vector for each column; `vectors` and the result are (columns, depth)."""
        return self.scale * _product(self.correlation, self.scale * vectors)

    def squares_times(self, vectors: np.ndarray) -> np.ndarray:
        """As `times`, but with each entry of F squared."""
        weighted = self.scale**2 * vectors
        if len(self.correlation) == 1:
            return self.scale**2 * _product(self.correlation**2, weighted)
        pairs = zip(self.correlation, weighted, strict=True)
        return self.scale**2 * np.array([matrix**2 @ vector for matrix, vector in pairs])

    def row(self, i: int) -> np.ndarray:
        """F[i] for each column, (columns, depth)."""
        return self.scale[:, i, None] * self.correlation[:, i] * self.scale


def _product(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    vectors = vectors.astype(matrices.dtype)
    if len(matrices) == 1:
        return vectors @ matrices[0]  # it is symmetric
    return (matrices @ vectors[..., None])[..., 0]


class _PatchSums:
    """Sums of g g' over samples: per column, or with `shared` over all columns together."""

    def __init__(self, patch: Patch, shared: bool, rng: np.random.Generator) -> None:
        self.patch, self._shared, self._rng = patch, shared, rng
        columns, depth = len(patch.columns), len(patch.rows)
        self._squares = np.zeros((columns, depth))
        self._products = np.zeros((1 if shared else columns, depth, depth), np.float32)

    def add(self, by_column: np.ndarray) -> None:
        """`by_column` has the whole layer's gradients, (columns, samples, depth)."""
        columns, rows = self.patch.columns, self.patch.rows
        gradients = by_column[columns.start : columns.stop, :, rows.start : rows.stop]
        self._squares += np.einsum("csd,csd->cd", gradients, gradients)
        if self._shared:
            # With random signs, the products of two different columns cancel on average.
            shape = (gradients.shape[1], _MIXTURES, len(columns))
            signs = self._rng.choice(np.array([-1, 1], np.float32), shape)
            gradients = (signs @ gradients.swapaxes(0, 1)).reshape(1, -1, len(rows))
        for total, column in zip(self._products, gradients, strict=True):
            total += column.T @ column

    def blocks(self) -> Blocks:
        """Turn the sums into blocks. That is done in place, so nothing more can be added."""
        for matrix in self._products:
            root = np.sqrt(matrix.diagonal())
            root[root < 1e-15] = np.inf  # an input line that is never driven
            matrix /= root
            matrix /= root[:, None]
            np.fill_diagonal(matrix, 1)
        return Blocks(self.patch.cells(), self.patch.stride, np.sqrt(self._squares), self._products)


@dataclass(frozen=True)
class _ColumnSums:
    """The `LayerSums` of one layer's patches."""

    layer: Crossbar
    patches: list[_PatchSums]

    def add(self, batches: Sequence[Sequence[BlockSamples]]) -> None:
        stride, count = self.layer.weights.shape[2], sum(len(batch[0]) for batch in batches)
        by_column = np.empty((stride, count, self.layer.size // stride), np.float32)
        for block, of_block in zip(self.layer.blocks, zip(*batches, strict=True), strict=True):
            rows, columns = block.part
            parts = [samples.gradients()[..., :-1].swapaxes(0, 1) for samples in of_block]
            np.concatenate(parts, axis=1, out=by_column[columns, :, rows])
        for patch in self.patches:
            patch.add(by_column)


def patches_of(layers: Sequence[Crossbar], deepest: int) -> list[Patch]:
    patches = []
    for layer, span in zip(layers, spans(layers), strict=True):
        columns = layer.weights.shape[2]
        depth, width = layer.size // columns, columns // layer.groups
        cuts = np.linspace(0, depth, -(-depth // deepest) + 1).round().astype(int).tolist()
        for left, (top, bottom) in itertools.product(
            range(0, columns, width), itertools.pairwise(cuts)
        ):
            patches.append(Patch(span, columns, range(top, bottom), range(left, left + width)))
    return patches


def _patches_within(layers: Sequence[Crossbar], most_values: int) -> list[tuple[Patch, bool]]:
    """The smallest patches get a block per column, as far as memory goes. The rest share one."""
    deepest = _DEEPEST
    while sum(len(patch.rows) ** 2 for patch in patches_of(layers, deepest)) > most_values:
        if deepest == 1:
            break
        deepest //= 2
    patches = patches_of(layers, deepest)
    sizes = np.array([len(patch.columns) * len(patch.rows) ** 2 for patch in patches])
    smallest_first = np.argsort(sizes, kind="stable")
    shared = np.empty(len(patches), bool)
    shared[smallest_first] = np.cumsum(sizes[smallest_first]) > most_values
    return list(zip(patches, shared.tolist(), strict=True))


def block_values(layers: Sequence[Crossbar]) -> int:
    """How many numbers the blocks of these layers hold."""
    patches = _patches_within(layers, _BLOCK_VALUES)
    return sum((1 if shared else len(p.columns)) * len(p.rows) ** 2 for p, shared in patches)


def examples_at_once(weights: int) -> int:
    """Return how many examples have their gradients added to the sums together."""
    return min(max(_GRADIENT_VALUES // (_DIRECTIONS * weights), _threads.count()), 256)


def _empty_sums(
    layers: Sequence[Crossbar], most_values: int, rng: np.random.Generator
) -> dict[int, _ColumnSums]:
    sums = {k: _ColumnSums(layer, []) for k, layer in enumerate(layers)}
    places = {span.start: k for k, span in enumerate(spans(layers))}
    for patch, shared in _patches_within(layers, most_values):
        sums[places[patch.layer.start]].patches.append(_PatchSums(patch, shared, *rng.spawn(1)))
    return sums


def column_blocks(
    curvature: Curvature, gains: Sequence[Gains], rng: np.random.Generator
) -> list[Blocks]:
    """Return the blocks of all columns, since a plan chooses its cells among all layers at once."""
    layers = curvature.layers
    sums = _empty_sums(layers, _BLOCK_VALUES, rng)
    makers = dict(enumerate(map(SampleMaker, layers, gains)))
    at_once = examples_at_once(sum(layer.size for layer in layers))
    curvature.add_to(sums, makers, directions=_DIRECTIONS, at_once=at_once)
    return [patch.blocks() for layer in sums.values() for patch in layer.patches]
