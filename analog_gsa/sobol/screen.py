"""Which indices stand out from noise. Each rule takes one output's arrays, of shape (inputs,)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc
from scipy.stats import false_discovery_control

FEWEST_NEGATIVES = 30
"""With fewer negative estimates than this, their spread is uncertain by more than 13%."""

STRONG_SKEW = 2.0


@dataclass(frozen=True)
class Screen:
    """The outcome of `SobolResult.screen`.

    `retained` has the shape of the indices. The other figures are numbers for a one-dimensional
    `y`, and have one entry per output otherwise.
    """

    retained: np.ndarray
    """Boolean mask of the inputs kept."""
    threshold: Any
    """k times sigma. Where each input has its own test, the smallest index kept (NaN if none)."""
    retained_sum: Any
    expected_false: Any
    """How many of those kept are expected to be inert, at most."""
    sigma: Any
    """The noise scale of a zero index."""
    sigma_source: Any
    """"negative estimates", "theory" or "standard errors"."""
    retained_sums: dict[int, Any]
    """The sum that the k-sigma rule would keep, for k = 3, 4 and 5."""
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Null:
    """What each binned index would be if its input were inert: `unit * (chi2 - freedom)`.

    A bin of one sample has variance 0, so its term of the chi-squared counts twice.
    """

    freedom: np.ndarray
    singles: np.ndarray
    unit: float

    def scale(self, index: np.ndarray) -> tuple[float, str]:
        """The paper's sigma: the spread of the negative estimates, reflected about zero."""
        negative = index[index < 0]
        if len(negative) >= FEWEST_NEGATIVES:
            return float(np.sqrt(np.mean(negative**2))), "negative estimates"
        freedom = np.median(self.freedom[self.freedom > 0]) if self.freedom.any() else 0
        return float(self.unit * np.sqrt(2 * freedom)), "theory"

    def passing(self, threshold: float) -> float:
        """How many inputs would exceed `threshold` if all were inert."""
        if not self.freedom.any():
            return 0.0
        freedom, singles = self.freedom[self.freedom > 0], self.singles[self.freedom > 0]
        width = (freedom + 3 * singles) / (freedom + singles)  # Satterthwaite
        needed = freedom + threshold / self.unit
        return float(chdtrc((freedom + singles) / width, needed / width).sum())


def benjamini_hochberg(p_value: np.ndarray, rate: float) -> np.ndarray:
    return false_discovery_control(p_value) <= rate
