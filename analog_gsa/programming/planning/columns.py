"""Each crossbar column's block of the Fisher matrix, in bounded memory.

With errors e in a column's effective conductances, the loss rises by about e' F e / 2, where F is
the mean of g g' over images, and g is one image's gradient for a random direction.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ... import _threads
from ...crossbar import Crossbar, spans
from ...networks.data import Examples
from ...networks.fisher import MEAN_WEIGHT, random_directions
from ...networks.gradients import metric_gradients, probe_width
from ...networks.signal_batches import batch_size, in_batches
from ...networks.signals import NoSignals
from ...subject.subject import Subject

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

    def of(self, values: np.ndarray) -> np.ndarray:
        """Its part (..., columns, depth) of `values` (..., weights)."""
        table = values[..., self.layer].reshape(*values.shape[:-1], -1, self.stride)
        part = table[..., self.rows.start : self.rows.stop, self.columns.start : self.columns.stop]
        return part.swapaxes(-1, -2)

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
        own = slice(c, c + 1)
        correlation = self.correlation[own] if len(self.correlation) > 1 else self.correlation
        return Blocks(self.cells[own], self.stride, self.scale[own], correlation)

    def blend(self, other: "Blocks", share: float) -> None:
        """Take in `other`, which is of this `share` of all the examples."""
        own, added = self.scale * (1 - share) ** 0.5, other.scale * share**0.5
        self.scale[:] = np.hypot(own, added)
        parts = np.array([own, added]) / np.where(self.scale > 0, self.scale, np.inf)
        if len(self.correlation) < len(self.scale):
            parts = np.sqrt(np.mean(parts**2, axis=1, keepdims=True))
        pairs = zip(self.correlation, other.correlation, *parts.astype(np.float32), strict=True)
        for matrix, other_matrix, own_part, added_part in pairs:
            matrix *= np.outer(own_part, own_part)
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


class _Sums:
    """Sums of g g' over samples: per column, or with `shared` over all columns together."""

    def __init__(self, patch: Patch, shared: bool, rng: np.random.Generator) -> None:
        self._patch, self._shared, self._rng = patch, shared, rng
        columns, depth = len(patch.columns), len(patch.rows)
        self._squares = np.zeros((columns, depth))
        self._products = np.zeros((1 if shared else columns, depth, depth), np.float32)

    def add(self, batches: Sequence[np.ndarray]) -> None:
        """Each batch of gradients is (samples, weights)."""
        own = [self._patch.of(batch) for batch in batches]  # (samples, columns, depth)
        for part in own:
            self._squares += np.einsum("scd,scd->cd", part, part)
        samples, (columns, depth) = sum(map(len, own)), self._squares.shape
        if self._shared:
            # With random signs, the products of two different columns cancel on average.
            signs = self._rng.choice(np.array([-1, 1], np.float32), (samples, _MIXTURES, columns))
            mixed = (signs @ np.concatenate(own)).reshape(-1, depth)
            self._products[0] += mixed.T @ mixed
            return
        by_column = np.empty((columns, samples, depth), np.float32)
        # One sample at a time, which transposes within the cache.
        for sample, values in enumerate(itertools.chain(*own)):
            by_column[:, sample] = values
        for total, column in zip(self._products, by_column, strict=True):
            total += column.T @ column

    def blocks(self, samples: int) -> Blocks:
        """Turn the sums into blocks. That is done in place, so nothing more can be added."""
        for matrix in self._products:
            root = np.sqrt(matrix.diagonal())
            root[root < 1e-15] = np.inf  # an input line that is never driven
            matrix /= root
            matrix /= root[:, None]
            np.fill_diagonal(matrix, 1)
        patch = self._patch
        return Blocks(patch.cells(), patch.stride, np.sqrt(self._squares / samples), self._products)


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
) -> list[_Sums]:
    patches = _patches_within(layers, most_values)
    return [_Sums(*patch, own) for patch, own in zip(patches, rng.spawn(len(patches)), strict=True)]


def _add_to_all(sums: list[_Sums], batches: Sequence[np.ndarray]) -> None:
    # The last layers are usually the largest, so starting there leaves no thread to end alone.
    _threads.each(lambda k: sums[-1 - k].add(batches), len(sums))


def fisher_blocks(
    subject: Subject,
    output: int,
    examples: Examples,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> list[Blocks]:
    """The blocks of all columns, for the loss of one metric (see `Metric.probe`).

    `advance` hears how many more examples are done.
    """
    network, metric, targets = subject.network, subject.metrics[output], subject.targets
    weights, layers = targets.weights, subject.layers
    count = min(_DIRECTIONS, probe_width(network, metric, weights, examples))

    def from_signals(batch: Examples, own_rng: np.random.Generator) -> np.ndarray:
        signals = network.signals(weights, batch, random_directions(metric, count, own_rng))
        gradients = np.empty((count, len(batch), len(weights)), np.float32)
        for layer, span, own in zip(layers, spans(layers), signals.layers, strict=True):
            for block in layer.blocks:
                top, bottom = block.rows.min(), block.rows.max() + 1
                inputs = own.inputs[:, :, top:bottom].swapaxes(1, 2)
                found = inputs @ own.slopes[..., block.columns]
                block.of(gradients[..., span])[:] = found[:, :, block.rows - top]
        gradients *= targets.gain
        return gradients.reshape(-1, len(weights))

    def from_one_pass(batch: Examples, own_rng: np.random.Generator) -> np.ndarray:
        found = network.gradients(weights, batch, random_directions(metric, count, own_rng))
        return found.by_weight * targets.gain

    at_once, sums = examples_at_once(len(weights)), _empty_sums(layers, _BLOCK_VALUES, rng)
    try:
        work = from_signals
        size = min(batch_size(network, weights, examples), at_once // _threads.count() or 1)
    except NoSignals:
        work, size = from_one_pass, 1
    for group in in_batches(work, examples, size, rng, together=max(1, at_once // size)):
        _add_to_all(sums, group)
        advance(sum(map(len, group)) // count)
        group.clear()  # or it would be held while the next is made
    samples = len(examples) * count
    if metric.is_plain_mean:
        # Its gradient on all the examples counts as that many further samples.
        gradient = metric_gradients(network, [metric], 1.0, weights, examples).by_weight
        _add_to_all(sums, [gradient * targets.gain * (MEAN_WEIGHT * samples) ** 0.5])
        samples *= 1 + MEAN_WEIGHT
    return [one.blocks(samples) for one in sums]
