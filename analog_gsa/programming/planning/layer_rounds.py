"""Ordering one layer's rows into rounds."""

from collections.abc import Sequence

import numpy as np

from ...crossbar import Crossbar
from ..rounds.metric import BlockMetric
from .cholesky import Factorization
from .columns import Blocks
from .noise import CellNoise

_RIDGE = 1e-6
"""Of F's mean diagonal. It keeps F positive definite."""
_NO_SPREAD = 1e-5
"""A row is constant if the offset leaves less than this share of its diagonal."""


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
