"""95% confidence intervals for binned indices. See docs/method.md."""

import numpy as np

_ONE_SIDED, _TWO_SIDED = 1.6448536, 1.9599640


def confidence_interval(
    estimate: np.ndarray,
    bias: np.ndarray,
    slope: np.ndarray,
    floor: np.ndarray,
    null_skew: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The indices S that `estimate` does not reject.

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
