"""Ordering one layer's rows into rounds."""

from collections.abc import Sequence

import numpy as np

from ...crossbar import Crossbar
from .metric import BlockMetric

_RIDGE = 1e-6
"""Of F's mean diagonal. It keeps F positive definite."""
_NO_SPREAD = 1e-5
"""A row is constant if the offset leaves less than this share of its diagonal."""
_CANDIDATES, _MOST_PIVOTS = 192, 64
"""Each block of pivots is chosen among so many rows, and has at most so many."""
_ROWS_AT_ONCE = 256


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


def damped(fisher: np.ndarray, damping: float, peak_input: float) -> np.ndarray:
    """Return F with more on its diagonal. A constant row gets the others' mean variance there."""
    result, diagonal = fisher.copy(), fisher.diagonal()[:-1]
    spread = diagonal - fisher[-1, :-1] * (fisher[-1, :-1] / (fisher[-1, -1] or 1))
    varies = spread > _NO_SPREAD * diagonal
    diagonal = diagonal + ~varies * (spread[varies] if varies.any() else diagonal).mean()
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
    depth, sizes = len(centred), np.cumsum(np.arange(1, rounds + 1))  # of the last round first
    ends = np.ceil(depth * np.cumsum(sizes[:-1]) / sizes.sum() - 1e-9).clip(max=depth - 1)
    pivots = _pivots(centred, variance, int(ends.max(initial=0)))
    round_of_row = np.zeros(depth, int)
    round_of_row[pivots] = rounds - 1 - np.searchsorted(ends, np.arange(len(pivots)), "right")
    return round_of_row


def _pivots(remainder: np.ndarray, variance: np.ndarray, count: int) -> list[int]:
    """Return the first pivots of a Cholesky factorization in blocks, which overwrites `remainder`.

    With R the Schur complement so far, row i can cancel `R[i] ** 2 @ variance / R[i, i]`.
    """
    remainder /= remainder.diagonal().max()  # so that its squares fit in float32
    variance = (variance / (variance.max() or 1)).astype(np.float32)
    pivots: list[int] = []
    factor, cancellable = remainder[:0], np.empty(len(remainder))
    while len(pivots) < count:
        for start in range(0, len(remainder), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            remainder[part] -= factor[:, part].T @ factor
            cancellable[part] = remainder[part] ** 2 @ variance
        open_rows = np.delete(np.arange(len(remainder)), pivots)
        worth = cancellable[open_rows] / remainder.diagonal()[open_rows]
        candidates = open_rows[np.argsort(-worth, kind="stable")[:_CANDIDATES]]
        rows = remainder[candidates].astype(float)
        # The first pivots change the others' worth most, so the first blocks are small.
        size = min(max(len(pivots), 8), _MOST_PIVOTS, count - len(pivots))
        chosen = _greedy(rows[:, candidates], (rows * variance) @ rows.T, size)
        root = np.linalg.cholesky(rows[chosen][:, candidates[chosen]])
        factor = (np.linalg.inv(root) @ rows[chosen]).astype(np.float32)
        pivots += candidates[chosen].tolist()
    return pivots


def _greedy(remainder: np.ndarray, gram: np.ndarray, count: int) -> list[int]:
    """Choose pivots among candidates, from their part of R and of `R @ diag(variance) @ R`."""
    chosen: list[int] = []
    is_open = np.ones(len(gram), bool)
    for _ in range(count):
        worth = np.full(len(gram), -np.inf)
        np.divide(gram.diagonal(), remainder.diagonal(), out=worth, where=is_open)
        pivot = int(worth.argmax())
        multipliers = remainder[pivot] / remainder[pivot, pivot]
        remainder -= np.outer(multipliers, remainder[pivot])
        pair = np.array([multipliers, gram[pivot] - gram[pivot, pivot] / 2 * multipliers])
        gram -= pair.T @ pair[::-1]
        is_open[pivot] = False
        chosen.append(pivot)
    return chosen
