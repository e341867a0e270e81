"""Ordering one layer's rows into rounds, and finding the probes that follow each."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ...crossbar import Crossbar
from ...networks.fisher import SharedFisher
from ...results.plan import LayerRounds
from ..rounds.metric import BlockMetric

_RIDGE = 1e-6
"""Of F's mean diagonal. It gives a row that no image drives a place in the order."""


def design_layer(
    layer: Crossbar,
    fishers: Sequence[SharedFisher],
    peak_input: float,
    damping: float,
    rounds: int,
    probes: int,
    has_offset: bool,
) -> LayerRounds:
    rows = layer.shape[0]
    round_of_row, directions = np.full(rows, -1), np.zeros((rounds, probes, rows), np.float32)
    damped = [_damped(fisher.matrix, damping, peak_input) for fisher in fishers]
    for block, fisher in zip(layer.blocks, damped, strict=True):
        if round_of_row[block.rows[0]] >= 0:  # a GRU's later blocks share the rows of its first
            continue
        metric = BlockMetric(fisher, has_offset)
        centred = metric.centred()
        round_of_row[block.rows] = own = _rounds_of_rows(centred, rounds)
        found = [_cancellable(centred, own <= number, probes) for number in range(rounds - 1)]
        # After the last round only the offset and the gain are left to set.
        mean_input = BlockMetric(fisher, has_offset=True).mean_input
        found.append(np.vstack([mean_input, _leading(centred, probes - 1)]))
        for number, vectors in enumerate(found):
            peaks = np.abs(vectors).max(axis=1, keepdims=True)
            directions[number][: len(vectors), block.rows] = vectors / np.where(peaks, peaks, 1)
    return LayerRounds(round_of_row, [own[own.any(axis=1)] for own in directions], damped)


def _damped(fisher: np.ndarray, damping: float, peak_input: float) -> np.ndarray:
    damped, diagonal = fisher.copy(), fisher.diagonal()[:-1]
    ridge = _RIDGE * diagonal.mean() or 1.0
    np.fill_diagonal(damped[:-1], diagonal * (1 + damping) + ridge)
    # Where an offset has no effect, as before a softmax, its fit would be rounding errors alone.
    least = (diagonal.max() + ridge) / peak_input**2
    damped[-1, -1] = max(fisher[-1, -1] * (1 + damping / 10), least)
    return damped


def _rounds_of_rows(centred: np.ndarray, rounds: int) -> np.ndarray:
    """The first pivots of a Cholesky factorization can cancel most, and so are written last.

    The rounds' sizes are as the triangular numbers: with three, 60%, 30% and 10% of the rows.
    """
    depth = len(centred)
    pivots = linalg.lapack.dpstrf(centred, tol=0)[1] - 1
    sizes = np.cumsum(np.arange(1, rounds + 1))  # of the last round first
    ends = np.ceil(depth * np.cumsum(sizes) / sizes.sum() - 1e-9).clip(max=max(depth - 1, 0))
    round_of_row = np.empty(depth, int)
    round_of_row[pivots] = rounds - 1 - np.searchsorted(ends[:-1], np.arange(depth), side="right")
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
