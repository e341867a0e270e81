"""Choosing the probes that follow each of a layer's rounds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ...crossbar import Crossbar, WeightBlock
from ...results.plan import LayerRounds
from ..rounds.metric import BlockMetric

_CLEAR = 20
"""A probe is not taken again once its errors have so many times the variance of the ADC's."""
_DITHER = 0.15
"""A probe that is taken again has its inputs moved by this much, so that it is rounded anew."""

Clarity = Callable[[WeightBlock, np.ndarray], np.ndarray]
"""For probes (k, depth): the variance of the errors that each shows, over that of the ADC."""


@dataclass(frozen=True)
class _Candidates:
    vectors: np.ndarray
    """(k, depth), each with a largest size of 1."""
    worth: np.ndarray
    """(k,), in proportion to the loss that an exact product would let the plan cancel."""

    @classmethod
    def of(cls, vectors: np.ndarray, worth: np.ndarray) -> "_Candidates":
        peaks = np.abs(vectors).max(axis=1, keepdims=True, initial=0)
        return cls(vectors / np.where(peaks, peaks, 1), worth.clip(0))


def with_probes(
    layer: Crossbar,
    fishers: list[np.ndarray],
    round_of_row: np.ndarray,
    shape: tuple[int, int],
    has_offset: bool,
    clarity: Clarity,
) -> LayerRounds:
    """`shape` is the number of rounds, and the most probes for each."""
    (rounds, probes), rng = shape, np.random.default_rng(layer.number)
    directions, offset_probes = np.zeros((*shape, layer.shape[0]), np.float32), 1
    # A GRU's later blocks share the rows of its first, and so its probes.
    for block, fisher in list(zip(layer.blocks, fishers, strict=True))[: 1 if layer.gru else None]:
        centred, own = BlockMetric(fisher, has_offset).centred(), round_of_row[block.rows]
        for number in range(rounds):
            written = own <= number
            if number + 1 < rounds:
                found = _cancellable(centred, written, probes)
            else:
                found = _for_corrections(fisher, centred, probes)
            counts = _shared_out(found.worth, clarity(block, found.vectors), probes)
            vectors = np.repeat(found.vectors, counts, axis=0)
            again = np.flatnonzero(np.diff(np.repeat(np.arange(len(counts)), counts)) == 0) + 1
            dither = rng.uniform(-_DITHER, _DITHER, (len(again), len(written))) * written
            vectors[again] = (vectors[again] + dither).clip(-1, 1)
            directions[number][: len(vectors), block.rows] = vectors
        offset_probes = max(offset_probes, int(counts[0]))
    used = [own[own.any(axis=1)] for own in directions]
    return LayerRounds(round_of_row, used, fishers, offset_probes=offset_probes)


def _shared_out(worth: np.ndarray, clarity: np.ndarray, probes: int) -> np.ndarray:
    """How often to take each candidate. Where the ADC is coarse, the best displace the weakest."""
    counts, clarity = np.zeros(len(worth), int), np.minimum(clarity, 1e12)
    for _ in range(probes):
        so_far = counts * clarity
        gains = worth * (1 / (1 + so_far) - 1 / (1 + so_far + clarity))
        is_open = (so_far < _CLEAR) & (clarity > 0)
        if is_open.any():
            counts[np.where(is_open, gains, -1).argmax()] += 1
    return counts


def _cancellable(centred: np.ndarray, written: np.ndarray, probes: int) -> _Candidates:
    """The directions of the written rows' errors that the other rows cancel best.

    They are the leading eigenvectors of `F[O, S] @ inverse(F[S, S]) @ F[S, O]`, which is C' C.
    """
    if written.all() or not written.any():
        return _Candidates.of(np.zeros((0, len(written))), np.zeros(0))
    root = linalg.cholesky(centred[np.ix_(~written, ~written)], lower=True)
    coupling = linalg.solve_triangular(root, centred[np.ix_(~written, written)], lower=True)
    values, leading = _leading(coupling @ coupling.T, min(probes, int(written.sum())))
    vectors = np.zeros((len(leading), len(written)))
    vectors[:, written] = leading @ coupling
    return _Candidates.of(vectors, values)


def _for_corrections(fisher: np.ndarray, centred: np.ndarray, probes: int) -> _Candidates:
    """The mean input, for the offset, and then F's leading eigenvectors, for the gain.

    A gain cancels an eigenvector's error only as far as the column's signal lies along it.
    """
    mean_input = BlockMetric(fisher, has_offset=True).mean_input
    values, leading = _leading(centred, probes - 1)
    worth = np.r_[fisher[-1, -1] * (mean_input @ mean_input), values**2 / centred.trace()]
    return _Candidates.of(np.vstack([mean_input, leading]), worth)


def _leading(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` eigenvalues of a symmetric matrix, largest first, and their vectors as rows."""
    size, scale = len(matrix), matrix.max(initial=1e-300)
    if not count:
        return np.zeros(0), np.zeros((0, size))
    wanted = (max(size - count, 0), size - 1)
    values, vectors = linalg.eigh((matrix / scale).astype(np.float32), subset_by_index=wanted)
    return values[::-1].astype(float) * scale, vectors.T[::-1]
