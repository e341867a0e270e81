"""From bin sums to indices, their errors and their p-values."""

import numpy as np

from .. import _threads
from .._simd import kernel
from . import significance
from .bins import Bins
from .intervals import confidence_interval
from .moments import Moments, inverse
from .pooling import pool_adaptively
from .result import SobolResult
from .screen import Null
from .significance import contrast_p, deviance

_COLUMNS = ("first_order", "standard_error", "ci_low", "ci_high", "p_value", "freedom", "singles")


@kernel
def _standardize(sums: np.ndarray, offset: float, scale: float, cells: np.ndarray) -> None:
    for k in range(len(sums)):
        n, s1, s2, s3 = sums[k, 0], sums[k, 1], sums[k, 2], sums[k, 3]
        cells[k, 0] = n
        cells[k, 1] = (s1 - n * offset) / scale
        cells[k, 2] = (s2 - offset * (2 * s1 - n * offset)) / scale**2
        cells[k, 3] = (s3 - offset * (3 * s2 - offset * (3 * s1 - n * offset))) / scale**3


@kernel
def _index(cells: np.ndarray, n: float, kurtosis: float, gain: float, out: np.ndarray) -> None:
    """Fill `out` with the index, and the terms for `confidence_interval` and for `Null`."""
    within = between = square = cross = noise = level = 0.0
    used = singles = 0
    for k in range(len(cells)):
        count, s1, s2, s3 = cells[k, 0], cells[k, 1], cells[k, 2], cells[k, 3]
        if count == 0:
            continue
        used += 1
        mean = s1 / count
        between += count * mean**2 / n
        # For the influence function u - S y², with u = 2 y m - m² and m the bin's mean.
        square += mean**2 * (4 * s2 - 3 * count * mean**2) / n
        cross += mean * (2 * s3 - mean * s2) / n
        if count > 1:
            variance = max(s2 - s1 * mean, 0.0) / (count - 1)
            within += count / n * variance
            # Squared, a variance estimate is too large by its own sampling variance.
            inflation = 1 + (kurtosis - 3) / count + 2 / (count - 1)
            noise += 2 * variance**2 / inflation * count / (count - 1) * (1 - count / n)
            level += variance * (1 - count / n)
        else:
            singles += 1
    if used < 2:
        out[:] = 0
        return
    out[0] = gain * (1 - within * (n - 1) / n)  # the paper's S = 1 - EV / V
    s = gain * between
    influence = square - 2 * s * cross + s * s * kurtosis - (between - s) ** 2
    out[1] = gain**2 * max(influence, 0.0) / n / s if s > 0 else 0.0
    noise += singles * within**2 * max(kurtosis - 1, 2.0)
    level += singles * within
    out[2] = (gain / n) ** 2 * noise
    out[3] = min(np.sqrt(4 * noise) / level, np.sqrt(8)) if level > 0 else 0.0
    out[4], out[5], out[6] = used - 1, singles, gain / n * singles * within


@kernel
def _summarize(
    sums: np.ndarray,
    edges: np.ndarray,
    table: np.ndarray,
    shape: tuple[float, ...],
    adaptive: bool,
    out: np.ndarray,
) -> None:
    n, offset, scale, skewness, kurtosis, gain = shape
    cells = np.empty(sums.shape[1:])
    for i in range(len(sums)):
        _standardize(sums[i], offset, scale, cells)
        _index(pool_adaptively(cells, kurtosis) if adaptive else cells, n, kurtosis, gain, out[i])
        out[i, 7] = contrast_p(cells, edges[i], table)
        out[i, 8], out[i, 9] = deviance(cells, table, skewness, kurtosis)


def _one_output(
    bins: Bins, moments: Moments, output: int, gain: float, adaptive: bool
) -> dict[str, np.ndarray]:
    if not gain:  # the output has no variance to share out
        return {name: np.full(len(bins.edges), float(name == "p_value")) for name in _COLUMNS}
    table = significance.cumulant_table(moments, output)
    each = (moments.offset, np.sqrt(moments.central(2)), moments.skewness, moments.kurtosis)
    shape = (float(moments.count), *(float(values[output]) for values in each), gain)
    sums = bins.sums[output]  # read here and not by the threads: it counts any rows that wait
    found = np.empty((7, len(bins.edges)))

    def work(start: int, stop: int) -> None:
        for first in range(start, stop, 4096):
            part = slice(first, min(first + 4096, stop))
            out = np.empty((part.stop - first, 10))
            _summarize(sums[part], bins.edges[part], table, shape, adaptive, out)
            index, slope, floor, skew, freedom, singles, bias, *tests = np.ascontiguousarray(out.T)
            found[:, part] = (
                index,
                np.sqrt(slope * index.clip(0) + floor),
                *confidence_interval(index, bias, slope, floor, skew),
                significance.combine(*tests),
                freedom,
                singles,
            )

    _threads.split(work, len(bins.edges), grain=256)
    return dict(zip(_COLUMNS, found, strict=True))


def binned_result(bins: Bins, moments: Moments, signal: np.ndarray, adaptive: bool) -> SobolResult:
    """The result, with `signal` (outputs,) as the denominator of the indices."""
    gain = moments.variance * inverse(signal)
    parts = [_one_output(bins, moments, k, float(gain[k]), adaptive) for k in range(len(signal))]
    columns: dict = {name: np.stack([part[name] for part in parts], axis=1) for name in parts[0]}
    nulls = zip(
        columns.pop("freedom").T, columns.pop("singles").T, gain / moments.count, strict=True
    )
    return SobolResult(
        _nulls=tuple(Null(*null) for null in nulls),
        **columns,
        samples=moments.count,
        mean=moments.mean,
        variance=signal,
        skewness=moments.skewness,
    )
