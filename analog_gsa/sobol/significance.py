"""P-values for "this input has no effect", from the bin sums alone. See docs/method.md.

Five tests share the error rate: contrasts of the bin means of degree 1 to 4, and a test of all
bins together. Their tails come from the output's own cumulant generating function K, by the
saddlepoint method, so skewed outputs and thin bins do not fatten them.
"""

import math

import numpy as np
from scipy.special import chdtrc

from .._support._simd import inlined, kernel
from .moments import Moments
from .pooling import pool_sparse

_CONTRAST_SHARES = (0.7, 0.1, 0.04, 0.04)
_OMNIBUS_SHARE = 0.12
# K is tabulated at t = _UNIT * sinh(u), for evenly spaced u: finely near 0, and out to t = ±60.
_UNIT, _STEP, _HALF = 0.01, 0.04, 235


def cumulant_table(moments: Moments, output: int) -> np.ndarray:
    """Rows t, K, K', K'' of the standardized output.

    Its distribution is taken as its stored extreme values, and for the rest three points that
    complete its first four moments.
    """
    n, scale = moments.count, np.sqrt(moments.central(2)[output])
    points = (moments.extremes[:, output] - moments.centre[output] - moments.offset[output]) / scale
    mass = np.ones(len(points))
    if rest := n - len(points):
        whole = (0.0, 1.0, moments.skewness[output], moments.kurtosis[output])
        m1, m2, m3, m4 = ((n * m - (points ** (p + 1)).sum()) / rest for p, m in enumerate(whole))
        variance = m2 - m1**2
        nodes, shares = np.zeros(1), np.ones(1)
        if variance > 1e-6:
            skew = (m3 - 3 * m1 * m2 + 2 * m1**3) / variance**1.5
            kurt = (m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4) / variance**2
            kurt = max(kurt, skew**2 + 1)
            gap = np.sqrt(4 * kurt - 3 * skew**2)
            low, high = (skew - gap) / 2, (skew + gap) / 2
            nodes = np.sqrt(variance) * np.array([low, 0, high])
            shares = np.array([-1 / (low * gap), 1 - 1 / (kurt - skew**2), 1 / (high * gap)])
        points, mass = np.r_[points, m1 + nodes], np.r_[mass, rest * shares.clip(1e-300)]
    table = _tabulate(points, mass / n)
    table[2] = np.maximum.accumulate(table[2])  # rounding must not unsort it
    return table


@kernel
def _tabulate(points: np.ndarray, mass: np.ndarray) -> np.ndarray:
    table = np.empty((4, 2 * _HALF + 1))
    low, high = points.min(), points.max()
    for j in range(table.shape[1]):
        t = _UNIT * math.sinh(_STEP * (j - _HALF))
        end = high if t > 0 else low
        total = first = second = 0.0
        for k in range(len(points)):
            d = points[k] - end
            tilted = mass[k] * math.exp(t * d)
            total, first, second = total + tilted, first + tilted * d, second + tilted * d * d
        mean = first / total
        table[0, j], table[1, j] = t, t * end + math.log(total)
        table[2, j], table[3, j] = end + mean, max(second / total - mean * mean, 0.0)
    return table


@inlined
def _cumulants(table: np.ndarray, t: float) -> tuple[float, float, float]:
    k = min(max(round(math.asinh(t / _UNIT) / _STEP) + _HALF, 0), 2 * _HALF)
    h = t - table[0, k]
    slope, curve = table[2, k], table[3, k]
    return table[1, k] + h * (slope + h * curve / 2), slope + h * curve, curve


