"""Joining neighbouring bins. `cells` is one input's sums, (bins, 4), with counts first."""

import numpy as np

from .._support._simd import kernel

_COARSEST = 16
_SPARSE = 10.0


@kernel
def pool_sparse(cells: np.ndarray, least: float) -> np.ndarray:
    """Join neighbours until each holds `least` samples. This looks at the counts alone."""
    pooled = np.zeros_like(cells)
    k = 0
    for j in range(len(cells)):
        if cells[j, 0] > 0:
            k += pooled[k, 0] >= least
            for p in range(4):
                pooled[k, p] += cells[j, p]
    if k > 0 and pooled[k, 0] < least:
        for p in range(4):
            pooled[k - 1, p] += pooled[k, p]
        k -= 1
    return pooled[: k + 1]


@kernel
def _explained(cells: np.ndarray) -> float:
    total = 0.0
    for k in range(len(cells)):
        total += cells[k, 1] ** 2 / cells[k, 0]
    return total


@kernel
def pool_adaptively(cells: np.ndarray, kurtosis: float) -> np.ndarray:
    """The pooling that an input's effect calls for. The output must be standardized.

    The candidates halve the number of cells down to 16 or fewer. A finer one replaces the
    coarsest only by explaining more than noise would once in about 10,000 tries, so an inert
    input all but always gets the coarsest, which does not depend on the output: choosing does
    not inflate its index.
    """
    level = pool_sparse(cells, 1.0)
    if len(level) <= _COARSEST:
        return level
    levels = [pool_sparse(level, _SPARSE)]
    while len(levels[-1]) > _COARSEST:
        finer = levels[-1]
        level = np.zeros(((len(finer) + 1) // 2, 4))
        for k in range(len(finer)):
            for p in range(4):
                level[k // 2, p] += finer[k, p]
        levels.append(level)
    coarsest = best = levels[-1]
    n = coarsest[:, 0].sum()
    best_margin = 0.0
    for level in levels[:-1]:
        freedom = len(level) - len(coarsest)
        explained = _explained(level)
        residual = max(n - explained, 0.0) / (n - len(level))
        # A heavy-tailed output makes the means of small cells vary more than chi-squared allows.
        spread = np.sqrt(2 * freedom + max(kurtosis - 3, 0.0) * (1 / level[:, 0]).sum())
        noise = freedom + 3.7 * spread + 4.3 * spread**2 / freedom
        margin = explained - _explained(coarsest) - residual * noise
        if margin > best_margin:
            best, best_margin = level, margin
    return best
