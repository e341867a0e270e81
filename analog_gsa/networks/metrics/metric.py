"""What is measured on a realization: a value per example, and its derivative. NumPy alone.

`raw` is `Outputs.joined`: all that the network returns, as (n, k), before its last softmax or
sigmoid, which `head` names.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from ...data.examples import Examples
from ...errors import InputError
from ..network import Head
from ..outputs import Outputs

Labels = np.ndarray | None


@dataclass(frozen=True, eq=False)
class Reading:
    """All that a metric keeps of some examples' outputs."""

    values: np.ndarray
    """The result of `Metric.values`."""
    counts: np.ndarray | None = None
    """How many terms each example has; None if that never differs."""

    @classmethod
    def joined(cls, parts: Sequence["Reading"], order: np.ndarray) -> "Reading":
        """Combine the readings of consecutive pieces, and put the examples into `order`."""
        if not parts[0].values.ndim:  # one number for all examples, which were one piece
            return parts[0]
        counts = [part.counts for part in parts if part.counts is not None]
        values = np.concatenate([part.values for part in parts])[order]
        return cls(values, np.concatenate(counts)[order] if counts else None)


class Metric(ABC):
    """A number that is measured on the outputs. `where` is its key in the experiment, for errors.

    A metric is a mean of terms, of which an example may have any number: one per token, say. An
    example's value is the sum of its terms, over the mean number of terms among the examples that
    `check` saw. So the mean value is the mean over all terms, and a random subset is unbiased.
    """

    per_example = True
    """Whether the metric is a mean over examples."""
    smoothed = False
    """Whether `slopes` belong to a smooth stand-in for `values`."""
    is_plain_mean = False
    """Whether the metric is a mean of outputs, in which the examples' changes can cancel."""
    better = 0
    """1 if higher is better, -1 if lower is."""
    needs_labels = True
    """Whether the data must have labels. If not, `labels_of` supplies what is needed."""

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

    def labels_of(self, examples: Examples) -> Labels:
        """What the other methods take as `labels` for these examples."""
        return examples.labels

    def settle(self, outputs: Outputs, few: Examples, studied: Examples) -> None:
        """Run `check` on the outputs of a `few` examples, and count the terms of all `studied`."""
        with few.naming_places():
            self.check(outputs, self.labels_of(few))
        if len(few) < len(studied):
            with studied.naming_places():
                self._recount(outputs.blank_for(studied), self.labels_of(studied))

    def remember(self, nominal: Reading) -> None:  # noqa: B027 (few metrics need it)
        """Take note of the reading on all studied examples without programming errors."""

    def own_labels(self, outputs: Outputs) -> Labels:
        """The labels under which `outputs` are right; None if the metric takes no labels."""
        return None

    def score(self, outputs: Outputs, labels: Labels) -> float:
        """Return the metric on examples that form a separate set, such as the held-out ones."""
        return self.score_of(self.read(outputs, labels))

    def read(self, outputs: Outputs, labels: Labels) -> Reading:
        values = self.values(outputs, labels)
        if not (np.isfinite(values).all() and np.isfinite(outputs.joined).all()):
            raise InputError(
                f"{self.where} is NaN or infinite on a realization. Check it and the model."
            )
        counted = self._counted(outputs, labels)
        if counted is None:
            return Reading(values)
        self._mean_terms = self._divisor(counted)  # which is new only if nothing was checked
        return Reading(values, np.count_nonzero(counted, axis=1))

    def score_of(self, reading: Reading) -> float:
        """Return the `score` that belongs to a reading."""
        mean = float(reading.values.mean(dtype=np.float64))
        if reading.counts is None:
            return mean
        assert self._mean_terms
        return mean * (self._mean_terms / self._terms_per_example(reading.counts))

    def estimates(self, reading: Reading, examples: Examples) -> np.ndarray:
        """Return a number per example, whose mean estimates the metric on all studied examples."""
        return reading.values

    def outer_slope(self, reading: Reading, examples: Examples) -> float:
        """The derivative of the mean of `estimates` with respect to that of `values`."""
        return 1.0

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

    def _recount(self, blank: Outputs, labels: Labels) -> None:
        """Count the terms of all studied examples, where `check` saw only a few."""
        counts = []
        for k in range(len(blank)):  # a term may be a logit, of which there are too many for more
            mask = None if blank.mask is None else blank.mask[k : k + 1]
            example = Outputs(blank.joined[k : k + 1], blank.shapes, mask)
            counted = self._counted(example, None if labels is None else labels[k : k + 1])
            if counted is None:
                return
            counts.append(np.count_nonzero(counted))
        self._mean_terms = self._terms_per_example(np.array(counts))

    def _terms_per_example(self, counted: np.ndarray) -> float:
        """Return the mean number of terms. `counted` has a row or a count per example."""
        if not counted.any():
            raise InputError(
                f"{self.where}: there is nothing to score on {len(counted):,} examples, as all "
                "their labels are ignored or padding. Give examples that have labels."
            )
        return int(counted.sum()) / len(counted)

    def _divisor(self, counted: np.ndarray) -> float:
        return self._mean_terms or counted.shape[1]

    def _per_example(self, terms: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """Each example's value, from its terms."""
        total = np.where(counted, terms.reshape(counted.shape), 0).sum(axis=1, dtype=np.float64)
        return total / self._divisor(counted)

    def _outputs(self, raw: np.ndarray) -> np.ndarray:
        """Apply the last softmax or sigmoid, to get what the model itself returns."""
        if self.head == "softmax":
            return softmax(raw, axis=1)
        return expit(raw) if self.head else raw

    def _back_through_head(self, raw: np.ndarray, by_output: np.ndarray) -> np.ndarray:
        """Turn a derivative with respect to the model's outputs into one with respect to `raw`."""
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
                "such as divergence, cosine or mean_output."
            )
        return labels
