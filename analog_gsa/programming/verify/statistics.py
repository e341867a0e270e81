"""Statistics of a metric over realizations, with 95% intervals."""

import numpy as np
from scipy import stats

from ...results.verification import Interval, Spread

USUAL_LEVEL = 0.95
_RESAMPLES = 2000


def _resampled(values: np.ndarray) -> np.ndarray:
    """The same rows for every call, so that comparisons stay paired."""
    return values[np.random.default_rng(0).integers(len(values), size=(_RESAMPLES, len(values)))]


def _middle(values: np.ndarray) -> Interval:
    low, high = np.percentile(values, [2.5, 97.5])
    return low, high


def mean_interval(values: np.ndarray, level: float = USUAL_LEVEL) -> Interval:
    """Return Student's interval for the mean of `values`."""
    t = stats.t.ppf((1 + level) / 2, len(values) - 1)
    half = t * values.std(ddof=1) / np.sqrt(len(values))
    return values.mean() - half, values.mean() + half


def spread(values: np.ndarray, level: float = USUAL_LEVEL) -> Spread:
    """Mean, standard deviation and 5th percentile of `values` (realizations,)."""
    n, mean, std = len(values), values.mean(), values.std(ddof=1)
    upper = (1 + level) / 2
    t = stats.t.ppf(upper, n - 1)
    # Bonett's interval, which allows for kurtosis; the bootstrap's is too short for small n.
    kurtosis = np.mean((values - mean) ** 4) / max(values.var() ** 2, 1e-300)
    ratio = np.exp(t * np.sqrt(max(kurtosis - (n - 3) / n, 0) / (n - 1)) / 2)
    # Order statistics bracket a percentile. With under 72 values none lies surely below the
    # fifth, so the lower end falls back on a normal tail.
    ordered = np.sort(values)
    low, high = map(int, stats.binom.interval(level, n, 0.05))
    normal_tail = mean - std * stats.nct.ppf(upper, n - 1, 1.645 * np.sqrt(n)) / np.sqrt(n)
    return Spread(
        mean=mean,
        mean_interval=mean_interval(values, level),
        std=std,
        std_interval=(std / ratio, std * ratio),
        p5=float(np.percentile(values, 5)),
        p5_interval=(ordered[low - 1] if low else min(ordered[0], normal_tail), ordered[high]),
    )


def variance_fall(values: np.ndarray, baseline: np.ndarray) -> tuple[float, Interval]:
    """The share of the baseline's variance that is gone, on the same realizations."""

    def fall(after: np.ndarray, before: np.ndarray) -> np.ndarray:
        was = before.var(axis=-1)
        return (was - after.var(axis=-1)) / np.where(was > 0, was, np.inf)

    return float(fall(values, baseline)), _middle(fall(_resampled(values), _resampled(baseline)))


def wins(values: np.ndarray, rival: np.ndarray, better: int) -> list[str]:
    """The statistics on which `values` is better than `rival` beyond their paired 95% interval."""
    ours, theirs = _resampled(values), _resampled(rival)
    gains = {
        "mean": better * (ours.mean(axis=1) - theirs.mean(axis=1)),
        "std": theirs.std(axis=1) - ours.std(axis=1),
    }
    return [name for name, gain in gains.items() if _middle(gain)[0] > 0]
