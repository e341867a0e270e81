"""Reading one output of a network, and its labels, as decisions between classes.

A plain classifier makes one decision per example. A tagger makes one per token, and a segmenter
one per pixel. An output without a class axis makes a yes-or-no decision with each of its numbers,
as for tags or a binary mask. All of them become logits of shape (decisions, classes), in which an
example's decisions follow one another, so that a metric is written once for all.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...data.examples import IGNORED_LABEL, BadExample
from ...errors import InputError
from ..network import Head
from ..outputs import Outputs

ClassAxis = Literal["first", "last", "none"]

_TINY = 1e-30  # keeps the logarithm of a probability finite
_SUM_TOLERANCE = 0.02
"""Soft labels are often rounded, so their sum need only be this close to 1."""


@dataclass(frozen=True, eq=False)
class Truth:
    """What the labels say of each decision."""

    classes: np.ndarray
    """The true or likeliest class, (decisions,). It is 0 where the decision does not count."""
    shares: np.ndarray | None
    """Each class's probability (decisions, classes), unless the labels are class numbers."""
    counted: np.ndarray
    """Whether it is neither padding nor ignored, (examples, decisions per example)."""


@dataclass(frozen=True)
class Decisions:
    """Where the decisions lie. Axes are those of one example, and may have any length."""

    where: str
    """The metric's place in the experiment, for errors."""
    output: str
    class_axis: int | None
    """The axis of the classes, or None if each number is the logit of a yes."""
    token_axis: int | None = None
    """The axis that `Outputs.mask` runs along, if any does."""
    probabilities: bool = False
    """Whether the output holds probabilities in place of logits."""
    next_token: bool = False
    """Whether each position predicts the next one's token, so that the last decides nothing."""

    def classes(self, outputs: Outputs) -> int:
        return 2 if self.class_axis is None else outputs.shapes[self.output][self.class_axis]

    def shape(self, outputs: Outputs) -> tuple[int, ...]:
        """Return the shape in which one example's decisions are arranged."""
        return without_axis(outputs.shapes[self.output], self.class_axis)

    def logits(self, outputs: Outputs) -> np.ndarray:
        """Return the logits (decisions, classes)."""
        rows = self._rows(outputs[self.output])
        if self.class_axis is not None:
            return np.log(rows + _TINY) if self.probabilities else rows
        if self.probabilities:
            return np.log(np.hstack([1 - rows, rows]) + _TINY)
        return np.hstack([0 * rows, rows])

    def back(self, outputs: Outputs, by_logit: np.ndarray) -> np.ndarray:
        """Turn a derivative with respect to `logits` into one with respect to `outputs.joined`."""
        array = outputs[self.output]
        if self.class_axis is None and self.probabilities:
            p = array.ravel()
            by_output = by_logit[:, 1] / (p + _TINY) - by_logit[:, 0] / (1 - p + _TINY)
        elif self.class_axis is None:
            by_output = by_logit[:, 1]
        else:
            by_row = by_logit / (self._rows(array) + _TINY) if self.probabilities else by_logit
            classes_last = by_row.reshape(len(outputs), *self.shape(outputs), -1)
            by_output = np.moveaxis(classes_last, -1, 1 + self.class_axis)
        if len(outputs.shapes) == 1:
            return by_output.reshape(outputs.joined.shape)
        by_joined = np.zeros(outputs.joined.shape, by_output.dtype)
        by_joined[:, outputs.span(self.output)] = by_output.reshape(len(outputs), -1)
        return by_joined

    def real(self, outputs: Outputs) -> np.ndarray:
        """Which decisions are not padding, (examples, decisions per example)."""
        shape = outputs.shapes[self.output]
        real = outputs.real(self.output, self.token_axis)
        if self.class_axis is not None:
            real = real[(slice(None),) * (1 + self.class_axis) + (0,)]
        real = real.reshape(len(outputs), math.prod(without_axis(shape, self.class_axis)))
        return real & np.pad(real[:, 1:], [(0, 0), (0, 1)]) if self.next_token else real

    def truth(self, outputs: Outputs, labels: np.ndarray) -> Truth:
        """Read labels, of which there is one per decision, or one per decision and class."""
        real, classes = self.real(outputs), self.classes(outputs)
        if labels.size == real.size:
            given = labels.reshape(-1, 1)
        elif self.class_axis is None:  # a row for no and yes, of which the second says it all
            given = labels.reshape(-1, 2)[:, 1:]
        else:
            given = self._rows(labels.reshape(outputs[self.output].shape))
        if given.dtype.kind in "bu":
            given = given.astype(np.int64)
        counted = real & (given != IGNORED_LABEL).all(axis=1).reshape(real.shape)
        given = np.where(counted.reshape(-1, 1), given, 0)
        if self.class_axis is not None and given.shape[1] == 1:
            bad = (given < 0) | (given >= classes) | (given % 1 != 0)
            self._refuse(bad, given, len(outputs), f"class numbers from 0 to {classes - 1}")
            return Truth(given[:, 0].astype(np.intp), None, counted)
        self._refuse((given < 0) | (given > 1), given, len(outputs), "between 0 and 1")
        shares = np.hstack([1 - given, given]) if self.class_axis is None else given
        return Truth(shares.argmax(axis=1), shares, counted)

    def describe(self, outputs: Outputs) -> str:
        """Say how the output is read, in words that can follow "scores"."""
        count = math.prod(self.shape(outputs))
        kind = "probabilities" if self.probabilities else "logits"
        padding = "" if self.token_axis is None else ", without the padding"
        if self.class_axis is None:
            return f"each of its {count:,} {kind} as a yes or no{padding}"
        classes = f"{kind} of {self.classes(outputs):,} classes"
        if self.next_token:
            return f"it as {classes} for the next token{padding}"
        if count == 1:
            return f"it as {classes}"
        return f"it as {classes} along axis {self.class_axis + 1} of a batch{padding}"

    def _rows(self, array: np.ndarray) -> np.ndarray:
        if self.class_axis is None:
            return array.reshape(-1, 1)
        classes_last = np.moveaxis(array, 1 + self.class_axis, -1)
        return classes_last.reshape(-1, classes_last.shape[-1])

    def _refuse(self, bad: np.ndarray, given: np.ndarray, examples: int, wanted: str) -> None:
        if bad.any():
            first = bad.argmax()
            raise BadExample(
                f"{self.where}: {bad.sum():,} labels are not {wanted}; the first is "
                f"{given.flat[first]}, of example ",
                int(first // (given.size // examples)),
                f". Mend them, or give {IGNORED_LABEL} where a label should not count.",
            )


def without_axis(shape: tuple[int, ...], axis: int | None) -> tuple[int, ...]:
    return tuple(length for other, length in enumerate(shape) if other != axis)


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


class DecisionFinder:
    """Tells where an output's decisions lie: from the labels, or else from the output alone."""

    def __init__(self, where: str, head: Head, outputs: Outputs, output: str) -> None:
        self._where, self._head, self._outputs, self._output = where, head, outputs, output
        self._array, self._shape = outputs[output], outputs.shapes[output]
        long_axes = [axis for axis, length in enumerate(self._shape) if length > 1]
        self._ends = list(dict.fromkeys(long_axes[:1] + long_axes[-1:]))
        """The axes that may hold the classes."""

    def find(self, labels: np.ndarray | None, chosen: ClassAxis | None) -> Decisions:
        allowed: list[int | None] = [*self._ends, None]
        if chosen == "none" or not self._ends:
            allowed = [None]
        elif chosen:
            allowed = [self._ends[0 if chosen == "first" else -1]]
        if labels is not None:
            axis = self._axis_for(labels, allowed)
        else:
            axis = allowed[0] if len(allowed) == 1 else self._axis_without_labels()
        token_axis = self._token_axis(axis, labels)
        if axis is None and self._head == "softmax":
            raise self._error(
                "comes from a softmax, which chooses one class, but is to be scored as separate "
                "tags. Give class numbers or rows that sum to 1, or end the model in a sigmoid."
            )
        return Decisions(self._where, self._output, axis, token_axis, self._are_probabilities(axis))

    def _axis_for(self, labels: np.ndarray, allowed: list[int | None]) -> int | None:
        given, shape = _squeezed(labels.shape[1:]), _squeezed(self._shape)
        axes = [axis for axis in allowed if axis is not None]
        if not shape and given == (2,) and _sums_to_one(labels.reshape(-1, 2), 1):
            return None
        one_is_flat = min(len(given), len(shape)) == 1 and math.prod(given) == math.prod(shape)
        if given == shape or one_is_flat:
            rows = labels.reshape(self._array.shape)
            fitting = [axis for axis in axes if _sums_to_one(self._real(rows, axis), 1 + axis)]
            if not fitting and None in allowed:
                return None
            if not fitting:
                raise self._error(
                    "has labels of its own shape, which do not sum to 1 along its class axis. "
                    "Mend them, or set 'class_axis: none' if they are tags."
                )
        else:
            fitting = [a for a in axes if _squeezed(without_axis(self._shape, a)) == given]
        if len(fitting) > 1:
            raise self._unknown_axis()
        if fitting:
            return fitting[0]
        if not given and len(shape) > 1:
            raise self._error(
                "has many positions, and the labels have one class per example. Let the model "
                "return the position that decides, such as logits[:, -1], or give a label per "
                f"position, with {IGNORED_LABEL} at those that do not count."
            )
        several = len(self._outputs.shapes) > 1
        raise self._error(
            f"does not suit labels of shape {labels.shape[1:]}. Give class numbers, which lack "
            "its class axis, or one-hot rows, probabilities or tags of its own shape."
            + several
            * f" Or choose with 'output' among {self._outputs.listing()}."
        )

    def _axis_without_labels(self) -> int | None:
        is_one_channel_image = len(self._shape) > 2 and 1 in (self._shape[0], self._shape[-1])
        if self._head == "sigmoid" or (len(self._ends) > 1 and is_one_channel_image):
            return None
        if len(self._ends) == 1:
            is_one_per_token = len(self._shape) > 1 and self._is_as_long_as_mask(self._ends[0])
            return None if is_one_per_token else self._ends[0]
        by_sum = [axis for axis in self._ends if self._are_probabilities(axis)]
        by_mask = [axis for axis in self._ends if not self._is_as_long_as_mask(axis)]
        for fitting in (by_sum, by_mask):
            if len(fitting) == 1:
                return fitting[0]
        if self._output == "logits" and len(self._shape) == 2 and self._shape[0] != self._shape[1]:
            return 1  # as every language model has them
        raise self._unknown_axis()

    def _is_as_long_as_mask(self, axis: int) -> bool:
        mask = self._outputs.mask
        return mask is not None and self._shape[axis] == mask.shape[1]

    def _token_axis(self, class_axis: int | None, labels: np.ndarray | None) -> int | None:
        if class_axis is None and len(self._shape) == 1:
            return 0 if self._outputs.is_sequence(self._output, labels) else None
        others = [axis for axis in range(len(self._shape)) if axis != class_axis]
        return next(filter(self._is_as_long_as_mask, others), None)

    def _real(self, array: np.ndarray, class_axis: int) -> np.ndarray:
        """Return `array` with its padding marked as ignored labels."""
        real = self._outputs.real(self._output, self._token_axis(class_axis, None))
        return np.where(real, array, np.int8(IGNORED_LABEL))

    def _are_probabilities(self, class_axis: int | None) -> bool:
        array = self._array
        if self._head is not None or array.min() < 0:
            return False
        if class_axis is not None:
            return bool(np.allclose(array.sum(axis=1 + class_axis), 1, atol=1e-4))
        # A sigmoid at the end of a model that returns one number is always found as its head.
        return self._outputs.joined.shape[1] > 1 and bool(array.max() <= 1)

    def _unknown_axis(self) -> InputError:
        return self._error(
            "may have its classes along the first axis or the last. Give this metric "
            "'class_axis: first' or 'class_axis: last', or 'class_axis: none' for tags or masks."
        )

    def _error(self, problem: str) -> InputError:
        output = self._outputs.describe(self._output)
        return InputError(f"{self._where}: the model's output {output} {problem}")


def _sums_to_one(labels: np.ndarray, axis: int) -> bool:
    """Whether all rows along `axis` that count are one-hot, or are probabilities of classes."""
    counted = (labels != IGNORED_LABEL).all(axis=axis)
    sums = labels.sum(axis=axis, dtype=np.float64)[counted]
    return bool(counted.any() and (np.abs(sums - 1) <= _SUM_TOLERANCE).all())
