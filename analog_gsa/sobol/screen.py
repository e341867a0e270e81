"""Which indices stand out from noise. Each rule takes one output's arrays, of shape (inputs,)."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.special import chdtrc

FEWEST_NEGATIVES = 30
"""With fewer negative estimates than this, their spread is uncertain by more than 13%."""

STRONG_SKEW = 2.0
_AT_A_TIME = 2**16

PerOutput: TypeAlias = Any
"""One value if `y` is one-dimensional, and else an array with one for each output.

No static type says that, and a union would make every caller narrow it.
"""


@dataclass(frozen=True)
class Screen:
    """The outcome of `SobolResult.screen`.

    `retained` has the shape of the indices. The other figures are numbers for a one-dimensional
    `y`, and have one entry per output otherwise.
    """

    retained: np.ndarray
    """Boolean mask of the inputs kept."""
    threshold: PerOutput
    """k times sigma. Where each input has its own test, the smallest index kept (NaN if none)."""
    retained_sum: PerOutput
    expected_false: PerOutput
    """How many of those kept are expected to be inert, at most."""
    sigma: PerOutput
    """The noise scale of a zero index."""
    sigma_source: PerOutput
    """"negative estimates", "theory" or "standard errors"."""
    retained_sums: dict[int, PerOutput]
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
    """Which inputs pass at this false discovery rate.

    This is SciPy's `false_discovery_control(p_value) <= rate`, without its sorted copies of all
    the p-values, which would set the peak of a large study's memory.
    """
    candidates = p_value[p_value <= rate]
    candidates.sort()
    largest_passing = -1.0
    for start in range(0, len(candidates), _AT_A_TIME):
        part = candidates[start : start + _AT_A_TIME]
        adjusted = len(p_value) / np.arange(start + 1, start + 1 + len(part)) * part
        largest_passing = part.max(where=adjusted <= rate, initial=largest_passing)
    return p_value <= largest_passing
