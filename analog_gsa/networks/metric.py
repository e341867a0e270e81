"""What is measured on a realization: a value per example, and its derivative. NumPy alone.

`raw` is `Outputs.joined`: all that the network returns, as (n, k), before its last softmax or
sigmoid, which `head` names.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit, softmax

from ..errors import InputError
from .network import Head
from .outputs import Outputs

Labels = np.ndarray | None


class Metric(ABC):
    """`where` is its key in the experiment, for errors.

    A metric is a mean of terms, of which an example may have any number: one per token, say. An
    example's value is the sum of its terms, over the mean number of terms among the examples that
    `check` saw. So the mean value is the mean over all terms, and a random subset is unbiased.
    """

    per_image = True
    """Whether the metric is a mean over examples."""
    smoothed = False
    """Whether `slopes` belong to a smooth stand-in for `values`."""
    is_plain_mean = False
    """Whether the metric is a mean of outputs, in which the examples' changes can cancel."""
    better = 0
    """1 if higher is better, -1 if lower is."""

    def __init__(self, where: str, head: Head) -> None:
        self.where, self.head = where, head
        self.notes: list[str] = []
        """How `check` read the outputs and the labels, wherever that is not obvious."""
        self._mean_terms: float | None = None

    @abstractmethod
    def check(self, outputs: Outputs, labels: Labels) -> None:
        """Settle how to read the studied examples' outputs and labels, or refuse them."""

    @abstractmethod
    def values(self, outputs: Outputs, labels: Labels) -> np.ndarray:
        """One value per example, for the studied examples or some of them."""

    @abstractmethod
    def slopes(self, outputs: Outputs, labels: Labels, temperature: float) -> np.ndarray:
        """The derivative (n, k) of each example's value with respect to `raw`."""

    def own_labels(self, outputs: Outputs) -> Labels:
        """The labels under which `outputs` are right; None if the metric takes no labels."""
        return None

    def finite_values(self, outputs: Outputs, labels: Labels) -> np.ndarray:
        """`values`, having checked them and the outputs."""
        values = self.values(outputs, labels)
        if not (np.isfinite(values).all() and np.isfinite(outputs.joined).all()):
            raise InputError(
                f"{self.where} is NaN or infinite on a realization. Check it and the model."
            )
        return values

    def score(self, outputs: Outputs, labels: Labels) -> float:
        """The metric on any examples as a set of their own, such as the held-out ones."""
        mean = float(self.finite_values(outputs, labels).mean(dtype=np.float64))
        counted = self._counted(outputs, labels)
        if counted is None:
            return mean
        return mean * (self._divisor(counted) / self._terms_per_example(counted))

    def probe_width(self, outputs: Outputs) -> int:
        """How many random signs `probe` takes per example."""
        return outputs.joined.shape[1]

    def probe(self, outputs: Outputs, signs: np.ndarray) -> np.ndarray:
        """A direction (n, k) whose covariance, over random `signs`, is the Hessian of a loss.

        The loss is half the squared change in the outputs that the metric reads; for a
        classification metric, it is cross-entropy. It needs no labels, and leaves out padding.
        """
        raw = outputs.joined
        return self._back_through_head(raw, signs.astype(raw.dtype))

    def _counted(self, outputs: Outputs, labels: Labels) -> np.ndarray | None:
        """Which terms count, (examples, terms); None if all always do."""
        return None

    def _terms_per_example(self, counted: np.ndarray) -> float:
        if not counted.any():
            raise InputError(
                f"{self.where}: there is nothing to score on {len(counted):,} examples, as all "
                "their labels are ignored or padding. Give examples that have labels."
            )
        return int(np.count_nonzero(counted)) / len(counted)

    def _divisor(self, counted: np.ndarray) -> float:
        return self._mean_terms or counted.shape[1]

    def _per_example(self, terms: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """Each example's value, from its terms."""
        total = np.where(counted, terms.reshape(counted.shape), 0).sum(axis=1, dtype=np.float64)
        return total / self._divisor(counted)

    def _outputs(self, raw: np.ndarray) -> np.ndarray:
        """What the model itself returns."""
        if self.head == "softmax":
            return softmax(raw, axis=1)
        return expit(raw) if self.head else raw

    def _back_through_head(self, raw: np.ndarray, by_output: np.ndarray) -> np.ndarray:
        """A derivative with respect to the model's outputs, as one with respect to `raw`."""
        if self.head is None:
            return by_output
        p = self._outputs(raw)
        if self.head == "sigmoid":
            return by_output * p * (1 - p)
        return p * (by_output - (by_output * p).sum(axis=1, keepdims=True))

    def _need(self, labels: Labels) -> np.ndarray:
        if labels is None:
            raise InputError(
                f"{self.where} needs labels. Give data.labels or data.labels_key, or use a metric "
                "such as mean_output."
            )
        return labels
