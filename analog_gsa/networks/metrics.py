"""What is measured on a realization: a value per image, and a version of it with a gradient."""

import runpy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit, logsumexp, softmax

from ..errors import InputError, suggest
from .backend import keras, tf


class Metric(ABC):
    """`raw` is the network's output (n, k), before its `head`."""

    per_image = True
    """Whether the metric is a mean over images."""
    differentiable = True
    smoothed = False
    """Whether `tensor` only approximates `values`."""
    better = 0
    """1 if higher is better, -1 if lower is."""
    columns = slice(None)
    """The outputs that the metric reads."""

    def __init__(self, where: str, head: str | None) -> None:
        self.where, self.head = where, head

    @abstractmethod
    def check(self, raw: np.ndarray, labels: np.ndarray | None) -> None:
        """Refuse outputs or labels that do not suit the metric."""

    @abstractmethod
    def values(self, raw: np.ndarray, labels: Any) -> np.ndarray:
        """One value per image."""

    @abstractmethod
    def tensor(self, raw: Any, labels: Any, temperature: float) -> Any:
        """One differentiable value per image."""

    def _outputs(self, raw: np.ndarray) -> np.ndarray:
        if self.head == "softmax":
            return softmax(raw, axis=1)
        return expit(raw) if self.head else raw

    def output_tensor(self, raw: Any) -> Any:
        return keras.activations.get(self.head)(raw)

    def _need(self, labels: np.ndarray | None) -> np.ndarray:
        if labels is None:
            raise InputError(
                f"{self.where} needs labels. Give data.labels or data.labels_key, or use a metric "
                "such as mean_output."
            )
        return labels.reshape(len(labels), -1)


