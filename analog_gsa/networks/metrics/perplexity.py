"""Perplexity: the exponential of the mean cross-entropy over all tokens that have a label."""

import numpy as np

from ...data.examples import Examples
from ...errors import InputError
from .metric import Reading
from .standard import CrossEntropy

_LARGEST_LOSS = 300.0
"""Beyond this, the square of the perplexity is no float."""


class Perplexity(CrossEntropy):
    """The perplexity. Its `values` and `slopes` are those of the cross-entropy, a plain mean.

    Sentences differ far more from each other than chips do. So a subset estimates only the change
    in the loss from the chip without errors, whose loss on all studied examples is known.
    """

    _nominal: np.ndarray | None = None

    def remember(self, nominal: Reading) -> None:
        self._nominal = nominal.values.astype(float)

    def score_of(self, reading: Reading) -> float:
        return self._exponential(super().score_of(reading))

    def estimates(self, reading: Reading, examples: Examples) -> np.ndarray:
        """Linearize the exponential, so that the values' spread gives the estimate's error."""
        changes, known, correction = reading.values.astype(float), 0.0, 0.0
        nominal, numbers = self._nominal, examples.numbers
        if nominal is not None and numbers is not None and numbers.max() < len(nominal):
            changes, known, n = changes - nominal[numbers], nominal.mean(), len(numbers)
            # The exponential of a normal estimate is too large by exp(its variance / 2).
            correction = changes.var(ddof=1) / n * (1 - n / len(nominal)) / 2 if n > 1 else 0.0
        perplexity = self._exponential(known + changes.mean() - correction)
        return perplexity * (1 + changes - changes.mean())

    def outer_slope(self, reading: Reading, examples: Examples) -> float:
        return float(self.estimates(reading, examples).mean())

    def _exponential(self, loss: float) -> float:
        if loss > _LARGEST_LOSS:
            raise InputError(
                f"{self.where}: the loss is {loss:,.0f} on a realization, and its exponential is "
                "too large to compute with. Use cross_entropy."
            )
        return float(np.exp(loss))
