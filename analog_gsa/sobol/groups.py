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


def squared_difference(first: np.ndarray, second: np.ndarray, population: float) -> np.ndarray:
    """An unbiased estimate of the squared difference of two means over `population` examples.

    `first` and `second` are the values (..., n) of the same n of them, drawn without replacement.
    """
    differences = np.atleast_1d(np.subtract(first, second, dtype=float))
    n, square = differences.shape[-1], differences.mean(axis=-1) ** 2
    if not 1 < n < population:
        return square
    return square - differences.var(axis=-1, ddof=1) / n * (1 - n / population)


def group_indices(a_b: np.ndarray, a_c: np.ndarray, b_c: np.ndarray) -> tuple[Estimates, Estimates]:
    """The closed and the total indices, from each sample's squared differences.

    `a_b` is (samples,), and `a_c` and `b_c` are (samples, groups).
    """
    return _ratio(a_b[:, None] - b_c, a_b), _ratio(a_c, a_b, of_squares=True)


def _ratio(above: np.ndarray, below: np.ndarray, *, of_squares: bool = False) -> Estimates:
    """The ratio of the means of `above` (samples, groups) and `below` (samples,).

    On a skewed output a few samples carry both means, and the delta method's interval is then too
    short. This one spans each of the intervals below; docs/studies.md has its measured coverage.
    """
    n = len(below)
    value = above.mean(axis=0) / below.mean()
    influence = _influence(above, below)
    deviation = influence.std(axis=0, ddof=1)
    standardized = influence / np.maximum(deviation, 1e-100)
    skewness, kurtosis = ((standardized**power).mean(axis=0) for power in (3, 4))
    # Heavy tails make the deviation itself uncertain, as fewer samples would (Satterthwaite).
    freedom = np.minimum(n - 1, 2 * n / np.maximum(kurtosis - 1, 1))
    t = stats.t.ppf(0.975, freedom) / np.sqrt(n)

    def halls_end(quantile: np.ndarray) -> np.ndarray:
        """Hall's transformation (1992) removes the skewness of a Studentized mean."""
        shifted = quantile - skewness / (6 * n)
        root = np.cbrt(1 + skewness * shifted)
        return value - deviation * 3 * shifted / (root**2 + root + 1)

    # A sample's skewness is too noisy to shorten either side, so Student's ends stay as well.
    reach = deviation * t
    low, high = np.minimum(halls_end(t), value - reach), np.maximum(halls_end(-t), value + reach)
    if of_squares:
        # A sample that misses the rare large squares has both a low mean and a low deviation. So
        # the upper end is also taken on a logarithmic scale, up to a factor of e.
        high = np.maximum(high, value * np.exp(reach / np.maximum(value, reach + 1e-300)))
    return Estimates(value, low, high)


def _influence(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Each sample's pull on the ratio, by the jackknife: (samples, groups)."""
    n = len(below)
    # Where one sample holds nearly all of the denominator, the rest may add up to 0 or less.
    others = np.maximum(below.sum() - below, below.mean())
    ratio = above.sum(axis=0) / below.sum()
    pulls = (n - 1) * (above - ratio * below[:, None]) / others[:, None]
    return pulls - pulls.mean(axis=0)