@kernel
def _contrast_p(z: float, scores: np.ndarray, counts: np.ndarray, table: np.ndarray) -> float:
    """Two-sided p of `z`, a sum of outputs times their bin's score, with variance 1."""
    if abs(z) < 1.0:  # far from any threshold, and the saddlepoint formula is singular at 0
        return math.erfc(abs(z) / math.sqrt(2))
    sign, z = np.sign(z), abs(z)
    t, low, high = z, 0.0, np.inf
    rate = curvature = 0.0
    for _ in range(60):
        value = slope = curvature = 0.0
        for k in range(len(scores)):
            score = sign * scores[k]
            k0, k1, k2 = _cumulants(table, t * score)
            value += counts[k] * k0
            slope += counts[k] * score * k1
            curvature += counts[k] * score * score * k2
        rate = t * z - value
        if abs(slope - z) < 2e-3 * z or rate > 750:
            break
        low, high = (t, high) if slope < z else (low, t)
        step = t + (z - slope) / max(curvature, 1e-300)
        t = step if low < step < min(high, 4 * t) else min((low + high) / 2, 4 * t)
    root = math.sqrt(2 * max(rate, 1e-12))
    # Barndorff-Nielsen's r*, held to Chernoff's bound where z nears the end of its range.
    corrected = root + math.log(max(t * math.sqrt(curvature), 1e-300) / root) / root
    return min(math.erfc(corrected / math.sqrt(2)), 2 * math.exp(-rate), 1.0)


@kernel
def contrast_p(cells: np.ndarray, edges: np.ndarray, table: np.ndarray) -> float:
    """The weighted Bonferroni p of the contrasts. `cells` holds the standardized output."""
    used = np.flatnonzero(cells[:, 0])
    if len(used) < 2:
        return 1.0
    counts, totals = cells[used, 0], cells[used, 1]
    n = counts.sum()
    first = edges[used[0]]
    last = edges[used[-1] - 1]
    reach = (last - first) / max(len(used) - 2, 1) / 2
    basis = np.empty((len(_CONTRAST_SHARES) + 1, len(used)))
    below = 0.0
    for k in range(len(used)):
        rank = 2 * (below + counts[k] / 2) / n - 1
        below += counts[k]
        # Degree 1 is linear in the input itself. The others use its rank, which is bounded.
        if len(used) == 2:
            place = rank
        elif k == 0 or k == len(used) - 1:
            place = -reach if k == 0 else last - first + reach
        else:
            place = (edges[used[k] - 1] + edges[used[k]]) / 2 - first
        basis[0, k], basis[1, k] = 1 / math.sqrt(n), place
        for degree in range(2, len(basis)):
            basis[degree, k] = rank**degree
    best = 1.0
    for degree in range(1, min(len(basis), len(used))):
        scores = basis[degree]
        before = _dot(scores, scores, counts)
        for earlier in range(degree):
            overlap = _dot(scores, basis[earlier], counts)
            for k in range(len(used)):
                scores[k] -= overlap * basis[earlier, k]
        size = _dot(scores, scores, counts)
        if not size > 1e-12 * before:
            scores[:] = 0
            continue
        z = 0.0
        for k in range(len(used)):
            scores[k] /= math.sqrt(size)
            z += scores[k] * totals[k]
        best = min(best, _contrast_p(z, scores, counts, table) / _CONTRAST_SHARES[degree - 1])
    return best


@inlined
def _dot(a: np.ndarray, b: np.ndarray, counts: np.ndarray) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k] * counts[k]
    return total


@kernel
def deviance(
    cells: np.ndarray, table: np.ndarray, skewness: float, kurtosis: float
) -> tuple[float, int]:
    """The likelihood-ratio statistic of all bins, and its degrees of freedom."""
    pooled = pool_sparse(cells, max(10.0, 8 * skewness**2, 5 * abs(kurtosis - 3)))
    bartlett = max(5 * skewness**2 / 12 - (kurtosis - 3) / 4, 0.0)
    total = 0.0
    for k in range(len(pooled)):
        count, mean = pooled[k, 0], pooled[k, 1] / pooled[k, 0]
        j = min(np.searchsorted(table[2], mean), 2 * _HALF)
        rate = max(table[0, j] * mean - table[1, j], 0.0)
        total += 2 * count * rate / (1 + bartlett / count)
    return total, len(pooled) - 1


def combine(contrasts: np.ndarray, statistic: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """One p-value per input, from `contrast_p` and `deviance`."""
    omnibus = np.where(freedom > 0, chdtrc(np.maximum(freedom, 1), statistic), 1.0)
    return np.minimum(contrasts, omnibus / _OMNIBUS_SHARE)
