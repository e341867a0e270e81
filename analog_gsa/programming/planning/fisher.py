"""Each crossbar column's block of the Fisher matrix, in bounded memory.

With errors e in a column's effective conductances, the loss rises by about e' F e / 2, where F is
the mean of g g' over images, and g is one image's gradient for a random probe.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ... import _threads
from ..._progress import progress as progress_bar
from ...crossbar import Crossbar, spans
from ...networks.data import Examples
from ...networks.gradients import loss_directions, metric_gradients, probe_width
from ...subject.subject import Subject

_BLOCK_VALUES = 2**27
"""Float32 values for all blocks: 0.5 GB for shared ones, and as much for columns' own."""
_DEEPEST = 2304
"""A longer column is cut into pieces, each of which cancels its own errors."""
_GRADIENT_VALUES = 2**25
_PROBES = 2
_MEAN_WEIGHT = 9
"""For a mean of outputs, the loss is this many parts that mean's own squared change, to one part
that of the single images' outputs. That keeps a plan from mending the mean at their cost."""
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

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """F @ vector for each column; `vectors` and the result are (columns, depth)."""
        return self.scale * _product(self.correlation, self.scale * vectors)

    def squares_times(self, vectors: np.ndarray) -> np.ndarray:
        """The same, with each entry of F squared."""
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

    def add(self, gradients: np.ndarray) -> None:
        """`gradients` is (samples, weights)."""
        own = self._patch.of(gradients)  # (samples, columns, depth)
        self._squares += np.einsum("scd,scd->cd", own, own)
        if self._shared:
            # With random signs, the products of two different columns cancel on average.
            signs = self._rng.choice(
                np.array([-1, 1], np.float32), (len(own), _MIXTURES, own.shape[1])
            )
            mixed = (signs @ own).reshape(-1, own.shape[2])
            self._products[0] += mixed.T @ mixed
            return
        by_column = np.empty((own.shape[1], len(own), own.shape[2]), np.float32)
        for sample, values in enumerate(own):  # one at a time, which transposes within the cache
            by_column[:, sample] = values
        for total, column in zip(self._products, by_column, strict=True):
            total += column.T @ column

    def blocks(self, samples: int) -> Blocks:
        """This uses the sums up."""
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


def _empty_sums(
    layers: Sequence[Crossbar], most_values: int, rng: np.random.Generator
) -> list[_Sums]:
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
    return list(map(_Sums, patches, shared.tolist(), rng.spawn(len(patches))))


def _add_to_all(sums: list[_Sums], gradients: np.ndarray) -> None:
    def work(start: int, stop: int) -> None:
        for one in sums[start:stop]:
            one.add(gradients)

    _threads.split(work, len(sums))


def fisher_blocks(
    subject: Subject, output: int, images: Examples, rng: np.random.Generator, shown: bool
) -> list[Blocks]:
    """The blocks of all columns, for the loss of one metric (see `Metric.probe`)."""
    network, metric, weights = subject.network, subject.metrics[output], subject.targets.weights
    width = probe_width(network, metric, weights, images)
    probes = min(_PROBES, width)  # one output has only one direction
    signs = rng.choice(np.array([-1, 1], np.int8), (len(images), probes, 1, width))
    sums = _empty_sums(subject.layers, _BLOCK_VALUES, rng)
    step = min(max(_GRADIENT_VALUES // (probes * len(weights)), 2 * _threads.count()), 256)
    gradients = np.empty((step, probes, len(weights)), np.float32)

    def differentiate(first: int, start: int, stop: int) -> None:
        for n in range(first + start, first + stop):
            found = network.gradients(
                weights, images[n : n + 1], loss_directions(metric, signs[n])
            ).by_weight
            np.multiply(found, subject.targets.gain, out=gradients[n - first])

    with progress_bar("Calibration images", 0, len(images), shown) as show:
        for first in range(0, len(images), step):
            count = min(step, len(images) - first)
            _threads.split(partial(differentiate, first), count)
            _add_to_all(sums, gradients[:count].reshape(-1, len(weights)))
            show(first + count)
    samples = len(images) * probes
    if metric.is_plain_mean:
        # Its gradient on all the images counts as that many further samples.
        gradient = metric_gradients(network, [metric], 1.0, weights, images).by_weight
        _add_to_all(sums, gradient * subject.targets.gain * (_MEAN_WEIGHT * samples) ** 0.5)
        samples *= 1 + _MEAN_WEIGHT
    return [one.blocks(samples) for one in sums]
