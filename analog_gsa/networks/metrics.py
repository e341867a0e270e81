"""What is measured on a realization: a value per image, and its derivative. NumPy alone.

`raw` is the network's output (n, k), before its last softmax or sigmoid, which `head` names.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit, logsumexp, softmax

from ..errors import InputError
from .network import Head
from .outputs import Outputs

Labels = np.ndarray | None

_TINY = 1e-30  # keeps the logarithm of a probability finite


class Metric(ABC):
    """`where` is its key in the experiment, for errors."""

    per_image = True
    """Whether the metric is a mean over images."""
    smoothed = False
    """Whether `slopes` belong to a smooth stand-in for `values`."""
    is_plain_mean = False
    """Whether the metric is a mean of outputs, in which the images' changes can cancel."""
    better = 0
    """1 if higher is better, -1 if lower is."""
    columns = slice(None)
    """The outputs that the metric reads."""

    def __init__(self, where: str, head: Head) -> None:
        self.where, self.head = where, head

    @abstractmethod
    def check(self, outputs: Outputs, labels: Labels) -> None:
        """Refuse outputs or labels that do not suit the metric."""

    @abstractmethod
    def values(self, outputs: Outputs, labels: Labels) -> np.ndarray:
        """One value per image."""

    @abstractmethod
    def slopes(self, outputs: Outputs, labels: Labels, temperature: float) -> np.ndarray:
        """The derivative (n, k) of each image's value with respect to `raw`."""

    def own_labels(self, outputs: Outputs) -> Labels:
        """The labels under which `outputs` are right; None if the metric takes no labels."""
        return None

    def finite_values(self, outputs: Outputs, labels: Labels) -> np.ndarray:
        """`values`, having checked them and the outputs."""
        raw = outputs.joined
        values = self.values(outputs, labels)
        if not (np.isfinite(values).all() and np.isfinite(raw).all()):
            raise InputError(
                f"{self.where} is NaN or infinite on a realization. Check it and the model."
            )
        return values

    def probe_width(self, outputs: Outputs) -> int:
        """How many random signs `probe` takes per image."""
        raw = outputs.joined
        return raw[:, self.columns].shape[1]

    def probe(self, outputs: Outputs, signs: np.ndarray) -> np.ndarray:
        """A direction (n, k) whose covariance, over random `signs`, is the Hessian of a loss.

        The loss is half the squared change in the outputs that the metric reads; for a
        classification metric, it is cross-entropy.
        """
        raw = outputs.joined
        by_output = np.zeros_like(raw)
        by_output[:, self.columns] = signs
        return self._back_through_head(raw, by_output)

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
        """The labels, a row per image."""
        if labels is None:
            raise InputError(
                f"{self.where} needs labels. Give data.labels or data.labels_key, or use a metric "
                "such as mean_output."
            )
        return labels.reshape(len(labels), -1)


class ClassMetric(Metric):
    """Labels are class numbers or one-hot rows. A single output is the logit of class 1."""

    _probabilities = _binary = False

    def check(self, outputs: Outputs, labels: Labels) -> None:
        raw = outputs.joined
        given, classes = self._need(labels), max(raw.shape[1], 2)
        if given.shape[1] not in (1, classes):
            raise InputError(
                f"{self.where}: the labels have {given.shape[1]} columns and the model has "
                f"{classes} classes. Give class numbers or one-hot rows."
            )
        bad = ~np.isin(given[:, 0], np.arange(classes))
        if given.shape[1] == 1 and bad.any():
            raise InputError(
                f"{self.where}: {bad.sum():,} labels are not class numbers from 0 to "
                f"{classes - 1}; the first is {given[bad.argmax(), 0]}, of image {bad.argmax()}."
            )
        self._binary = raw.shape[1] == 1
        sum_to_one = (raw >= 0).all() and np.allclose(raw.sum(axis=1), 1, atol=1e-4)
        self._probabilities = self.head is None and bool(sum_to_one)

    def probe_width(self, outputs: Outputs) -> int:
        raw = outputs.joined
        return max(raw.shape[1], 2)

    def probe(self, outputs: Outputs, signs: np.ndarray) -> np.ndarray:
        raw = outputs.joined
        p = softmax(self._logits(raw), axis=1)
        scaled = signs * np.sqrt(p)
        return self._back_from_logits(raw, scaled - p * scaled.sum(axis=1, keepdims=True))

    def own_labels(self, outputs: Outputs) -> Labels:
        raw = outputs.joined
        return raw.argmax(axis=1) if raw.shape[1] > 1 else (raw[:, 0] > 0).astype(int)

    def _logits(self, raw: np.ndarray) -> np.ndarray:
        """(n, classes)."""
        logits = np.log(raw + _TINY) if self._probabilities else raw
        return np.hstack([0 * logits, logits]) if self._binary else logits

    def _back_from_logits(self, raw: np.ndarray, by_logit: np.ndarray) -> np.ndarray:
        by_logit = by_logit[:, 1:] if self._binary else by_logit
        return by_logit / (raw + _TINY) if self._probabilities else by_logit

    def _classes(self, labels: Labels) -> np.ndarray:
        """Each image's true class, (n,)."""
        given = self._need(labels)
        return given.argmax(axis=1) if given.shape[1] > 1 else given[:, 0].astype(np.intp)