class ClassMetric(Metric):
    """Labels are class numbers or one-hot rows. A single output is the logit of class 1."""

    _probabilities = _binary = False

    def check(self, raw: np.ndarray, labels: np.ndarray | None) -> None:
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
        sum_to_one = (raw >= 0).all() and np.allclose(raw.sum(axis=1), 1, atol=1e-4)
        self._probabilities = self.head is None and bool(sum_to_one)
        self._binary = raw.shape[1] == 1

    def _logits(self, raw: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All logits, and the true class's as a column."""
        logits = np.log(raw + 1e-30) if self._probabilities else raw
        if self._binary:
            logits = np.hstack([0 * logits, logits])
        given = labels.reshape(len(labels), -1)
        truth = given.argmax(axis=1)[:, None] if given.shape[1] > 1 else given.astype(np.intp)
        return logits, truth

    def logit_tensor(self, raw: Any) -> Any:
        logits = tf.math.log(raw + 1e-30) if self._probabilities else raw
        return tf.concat([0 * logits, logits], 1) if self._binary else logits

    def _logit_tensors(self, raw: Any, labels: Any) -> tuple[Any, Any]:
        """All logits, and a one-hot mask of the true class."""
        logits = self.logit_tensor(raw)
        one_hot = labels.shape.rank > 1 and labels.shape[-1] > 1
        truth = tf.argmax(labels, axis=-1) if one_hot else tf.cast(labels, tf.int64)
        return logits, tf.one_hot(tf.reshape(truth, [-1]), tf.shape(logits)[1])


class TopK(ClassMetric):
    """The share of images whose class is among the k best. Accuracy is k = 1."""

    smoothed, better = True, 1

    def __init__(self, where: str, head: str | None, k: int) -> None:
        super().__init__(where, head)
        self.k = k

    def check(self, raw: np.ndarray, labels: np.ndarray | None) -> None:
        super().check(raw, labels)
        if self.k >= max(raw.shape[1], 2):
            raise InputError(f"{self.where}: k must be below the {raw.shape[1]} classes.")

    def values(self, raw: np.ndarray, labels: Any) -> np.ndarray:
        logits, truth = self._logits(raw, labels)
        own = np.take_along_axis(logits, truth, axis=1)
        ahead = (logits > own) | ((logits == own) & (np.arange(logits.shape[1]) < truth))
        return ahead.sum(axis=1) < self.k

    def tensor(self, raw: Any, labels: Any, temperature: float) -> Any:
        logits, mask = self._logit_tensors(raw, labels)
        rival = tf.math.top_k(logits - 1e30 * mask, self.k).values[:, -1]
        return tf.sigmoid((tf.reduce_sum(logits * mask, axis=1) - rival) / temperature)


class CrossEntropy(ClassMetric):
    better = -1

    def values(self, raw: np.ndarray, labels: Any) -> np.ndarray:
        logits, truth = self._logits(raw, labels)
        return logsumexp(logits, axis=1) - np.take_along_axis(logits, truth, axis=1)[:, 0]

    def tensor(self, raw: Any, labels: Any, temperature: float) -> Any:
        logits, mask = self._logit_tensors(raw, labels)
        return tf.reduce_logsumexp(logits, axis=1) - tf.reduce_sum(logits * mask, axis=1)


class MeanOutput(Metric):
    """The mean of one output, or of all."""

    def __init__(self, where: str, head: str | None, output: int | None) -> None:
        super().__init__(where, head)
        self.columns = slice(None) if output is None else slice(output, output + 1)

    def check(self, raw: np.ndarray, labels: np.ndarray | None) -> None:
        if not raw[:, self.columns].size:
            raise InputError(f"{self.where}.output: choose from 0 to {raw.shape[1] - 1}.")

    def values(self, raw: np.ndarray, labels: Any) -> np.ndarray:
        return self._outputs(raw)[:, self.columns].mean(axis=1)

    def tensor(self, raw: Any, labels: Any, temperature: float) -> Any:
        return tf.reduce_mean(self.output_tensor(raw)[:, self.columns], axis=1)


class SquaredError(MeanOutput):
    """Of one output or all. Labels have a column per output, or one for the chosen output."""

    better = -1
    _truth = slice(None)

    def check(self, raw: np.ndarray, labels: np.ndarray | None) -> None:
        super().check(raw, labels)
        width = self._need(labels).shape[1]
        if width not in (raw.shape[1], raw[:, self.columns].shape[1]):
            raise InputError(
                f"{self.where}: the labels have {width} column(s) and the model has "
                f"{raw.shape[1]} outputs. Give a column for each, or choose one with 'output'."
            )
        self._truth = self.columns if width == raw.shape[1] else slice(None)

    def values(self, raw: np.ndarray, labels: Any) -> np.ndarray:
        truth = labels.reshape(len(raw), -1)[:, self._truth]
        return ((self._outputs(raw)[:, self.columns] - truth) ** 2).mean(axis=1)

    def tensor(self, raw: Any, labels: Any, temperature: float) -> Any:
        truth = tf.reshape(tf.cast(labels, tf.float32), (tf.shape(raw)[0], -1))[:, self._truth]
        return tf.reduce_mean((self.output_tensor(raw)[:, self.columns] - truth) ** 2, axis=1)


class UserFunction(Metric):
    """`function(outputs, labels)` from a Python file; it returns a number, or one per image."""

    def __init__(self, where: str, head: str | None, function: str, differentiable: bool) -> None:
        super().__init__(f"{where}.function", head)
        self.differentiable, self._name = differentiable, function
        path, _, name = function.rpartition(":")
        defined = self._guarded(runpy.run_path, path)
        if not callable(defined.get(name)):
            hint = suggest(name, [key for key, value in defined.items() if callable(value)])
            raise InputError(f"{self.where}: {path} defines no function '{name}'. {hint}")
        self._function = defined[name]

    def _guarded(self, function: Callable[..., Any], *args: Any) -> Any:
        try:
            return function(*args)
        except Exception as error:  # the user's own code
            raise InputError(
                f"{self.where}: {self._name} raised {type(error).__name__}: {error}"
            ) from error

    def check(self, raw: np.ndarray, labels: np.ndarray | None) -> None:
        shape = self.values(raw, labels).shape
        if shape not in ((), (len(raw),)):
            raise InputError(
                f"{self.where}: {self._name} returned shape {shape}. Return one number, or one "
                "per image."
            )
        self.per_image = bool(shape)

    def values(self, raw: np.ndarray, labels: Any) -> np.ndarray:
        outputs = self._outputs(raw).astype(np.float32)
        return self._guarded(lambda: np.asarray(self._function(outputs, labels), np.float64))

    def tensor(self, raw: Any, labels: Any, temperature: float) -> Any:
        return self._guarded(self._function, self.output_tensor(raw), labels)
