"""A Keras model as a `Network`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...crossbar import spans
from ...errors import InputError
from ..data import Examples
from ..lanes.builder import Kernels
from ..layers import AnalogLayer, LayerNote
from ..network import Convert, Directions, Gradients, MetricFunction, NetworkOptions, SignalRange
from ..outputs import Outputs
from . import checks, notes
from .backend import keras, lock, tf
from .compiled import Copies, Differentiated, compile_pass, gradient
from .digest import model_digest
from .inputs import Inputs
from .linear import Linear, Multiply, without_errors
from .lower import make_plan
from .runner import Runner
from .survey import ModelSurvey

_VALUES_PER_CHUNK = 2**21  # of the widest layer; larger chunks leave the cache and gain nothing
_CELLS_PER_CHUNK = 2**24  # with read noise or parasitics, CrossSim copies the matrix per window
_IMAGES_CHECKED = 8


class KerasNetwork:
    """Implements `Network`, which documents the members. `model` is left as it was.

    `source` names the model in messages. `examples` are the study's images, not yet conformed.
    Without a `digest`, one is computed from the model's operations and weights.
    """

    def __init__(
        self,
        model: Any,
        source: str,
        examples: Examples,
        options: NetworkOptions = NetworkOptions(),  # noqa: B008 (it is frozen)
        digest: str | None = None,
    ) -> None:
        checks.require_usable(model, source)
        self._source, self._kernels = source, options.kernels
        self._inputs = Inputs(model, examples)
        few = self.conform(examples[:_IMAGES_CHECKED], "the data")
        with lock:
            runner = Runner(model, self._inputs)
            expected = checks.own_outputs(runner, few, source)
            with checks.blaming(source, "cannot be traced by tf.function"):
                self._survey = ModelSurvey(runner, few[:1], options.fold_batch_norm)
                self.digest = digest or model_digest(runner, few[:1])
            self._require_crossbars()
            checks.require_faithful(runner, self._survey, few, expected, source)

        linears = self._survey.linears
        digital = notes.left_out(linears, options)
        self._analog = [linear for linear in linears if linear not in digital]
        self.layers = [
            AnalogLayer(number, one.name, one.weights, one.groups, parameters=one.parameters)
            for number, one in enumerate(linears)
            if one not in digital
        ]
        self.notes = notes.describe(runner, self._survey, digital, options.fold_batch_norm)
        self.head = self._survey.head
        self.versions = {"tensorflow": tf.__version__, "keras": keras.__version__}
        self.chunk = max(1, _VALUES_PER_CHUNK // self._survey.widest)
        self._shapes = [x.shape[1:] for x in few.inputs]
        self._forward = Copies(partial(compile_pass, self._apply))
        self._differentiated = Copies(partial(Differentiated, self._apply))

    def _require_crossbars(self) -> None:
        if not self._survey.linears:
            raise InputError(
                f"{self._source}: the model has no dense or convolutional layer to study, and no "
                "recurrent or attention layer."
            )
        for linear in self._survey.linears:
            if not np.isfinite(linear.kernel).all():
                raise InputError(
                    f"{self._source}: layer '{linear.name}' has NaN or infinite weights."
                )

    @cached_property
    def _plan(self) -> Kernels | None:
        if not self._kernels or len(self._shapes) > 1:
            return None
        starts = [span.start for span in spans(self.layers)]
        return make_plan(self._survey, dict(zip(self._analog, starts, strict=True)), *self._shapes)

    @property
    def engine(self) -> str:
        return "kernels" if self._plan else "tensorflow"

    def find(self, key: str, where: str) -> LayerNote:
        names = [linear.name for linear in self._survey.linears]
        return self.notes[notes.find_number(names, key, where)]

    def conform(self, images: Examples, source: str) -> Examples:
        return self._inputs.conform(images, source)

    def _apply(self, weights: Any, *inputs: Any) -> Any:
        """The forward pass, on tensors."""
        parts = tf.split(weights, [linear.kernel.size for linear in self._analog])
        kernels = {
            linear: tf.reshape(part, linear.kernel.shape)
            for linear, part in zip(self._analog, parts, strict=True)
        }
        return self._survey.run(
            inputs, lambda one, x: one.multiply(x, kernels.get(one, one.kernel))
        )

    @contextmanager
    def _on_images(self) -> Iterator[None]:
        """An image beyond those checked can still be wrong, such as by a token out of range."""
        try:
            yield
        except tf.errors.InvalidArgumentError as error:
            cause = checks.cause_of(error)
            raise InputError(f"{self._source}: the model fails on these images: {cause}.") from None

    def outputs(
        self, weights: np.ndarray, images: Examples, offsets: np.ndarray | None = None
    ) -> list[Outputs]:
        assert offsets is None
        return [_named(raw, images) for raw in self._outputs(weights, images)]

    def gradients(
        self,
        weights: np.ndarray,
        images: Examples,
        directions: Directions,
        offsets: np.ndarray | None = None,
    ) -> Gradients:
        assert offsets is None
        raw, found = self._gradients(weights, images, lambda raw: directions(_named(raw, images)))
        return Gradients(_named(raw, images), found)

    def _outputs(self, weights: np.ndarray, images: Examples) -> np.ndarray:
        if self._plan and [images.x.shape[1:]] == self._shapes:
            return self._plan(weights, images.x)
        weights, parts = np.asarray(weights, np.float32), []
        for piece in images.pieces(self.chunk):
            with self._forward.borrow([weights[0], *piece.inputs]) as forward, self._on_images():
                inputs = [tf.constant(x) for x in piece.inputs]
                parts.append([forward(tf.constant(row), *inputs).numpy() for row in weights])
        return np.concatenate(parts, axis=1)

    def _gradients(
        self, weights: np.ndarray, images: Examples, probes: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        if self._plan and [images.x.shape[1:]] == self._shapes and self._plan.suits(len(images)):
            return self._plan.gradients(weights, images.x, probes)
        arrays = [np.asarray(weights, np.float32), *images.inputs]
        with self._differentiated.borrow(arrays) as passes, self._on_images():
            return passes(arrays, probes)

    def random_signs(self, shape: tuple[int, ...], seed: np.ndarray) -> np.ndarray:
        with lock:
            return tf.sign(tf.random.stateless_normal(shape, seed)).numpy()

    def metric_values(
        self, function: MetricFunction, outputs: np.ndarray, labels: np.ndarray | None
    ) -> np.ndarray:
        with lock:  # it may use keras.ops
            return np.asarray(function(np.asarray(outputs, np.float32), labels), np.float64)

    def metric_slopes(
        self, function: MetricFunction, outputs: np.ndarray, labels: np.ndarray | None
    ) -> np.ndarray:
        with lock:
            tensor = tf.constant(outputs, tf.float32)
            with tf.GradientTape() as tape:
                tape.watch(tensor)
                values = function(tensor, None if labels is None else tf.constant(labels))
                total = tf.reduce_sum(values)
            return gradient(tape, total, tensor, None, "The metric").numpy()

    def _eagerly(self, multiply: Multiply, images: Examples, chunk: int) -> np.ndarray:
        with lock, self._on_images():
            parts = [self._survey.run(piece.inputs, multiply) for piece in images.pieces(chunk)]
        return np.concatenate(parts)

    def signal_ranges(self, images: Examples) -> list[SignalRange]:
        ranges = dict.fromkeys(self._analog, SignalRange(0.0, 0.0, 0.0))

        def watch(linear: Linear, x: Any) -> Any:
            y = without_errors(linear, x)
            if seen := ranges.get(linear):
                ranges[linear] = SignalRange(
                    min(seen.least_input, float(np.min(x))),
                    max(seen.peak_input, float(np.abs(x).max())),
                    max(seen.peak_output, float(np.abs(y).max())),
                )
            return y

        self._eagerly(watch, images, self.chunk)
        return list(ranges.values())

    def converted(self, convert: Convert) -> Callable[[Examples], Outputs]:
        with lock:
            products = {one: convert(k, one.bare_layer()) for k, one in enumerate(self._analog)}

        def multiply(linear: Linear, x: Any) -> Any:
            if linear in products:
                return tf.cast(products[linear](x), tf.float32)
            return without_errors(linear, x)

        cells = max(one.products * one.kernel.size * one.groups for one in self._analog)
        chunk = max(1, _CELLS_PER_CHUNK // cells)
        return lambda images: _named(self._eagerly(multiply, images, chunk), images)


def _named(raw: np.ndarray, images: Examples) -> Outputs:
    return Outputs(raw, {"0": raw.shape[1:]}, images.mask)
