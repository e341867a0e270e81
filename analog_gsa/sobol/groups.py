"""Closed and total Sobol' indices of groups of inputs, by Jansen's pick-freeze estimator.

A and B are independent samples, and C is A with one group taken from B. Then

    total = E[(f(A) - f(C))²] / 2V,    closed = 1 - E[(f(B) - f(C))²] / 2V.

2V is estimated as E[(f(A) - f(B))²] on the same samples. Its error then cancels where it can, so
a group that hardly matters gets a narrow interval about 0.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats


@dataclass(frozen=True)
class Estimates:
    """Per group (groups,): a value, and its 95% interval."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def squared_difference(first: np.ndarray, second: np.ndarray, population: int) -> float:
    """An unbiased estimate of the squared difference of two means over `population` images.

    `first` and `second` are the values (n,) of the same n of them, drawn without replacement.
    """
    differences = np.atleast_1d(np.subtract(first, second, dtype=float))
    n = len(differences)
    if not 1 < n < population:
        return differences.mean() ** 2
    return differences.mean() ** 2 - differences.var(ddof=1) / n * (1 - n / population)


def group_indices(a_b: np.ndarray, a_c: np.ndarray, b_c: np.ndarray) -> tuple[Estimates, Estimates]:
    """The closed and the total indices, from each sample's squared differences.

    `a_b` is (samples,), and `a_c` and `b_c` are (samples, groups).
    """
    return _ratio(a_b[:, None] - b_c, a_b), _ratio(a_c, a_b)


def _ratio(above: np.ndarray, below: np.ndarray) -> Estimates:
    """The ratio of two means, with the delta method's interval.

    Squares are skewed, and Student's interval would be too short on their long side. So its ends
    come from Hall's transformation (1992), which removes the skewness of a Studentized mean.
    """
    n = len(below)
    value = above.mean(axis=0) / below.mean()
    influence = (above - value * below[:, None]) / below.mean()
    deviation = influence.std(axis=0, ddof=1)
    skewness = (influence**3).mean(axis=0) / np.maximum(deviation, 1e-100) ** 3
    t = stats.t.ppf(0.975, n - 1) / np.sqrt(n)

    def end(quantile: float) -> np.ndarray:
        shifted = quantile - skewness / (6 * n)
        root = np.cbrt(1 + skewness * shifted)
        return value - deviation * 3 * shifted / (root**2 + root + 1)

    return Estimates(value, np.minimum(end(t), value), np.maximum(end(-t), value))