class TopK(ClassMetric):
    """The share of images whose class is among the k best. Accuracy is k = 1."""

    smoothed, better = True, 1

    def __init__(self, where: str, head: Head, k: int) -> None:
        super().__init__(where, head)
        self.k = k

    def check(self, outputs: Outputs, labels: Labels) -> None:
        raw = outputs.joined
        super().check(outputs, labels)
        if self.k >= max(raw.shape[1], 2):
            raise InputError(f"{self.where}: k must be below the {raw.shape[1]} classes.")

    def values(self, outputs: Outputs, labels: Labels) -> np.ndarray:
        raw = outputs.joined
        logits, truth = self._logits(raw), self._classes(labels)[:, None]
        own = np.take_along_axis(logits, truth, axis=1)
        ahead = (logits > own) | ((logits == own) & (np.arange(logits.shape[1]) < truth))
        return ahead.sum(axis=1) < self.k

    def slopes(self, outputs: Outputs, labels: Labels, temperature: float) -> np.ndarray:
        """Of `sigmoid(margin / temperature)`, the margin being over the k-th best other class."""
        raw = outputs.joined
        logits, truth, image = self._logits(raw), self._classes(labels), np.arange(len(raw))
        others = logits.copy()
        others[image, truth] = -np.inf
        rival = np.argsort(-others, axis=1, kind="stable")[:, self.k - 1]
        margin = (logits[image, truth] - logits[image, rival]) / temperature
        steepness = expit(margin) * expit(-margin) / temperature
        by_logit = np.zeros_like(logits)
        by_logit[image, truth], by_logit[image, rival] = steepness, -steepness
        return self._back_from_logits(raw, by_logit)


class CrossEntropy(ClassMetric):
    better = -1

    def values(self, outputs: Outputs, labels: Labels) -> np.ndarray:
        raw = outputs.joined
        logits = self._logits(raw)
        return logsumexp(logits, axis=1) - logits[np.arange(len(raw)), self._classes(labels)]

    def slopes(self, outputs: Outputs, labels: Labels, temperature: float) -> np.ndarray:
        raw = outputs.joined
        by_logit = softmax(self._logits(raw), axis=1)
        by_logit[np.arange(len(raw)), self._classes(labels)] -= 1
        return self._back_from_logits(raw, by_logit)


class MeanOutput(Metric):
    """The mean of one output, or of all."""

    is_plain_mean = True

    def __init__(self, where: str, head: Head, output: int | None) -> None:
        super().__init__(where, head)
        self.columns = slice(None) if output is None else slice(output, output + 1)

    def check(self, outputs: Outputs, labels: Labels) -> None:
        raw = outputs.joined
        if not raw[:, self.columns].size:
            raise InputError(f"{self.where}.output: choose from 0 to {raw.shape[1] - 1}.")

    def values(self, outputs: Outputs, labels: Labels) -> np.ndarray:
        raw = outputs.joined
        return self._outputs(raw)[:, self.columns].mean(axis=1)

    def slopes(self, outputs: Outputs, labels: Labels, temperature: float) -> np.ndarray:
        raw = outputs.joined
        return self._slopes_of_mean(raw, 1.0)

    def _slopes_of_mean(self, raw: np.ndarray, by_term: np.ndarray | float) -> np.ndarray:
        """For a mean of one term per output that is read, given each term's derivative."""
        by_output = np.zeros_like(raw)
        by_output[:, self.columns] = by_term / raw[:, self.columns].shape[1]
        return self._back_through_head(raw, by_output)


class SquaredError(MeanOutput):
    """Of one output or all. Labels have a column per output, or one for the chosen output."""

    is_plain_mean, better = False, -1
    _truth = slice(None)

    def check(self, outputs: Outputs, labels: Labels) -> None:
        raw = outputs.joined
        super().check(outputs, labels)
        width = self._need(labels).shape[1]
        if width not in (raw.shape[1], raw[:, self.columns].shape[1]):
            raise InputError(
                f"{self.where}: the labels have {width} column(s) and the model has "
                f"{raw.shape[1]} outputs. Give a column for each, or choose one with 'output'."
            )
        self._truth = self.columns if width == raw.shape[1] else slice(None)

    def values(self, outputs: Outputs, labels: Labels) -> np.ndarray:
        raw = outputs.joined
        return (self._errors(raw, labels) ** 2).mean(axis=1)

    def slopes(self, outputs: Outputs, labels: Labels, temperature: float) -> np.ndarray:
        raw = outputs.joined
        return self._slopes_of_mean(raw, 2 * self._errors(raw, labels))

    def own_labels(self, outputs: Outputs) -> Labels:
        return self._outputs(outputs.joined)

    def _errors(self, raw: np.ndarray, labels: Labels) -> np.ndarray:
        return self._outputs(raw)[:, self.columns] - self._need(labels)[:, self._truth]
