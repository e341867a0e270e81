"""From bin sums to indices, their errors and their p-values."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from .._support import _threads
from .._support._simd import kernel
from . import significance
from .bins import Bins
from .moments import Moments, inverse
from .pooling import pool_adaptively
from .result import SobolResult
from .screen import Null
from .significance import contrast_p, deviance

_TERMS = np.dtype(
    [
        ("index", float),
        # Given the true index S, the estimate has variance `variance_slope * S + null_variance`.
        ("variance_slope", float),
        ("null_variance", float),
        ("null_skewness", float),
        ("bias", float),  # from bins of one sample
        ("freedom", float),  # bins in use, less one
        ("singles", float),  # bins of one sample
        ("contrast_p", float),
        ("deviance", float),
        ("deviance_freedom", float),
    ]
)
"""What the kernels find for one input."""

_INPUTS_AT_A_TIME = 4096
_ONE_SIDED, _TWO_SIDED = 1.6448536, 1.9599640


class _Output(NamedTuple):
    """One output's moments, as the kernels take them."""

    samples: float
    offset: float
    """The mean, less the centre that the bins' sums are about."""
    deviation: float
    skewness: float
    kurtosis: float
    gain: float
    """The output's whole variance over the denominator of the indices."""


@kernel
def _standardize(sums: np.ndarray, offset: float, scale: float, cells: np.ndarray) -> None:
    for k in range(len(sums)):
        n, s1, s2, s3 = sums[k, 0], sums[k, 1], sums[k, 2], sums[k, 3]
        cells[k, 0] = n
        cells[k, 1] = (s1 - n * offset) / scale
        cells[k, 2] = (s2 - offset * (2 * s1 - n * offset)) / scale**2
        cells[k, 3] = (s3 - offset * (3 * s2 - offset * (3 * s1 - n * offset))) / scale**3


@kernel
def _index(cells: np.ndarray, output: _Output, terms: np.void) -> None:
    """Fill in the index and the terms of its error, from one input's standardized `cells`."""
    n, kurtosis, gain = output.samples, output.kurtosis, output.gain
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
    if used < 2:  # a constant input, whose terms stay 0
        return
    terms["index"] = gain * (1 - within * (n - 1) / n)  # the paper's S = 1 - EV / V
    share = gain * between
    influence = square - 2 * share * cross + share * share * kurtosis - (between - share) ** 2
    terms["variance_slope"] = gain**2 * max(influence, 0.0) / n / share if share > 0 else 0.0
    noise += singles * within**2 * max(kurtosis - 1, 2.0)
    level += singles * within
    terms["null_variance"] = (gain / n) ** 2 * noise
    terms["null_skewness"] = min(np.sqrt(4 * noise) / level, np.sqrt(8)) if level > 0 else 0.0
    terms["bias"] = gain / n * singles * within
    terms["freedom"] = used - 1
    terms["singles"] = singles


@kernel
def _summarize(
    sums: np.ndarray,
    edges: np.ndarray,
    table: np.ndarray,
    output: _Output,
    adaptive: bool,
    terms: np.ndarray,
) -> None:
    cells = np.empty(sums.shape[1:])
    for i in range(len(sums)):
        _standardize(sums[i], output.offset, output.deviation, cells)
        _index(pool_adaptively(cells, output.kurtosis) if adaptive else cells, output, terms[i])
        terms[i]["contrast_p"] = contrast_p(cells, edges[i], table)
        statistic, freedom = deviance(cells, table, output.skewness, output.kurtosis)
        terms[i]["deviance"] = statistic
        terms[i]["deviance_freedom"] = freedom


@dataclass(frozen=True)
class _Indices:
    """One output's indices and their statistics, each of shape (inputs,)."""

    first_order: np.ndarray
    standard_error: np.ndarray
    ci_low: np.ndarray
    ci_high: np.ndarray
    p_value: np.ndarray
    freedom: np.ndarray
    singles: np.ndarray

    @classmethod
    def inert(cls, inputs: int) -> "_Indices":
        indices = cls(*np.zeros((len(fields(cls)), inputs)))
        indices.p_value[:] = 1
        return indices

    def fill(self, part: slice, terms: np.ndarray) -> None:
        index, slope, floor = terms["index"], terms["variance_slope"], terms["null_variance"]
        self.first_order[part] = index
        self.standard_error[part] = np.sqrt(slope * index.clip(0) + floor)
        self.ci_low[part], self.ci_high[part] = _confidence_interval(
            index, terms["bias"], slope, floor, terms["null_skewness"]
        )
        self.p_value[part] = significance.combine(
            terms["contrast_p"], terms["deviance"], terms["deviance_freedom"]
        )
        self.freedom[part], self.singles[part] = terms["freedom"], terms["singles"]


