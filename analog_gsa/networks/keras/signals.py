"""A network's signals, computed by TensorFlow."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...data.examples import Examples
from ..network import Directions
from ..outputs import Outputs
from ..signals import LayerSignals, NoSignals, Signals
from .backend import tf
from .compiled import Copies, Differentiated, Traced
from .linear import Linear, kernels_in
from .outputs import named
from .survey import ModelSurvey

_SAME = 1e-2
"""Signals in a batch and alone differ by rounding. Another example's differ by their own size."""


class _Recorded:
    """A compiled pass that keeps what enters and leaves every call of an analog layer."""

    def __init__(
        self, survey: ModelSurvey, analog: list[Linear], back: bool, specs: list[tf.TensorSpec]
    ) -> None:
        self._survey, self._analog = survey, analog
        self._calls: list[Linear] = []
        self._passes = Differentiated(self._trace, specs, back=back)

    def _trace(self, weights: tf.Tensor, *inputs: tf.Tensor) -> Traced:
        kernels = kernels_in(weights, self._analog)
        given, made = [], []

        def multiply(linear: Linear, x: tf.Tensor) -> tf.Tensor:
            y = linear.multiply(x, kernels.get(linear, linear.kernel))
            if linear in kernels:
                self._calls.append(linear)
                given.append(x)
                made.append(y)
            return y

        outputs = self._survey.run(inputs, multiply, unrolled=True)
        for linear, y in zip(self._calls, made, strict=True):
            if y.graph is not weights.graph:
                raise NoSignals(
                    f"network.model: layer '{linear.name}' runs inside a loop or a branch of "
                    "TensorFlow's own, which hides its inputs and outputs. Write that with "
                    "Python's `for` or `if`, or list the layer under network.digital."
                )
        return Traced(outputs, made, [*given, *map(tf.shape, made)])

    def __call__(
        self, weights: np.ndarray, examples: Examples, directions: Directions | None
    ) -> Signals | None:
        """Return the signals, taking each call's products to be in the order of the examples.

        It returns None if they cannot be divided so.
        """
        count, calls = len(examples), len(self._calls)
        parts, shown, back = self._passes([weights, *examples.inputs])
        if any(len(x) % count for x in shown[:calls]):
            return None
        outputs = named(self._survey.output_names, parts, examples.mask)
        probes = [back(probe) for probe in directions(outputs)] if directions else []
        found: dict[Linear, list[LayerSignals]] = {linear: [] for linear in self._analog}
        for call, linear in enumerate(self._calls):
            vectors = linear.vectors(shown[call], shown[calls + call][1:-1].tolist())
            inputs = vectors.reshape(count, -1, vectors.shape[-1])
            slopes = np.array([probe[call] for probe in probes], np.float32)
            shape = len(probes), *inputs.shape[:2], linear.columns
            found[linear].append(LayerSignals(inputs, slopes.reshape(shape)))
        for linear in self._analog:
            if not found[linear]:  # the model's code passes it by for inputs of this shape
                rows = linear.kernel.size * linear.groups // linear.columns
                slopes = np.zeros((len(probes), count, 0, linear.columns), np.float32)
                found[linear] = [LayerSignals(np.zeros((count, 0, rows), np.float32), slopes)]
        return Signals(outputs, [_joined(found[linear], 1) for linear in self._analog])


class SignalPasses:
    """Takes a batch in one pass, if that gives each example the signals that it has alone.

    A model's own code may put time before the examples, or apply a layer to a table that all
    examples share. Such a model gets a pass per example.
    """

    def __init__(self, survey: ModelSurvey, analog: list[Linear]) -> None:
        self._copies = {
            back: Copies(partial(_Recorded, survey, analog, back)) for back in (False, True)
        }
        self._in_order: dict[tuple, bool] = {}

    def __call__(
        self, weights: np.ndarray, examples: Examples, directions: Directions | None
    ) -> Signals:
        if len(examples) == 1 or self._is_in_order(weights, examples, back=directions is not None):
            if signals := self._at_once(weights, examples, directions):
                return signals
        every = range(len(examples))
        alone = [self._alone(weights, examples, n, None) for n in every]
        joined = np.concatenate([single.outputs.joined for single in alone])
        outputs = replace(alone[0].outputs, joined=joined, mask=examples.mask)
        if directions:
            probes = directions(outputs)
            alone = [self._alone(weights, examples, n, probes) for n in every]
        layers = zip(*(single.layers for single in alone), strict=True)
        return Signals(outputs, [_joined(layer, 0) for layer in layers])

    def _at_once(
        self, weights: np.ndarray, examples: Examples, directions: Directions | None
    ) -> Signals | None:
        with self._copies[directions is not None].borrow([weights, *examples.inputs]) as recorded:
            return recorded(weights, examples, directions)

    def _alone(
        self, weights: np.ndarray, examples: Examples, n: int, probes: np.ndarray | None
    ) -> Signals:
        directions = None if probes is None else lambda _: probes[:, n : n + 1]
        signals = self._at_once(weights, examples[n : n + 1], directions)
        assert signals is not None
        return signals

    def _is_in_order(self, weights: np.ndarray, examples: Examples, back: bool) -> bool:
        """Compare two examples of a batch with themselves alone, once for each shape of batch."""
        key = back, *(x.shape for x in examples.inputs)
        if key in self._in_order:
            return self._in_order[key]

        def random(outputs: Outputs) -> np.ndarray:
            return np.random.default_rng(0).normal(size=(1, *outputs.joined.shape))

        batch = self._at_once(weights, examples, random if back else None)
        in_order = False
        if batch:
            probes = random(batch.outputs) if back else None
            in_order = all(
                _close(whole.inputs[n], single.inputs[0])
                and _close(whole.slopes[:, n], single.slopes[:, 0])
                for n in (0, len(examples) - 1)
                for whole, single in zip(
                    batch.layers, self._alone(weights, examples, n, probes).layers, strict=True
                )
            )
        if back or any((x[0] != x[-1]).any() for x in examples.inputs):  # twins would prove nothing
            self._in_order[key] = in_order
        return in_order


def _close(found: np.ndarray, expected: np.ndarray) -> bool:
    if found.shape != expected.shape:
        return False
    return bool(np.linalg.norm(found - expected) <= _SAME * np.linalg.norm(expected))


def _joined(parts: Sequence[LayerSignals], axis: int) -> LayerSignals:
    """Join a layer's signals along the examples (`axis` 0) or along the products (`axis` 1)."""
    if len(parts) == 1:
        return parts[0]
    inputs = np.concatenate([part.inputs for part in parts], axis)
    return LayerSignals(inputs, np.concatenate([part.slopes for part in parts], axis + 1))
