"""Choosing the probes that follow each of a layer's rounds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...crossbar import Crossbar, WeightBlock
from ...results.plan import LayerRounds
from .metric import BlockMetric

_CLEAR = 20
"""A probe is not taken again once its errors have so many times the variance of the ADC's."""
_DITHER = 0.15
"""A probe that is taken again has its inputs moved by this much, so that it is rounded anew."""
_SPARE_VECTORS, _ITERATIONS = 16, 6
"""Of the subspace iteration that finds leading eigenvectors."""

SignalToNoise = Callable[[WeightBlock, np.ndarray], np.ndarray]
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
    signal_to_noise: SignalToNoise,
) -> LayerRounds:
    """`shape` is the number of rounds, and the most probes for each."""
    (rounds, probes), rng = shape, np.random.default_rng(layer.number)
    directions, offset_probes = np.zeros((*shape, layer.shape[0]), np.float32), 1
    # A GRU's later blocks share the rows of its first, and so its probes.
    for block, fisher in list(zip(layer.blocks, fishers, strict=True))[: 1 if layer.gru else None]:
        metric, block_rounds = BlockMetric(fisher, has_offset), round_of_row[block.rows]
        by_round = _cancellable(metric, block_rounds, rounds, probes)
        for number, found in enumerate([*by_round, _for_corrections(fisher, metric, probes)]):
            written = block_rounds <= number
            counts = _shared_out(found.worth, signal_to_noise(block, found.vectors), probes)
            vectors = np.repeat(found.vectors, counts, axis=0)
            again = np.flatnonzero(np.diff(np.repeat(np.arange(len(counts)), counts)) == 0) + 1
            dither = rng.uniform(-_DITHER, _DITHER, (len(again), len(written))) * written
            vectors[again] = (vectors[again] + dither).clip(-1, 1)
            directions[number][: len(vectors), block.rows] = vectors
        offset_probes = max(offset_probes, int(counts[0]))
    used = [vectors[vectors.any(axis=1)] for vectors in directions]
    return LayerRounds(round_of_row, used, fishers, offset_probes=offset_probes)


def _shared_out(worth: np.ndarray, ratios: np.ndarray, probes: int) -> np.ndarray:
    """How often to take each candidate. Where the ADC is coarse, the best displace the weakest."""
    counts, ratios = np.zeros(len(worth), int), np.minimum(ratios, 1e12)
    for _ in range(probes):
        so_far = counts * ratios
        gains = worth * (1 / (1 + so_far) - 1 / (1 + so_far + ratios))
        is_open = (so_far < _CLEAR) & (ratios > 0)
        if is_open.any():
            counts[np.where(is_open, gains, -1).argmax()] += 1
    return counts


def _cancellable(
    metric: BlockMetric, round_of_row: np.ndarray, rounds: int, probes: int
) -> list[_Candidates]:
    """For each round but the last, the written rows' errors that the other rows cancel best.

    They are the leading eigenvectors of `F[O, S] @ inverse(F[S, S]) @ F[S, O]`. That is C' C, where
    C is the part [S, O] of F's Cholesky factor.
    """
    found, coupling = [], np.zeros((0, len(round_of_row)), np.float32)
    covered = np.ones(len(round_of_row), bool)
    for back, (_, factor) in enumerate(metric.cholesky_rows(round_of_row, rounds), start=1):
        written = round_of_row < rounds - back
        coupling = np.vstack([coupling[:, written[covered]], factor], dtype=np.float32)
        values, leading = _leading(
            partial(_gram_times, coupling), len(coupling), min(probes, *coupling.shape)
        )
        vectors, covered = np.zeros((len(leading), len(written))), written
        vectors[:, written] = leading @ coupling
        found.append(_Candidates.of(vectors, values))
    return found[::-1]


def _gram_times(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return matrix @ (matrix.T @ vectors)


def _for_corrections(fisher: np.ndarray, metric: BlockMetric, probes: int) -> _Candidates:
    """The mean input, for the offset, and then F's leading eigenvectors, for the gain.

    A gain cancels an eigenvector's error only as far as the column's signal lies along it.
    """
    mean_input = BlockMetric(fisher, has_offset=True).mean_input
    values, leading = _leading(metric.centred_times, len(mean_input), probes - 1)
    trace = metric.centred_diagonal.sum(dtype=float)
    worth = np.r_[fisher[-1, -1] * (mean_input @ mean_input), values**2 / trace]
    return _Candidates.of(np.vstack([mean_input, leading]), worth)


def _leading(
    times: Callable[[np.ndarray], np.ndarray], size: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` eigenvalues, largest first, and their vectors as rows, by subspace iteration.

    `times` multiplies vectors (size, k) by the matrix, which is positive semi-definite.
    """
    products = np.random.default_rng(0).standard_normal((size, count + _SPARE_VECTORS))
    for _ in range(_ITERATIONS):
        basis = np.linalg.qr(products).Q.astype(np.float32)
        products = times(basis).astype(float)
    values, rotation = np.linalg.eigh(basis.T @ products)
    return values[::-1][:count], (basis @ rotation).T[::-1][:count].astype(np.float32)