def _one_output(bins: Bins, moments: Moments, k: int, gain: float, adaptive: bool) -> _Indices:
    indices = _Indices.inert(len(bins.edges))
    if not gain:  # the output has no variance to share out
        return indices
    table = significance.cumulant_table(moments, k)
    output = _Output(
        samples=float(moments.count),
        offset=float(moments.offset[k]),
        deviation=float(np.sqrt(moments.central(2)[k])),
        skewness=float(moments.skewness[k]),
        kurtosis=float(moments.kurtosis[k]),
        gain=gain,
    )
    sums = bins.counted()[k]

    def work(start: int, stop: int) -> None:
        for first in range(start, stop, _INPUTS_AT_A_TIME):
            part = slice(first, min(first + _INPUTS_AT_A_TIME, stop))
            terms = np.zeros(part.stop - first, _TERMS)
            _summarize(sums[part], bins.edges[part], table, output, adaptive, terms)
            indices.fill(part, terms)

    _threads.split(work, len(bins.edges), grain=256)
    return indices


def binned_result(
    bins: Bins,
    moments: Moments,
    signal: np.ndarray,
    adaptive: bool,
    output_names: tuple[str, ...] | None,
) -> SobolResult:
    """The result, with `signal` (outputs,) as the denominator of the indices."""
    gains = moments.variance * inverse(signal)
    outputs = [_one_output(bins, moments, k, float(gain), adaptive) for k, gain in enumerate(gains)]
    nulls = [
        Null(output.freedom, output.singles, unit=gain / moments.count)
        for output, gain in zip(outputs, gains, strict=True)
    ]
    return SobolResult(
        first_order=np.column_stack([output.first_order for output in outputs]),
        standard_error=np.column_stack([output.standard_error for output in outputs]),
        ci_low=np.column_stack([output.ci_low for output in outputs]),
        ci_high=np.column_stack([output.ci_high for output in outputs]),
        p_value=np.column_stack([output.p_value for output in outputs]),
        samples=moments.count,
        mean=moments.mean,
        variance=signal,
        skewness=moments.skewness,
        output_names=output_names,
        _nulls=tuple(nulls),
    )


def _confidence_interval(
    estimate: np.ndarray,
    bias: np.ndarray,
    slope: np.ndarray,
    floor: np.ndarray,
    null_skew: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The 95% interval: the indices S that `estimate` does not reject. See docs/method.md.

    Given S, the estimate has mean `S + bias` (from bins of one sample), variance
    `slope * S + floor`, and the skewness of a noncentral chi-squared, `null_skew` at S = 0.
    An index cannot be negative, so S within a noise scale of zero is rejected only by a large
    estimate, with the whole 5% on that side. This keeps the coverage at 95% for inert inputs too.
    """
    noise = np.sqrt(floor)

    def quantile(index: np.ndarray, z: float) -> np.ndarray:
        variance = np.maximum(slope * index + floor, 1e-150)
        skew = null_skew * noise * (floor + 1.5 * slope * index) / variance**1.5
        return index + np.sqrt(variance) * (z + skew * (z * z - 1) / 6)  # Cornish-Fisher

    def solve(z: float) -> np.ndarray:
        low = np.zeros_like(estimate)
        high = 2 * np.abs(estimate) + 16 * (slope + noise)
        for _ in range(26):
            middle = (low + high) / 2
            above = quantile(middle, z) > estimate - bias
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return low

    lower = np.maximum(np.minimum(solve(_ONE_SIDED), noise), solve(_TWO_SIDED))
    upper = np.minimum(np.maximum(solve(-_TWO_SIDED), noise), 1.0)
    return np.minimum(lower, estimate), np.maximum(upper, estimate)
