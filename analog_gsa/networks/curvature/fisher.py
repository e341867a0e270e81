"""Sums of gradient samples: the Fisher matrix's diagonal, and the matrix that columns share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..._support import _threads
from ...crossbar import Crossbar
from ..metrics.metric import Metric
from ..network import Directions
from ..outputs import Outputs
from .gradient_samples import BlockSamples, FactoredSamples

Matmul = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""As `Network.matmul`."""

_VALUES_AT_ONCE = 2**21
"""A wide block is taken a stretch of columns at a time, so that no second copy of it is made."""


def random_directions(metric: Metric, count: int, rng: np.random.Generator) -> Directions:
    """Draw output directions whose gradients have the Fisher matrix as mean outer product."""

    def directions(outputs: Outputs) -> np.ndarray:
        signs = rng.integers(2, size=(count, len(outputs), metric.probe_width(outputs)), dtype="i1")
        probes = [metric.probe(outputs, 2 * bits - 1) for bits in signs]
        return np.asarray(probes[0][None] if count == 1 else probes, np.float32)

    return directions


class LayerSums(Protocol):
    def add(self, batches: Sequence[Sequence[BlockSamples]]) -> None:
        """Take in some batches' samples for one layer. Each batch has them block by block."""


@dataclass(eq=False)
class SharedFisher:
    """The Fisher matrix that one block's columns share, for errors in what its cells hold."""

    matrix: np.ndarray
    """The sum of its columns' F, (depth + 1, depth + 1). The last row is the offset's."""
    diagonal: np.ndarray
    """Each column's own F[i, i], (depth, width)."""

    @property
    def column_shares(self) -> np.ndarray:
        """Each column's part in `matrix`, (width,). They sum to 1."""
        traces = self.diagonal.sum(axis=0, dtype=float)
        return traces / (traces.sum() or 1)

    def blend(self, other: "SharedFisher", share: float) -> None:
        """Take in `other`, which is of this `share` of all the examples."""
        for sums, added in ((self.matrix, other.matrix), (self.diagonal, other.diagonal)):
            sums *= np.float32(1 - share)
            for columns in _stretches(range(sums.shape[1]), len(sums)):
                sums[:, columns] += np.float32(share) * added[:, columns]


class DiagonalSums:
    """F[i, i] for each weight in some `columns` of a layer's table of weights."""

    def __init__(self, layer: Crossbar, columns: slice, matmul: Matmul) -> None:
        self._matmul, stride = matmul, layer.weights.shape[2]
        wanted = range(stride)[columns]
        self.table = np.zeros((layer.size // stride, len(wanted)), np.float32)
        self.by_block: list[np.ndarray] = []
        """Each block's view of `table`."""
        self._columns: list[range] = []
        for down, across in (block.part for block in layer.blocks):
            left = max(across.start, wanted.start)
            right = max(left, min(across.stop, wanted.stop))
            self.by_block.append(self.table[down, left - wanted.start : right - wanted.start])
            self._columns.append(range(left - across.start, right - across.start))

    def add(self, batches: Sequence[Sequence[BlockSamples]]) -> None:
        for batch in batches:
            for sums, columns, samples in zip(self.by_block, self._columns, batch, strict=True):
                _add_squares(sums, columns, samples, self._matmul)


class SharedSums:
    """A `SharedFisher` for each block of a layer. Only its diagonal is limited to `columns`."""

    def __init__(self, layer: Crossbar, columns: slice, matmul: Matmul) -> None:
        self._matmul, self._diagonal = matmul, DiagonalSums(layer, columns, matmul)
        self.fishers = [
            SharedFisher(np.zeros((len(diagonal) + 1,) * 2, np.float32), diagonal)
            for diagonal in self._diagonal.by_block
        ]

    def add(self, batches: Sequence[Sequence[BlockSamples]]) -> None:
        self._diagonal.add(batches)
        for fisher, of_block in zip(self.fishers, zip(*batches, strict=True), strict=True):
            vectors = np.concatenate([_vectors(samples) for samples in of_block])
            fisher.matrix += self._matmul(vectors.T, vectors)


def _stretches(columns: range, values_per_column: int) -> list[slice]:
    step = max(1, _VALUES_AT_ONCE // max(values_per_column, 1))
    return [slice(left, min(left + step, columns.stop)) for left in columns[::step]]


def _add_squares(sums: np.ndarray, columns: range, samples: BlockSamples, matmul: Matmul) -> None:
    """Add to `sums` (depth, columns) the squared gradients of these columns of a block."""
    if isinstance(samples, FactoredSamples) and samples.inputs.shape[1] == 1:
        # With one product, a squared gradient is the squared input times the squared slope.
        inputs, slopes = samples.inputs[:, 0, :-1].T ** 2, samples.slopes[:, :, 0]
        stretches = _stretches(columns, max(len(sums), len(samples)))

        def squares(stretch: slice) -> np.ndarray:
            part = slopes[..., stretch]
            return matmul(inputs, np.einsum("pnc,pnc->nc", part, part))
    else:
        stretches = _stretches(columns, len(sums) * len(samples))

        def squares(stretch: slice) -> np.ndarray:
            gradients = samples.gradients(stretch)
            return np.einsum("scd,scd->cd", gradients, gradients)[:, :-1].T

    def add(k: int) -> None:
        left, right = stretches[k].start - columns.start, stretches[k].stop - columns.start
        sums[:, left:right] += squares(stretches[k])

    _threads.each(add, len(stretches))


def _vectors(samples: BlockSamples) -> np.ndarray:
    """Return (terms, depth + 1), whose outer products add up to the sum of all columns' F."""
    if isinstance(samples, FactoredSamples) and samples.inputs.shape[1] == 1:
        sizes = np.sqrt(np.einsum("pnxc,pnxc->n", samples.slopes, samples.slopes))
        counted = np.flatnonzero(sizes)  # padding has no slope
        return samples.inputs[counted, 0] * sizes[counted, None]
    gradients = samples.gradients()
    return gradients.reshape(-1, gradients.shape[-1])
