"""Ordering one layer's rows into rounds, and finding the probes that follow each."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ...crossbar import Crossbar
from ...results.plan import LayerRounds
from ..rounds.metric import BlockMetric
from .cholesky import Factorization
from .columns import Blocks
from .noise import CellNoise

_RIDGE = 1e-6
"""Of F's mean diagonal. It gives a row that no image drives a place in the order."""


def order_rows(
    layer: Crossbar,
    fishers: Sequence[np.ndarray],
    variance: np.ndarray,
    rounds: int,
    has_offset: bool,
) -> np.ndarray:
    """Each row's round, from the blocks' damped F and the errors' `variance` (weights,)."""
    round_of_row = np.full(layer.shape[0], -1)
    for block, fisher in zip(layer.blocks, fishers, strict=True):
        if round_of_row[block.rows[0]] < 0:  # a GRU's later blocks share the rows of its first
            centred, by_row = BlockMetric(fisher, has_offset).centred(), block.of(variance).mean(1)
            round_of_row[block.rows] = _rounds_of_rows(centred, by_row, rounds)
    return round_of_row


def with_probes(
    layer: Crossbar,
    fishers: list[np.ndarray],
    round_of_row: np.ndarray,
    rounds: int,
    probes: int,
    has_offset: bool,
) -> LayerRounds:
    directions = np.zeros((rounds, probes, layer.shape[0]), np.float32)
    for block, fisher in list(zip(layer.blocks, fishers, strict=True))[: 1 if layer.gru else None]:
        centred, own = BlockMetric(fisher, has_offset).centred(), round_of_row[block.rows]
        found = [_cancellable(centred, own <= number, probes) for number in range(rounds - 1)]
        # After the last round only the offset and the gain are left to set.
        mean_input = BlockMetric(fisher, has_offset=True).mean_input
        found.append(np.vstack([mean_input, _leading(centred, probes - 1)]))
        for number, vectors in enumerate(found):
            peaks = np.abs(vectors).max(axis=1, keepdims=True)
            directions[number][: len(vectors), block.rows] = vectors / np.where(peaks, peaks, 1)
    return LayerRounds(round_of_row, [own[own.any(axis=1)] for own in directions], fishers)


def damped(fisher: np.ndarray, damping: float, peak_input: float) -> np.ndarray:
    result, diagonal = fisher.copy(), fisher.diagonal()[:-1]
    ridge = _RIDGE * diagonal.mean() or 1.0
    np.fill_diagonal(result[:-1], diagonal * (1 + damping) + ridge)
    # Where an offset has no effect, as before a softmax, its fit would be rounding errors alone.
    least = (diagonal.max() + ridge) / peak_input**2
    result[-1, -1] = max(fisher[-1, -1] * (1 + damping / 10), least)
    return result


def _rounds_of_rows(centred: np.ndarray, variance: np.ndarray, rounds: int) -> np.ndarray:
    """The rows that can cancel most of the others' errors are written last.

    The rounds' sizes are as the triangular numbers: with three, 60%, 30% and 10% of the rows.
    """
    depth, scale = len(centred), np.sqrt(centred.diagonal())
    column = Blocks(
        np.arange(depth)[None], 1, scale[None], (centred / scale / scale[:, None])[None]
    )
    factorization = Factorization(column, CellNoise.of_variance(variance), damping=0)
    sizes = np.cumsum(np.arange(1, rounds + 1))  # of the last round first
    ends = np.ceil(depth * np.cumsum(sizes[:-1]) / sizes.sum() - 1e-9).clip(max=depth - 1)
    round_of_row = np.zeros(depth, int)
    for number, end in zip(range(rounds - 1, 0, -1), ends, strict=True):
        while len(factorization.pivots) < end:
            pivot = int(np.where(round_of_row, -1, factorization.cancellable()[0]).argmax())
            factorization.take(pivot)
            round_of_row[pivot] = number
    return round_of_row


def _cancellable(centred: np.ndarray, written: np.ndarray, probes: int) -> np.ndarray:
    """The directions (probes, depth) of the written rows' errors that the others cancel best.

    They are the leading eigenvectors of `F[O, S] @ inverse(F[S, S]) @ F[S, O]`, which is C' C.
    """
    if written.all() or not written.any():
        return np.zeros((0, len(written)))
    root = linalg.cholesky(centred[np.ix_(~written, ~written)], lower=True)
    coupling = linalg.solve_triangular(root, centred[np.ix_(~written, written)], lower=True)
    leading = _leading(coupling @ coupling.T, min(probes, int(written.sum()))) @ coupling
    directions = np.zeros((len(leading), len(written)))
    directions[:, written] = leading
    return directions


def _leading(matrix: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` eigenvectors of a symmetric matrix, as rows, the largest first."""
    size = len(matrix)
    if not count:
        return np.zeros((0, size))
    wanted = (max(size - count, 0), size - 1)
    _, vectors = linalg.eigh(
        (matrix / matrix.max(initial=1e-300)).astype(np.float32), subset_by_index=wanted
    )
    return vectors.T[::-1]
