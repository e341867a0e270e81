"""A Keras model as a `Network`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial

import numpy as np

from ...crossbar import spans
from ...data.examples import Examples
from ...errors import InputError
from ..lanes.kernels import Kernels, Probes
from ..layers import AnalogLayer, LayerNote
from ..network import (
    Convert,
    Directions,
    Forward,
    Gradients,
    MetricFunction,
    NetworkOptions,
    SignalRange,
)
from ..outputs import Outputs
from ..signals import Signals
from . import checks, notes
from .backend import Array, keras, lock, tf
from .compiled import Copies, Differentiated, Traced, compile_pass, gradients
from .digest import model_digest
from .inputs import Inputs
from .linear import Linear, Multiply, kernels_in, without_errors
from .lower import make_kernels
from .outputs import named
from .runner import Runner
from .signals import SignalPasses
from .survey import ModelSurvey

_VALUES_PER_CHUNK = 2**21  # of the widest layer; larger chunks leave the cache and gain nothing
_CELLS_PER_CHUNK = 2**24  # with read noise or parasitics, CrossSim copies the matrix per window
_EXAMPLES_CHECKED = 8


class KerasNetwork:
    """Implements `Network`, which documents the members. `model` is left as it was.

    `source` names the model in messages. `examples` are the study's examples, not yet conformed.
    Without a `digest`, one is computed from the model's operations and weights.
    """

    def __init__(
        self,
        model: keras.Model,
        source: str,
        examples: Examples,
        options: NetworkOptions = NetworkOptions(),  # noqa: B008 (it is frozen)
        digest: str | None = None,
    ) -> None:
        checks.require_usable(model, source)
        self._source, self._may_use_kernels = source, options.kernels
        self._inputs = Inputs(model, examples)
        few = self.conform(examples[:_EXAMPLES_CHECKED], "the data")
        with lock:
            runner = Runner(model, self._inputs)
            expected = checks.own_outputs(runner, few, source)
            with checks.blaming(source, "cannot be traced by tf.function"):
                self._survey = ModelSurvey(runner, few[:1], options.fold_batch_norm)
                self.digest = digest or model_digest(runner, few[:1])
            self._require_crossbars()
            checks.require_faithful(runner, self._survey, few, expected, source)

        linears = self._survey.linears
        digital = notes.left_out(runner, self._survey, options)
        self._analog = [linear for linear in linears if linear not in digital]
        self.layers = [
            AnalogLayer(
                number, linear.name, linear.weights, linear.groups, parameters=linear.parameters
            )
            for number, linear in enumerate(linears)
            if linear not in digital
        ]
        self.notes = notes.describe(runner, self._survey, digital, options.fold_batch_norm)
        self.head = self._survey.head
        self.versions = {"tensorflow": tf.__version__, "keras": keras.__version__}
        self.chunk = max(1, _VALUES_PER_CHUNK // self._survey.widest)
        self._weight_count = sum(layer.size for layer in self.layers)
        self._shapes = [x.shape[1:] for x in few.inputs]
        self._forward = Copies(partial(compile_pass, self._apply))
        self._differentiated = Copies(partial(Differentiated, self._trace))
        self._signals = SignalPasses(self._survey, self._analog)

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
    def _kernels(self) -> Kernels | None:
        if not self._may_use_kernels or len(self._shapes) > 1:
            return None
        return make_kernels(self._survey, self._analog, *self._shapes)

    @cached_property
    def _own_weights(self) -> np.ndarray:
        return np.concatenate([layer.weights.ravel() for layer in self.layers])

    @property
    def engine(self) -> str:
        return "kernels" if self._kernels else "tensorflow"

    def find(self, key: str, where: str) -> LayerNote:
        names = [linear.name for linear in self._survey.linears]
        return self.notes[notes.find_number(names, key, where)]

    def conform(self, examples: Examples, source: str) -> Examples:
        return self._inputs.conform(examples, source)

    def _apply(self, vector: tf.Tensor, *inputs: tf.Tensor) -> list[tf.Tensor]:
        """The forward pass, on tensors. `vector` holds the weights, and then any offsets."""
        weights, offsets = vector, {}
        if vector.shape[0] > self._weight_count:
            columns = [linear.columns for linear in self._analog]
            weights, *parts = tf.split(vector, [self._weight_count, *columns])
            offsets = dict(zip(self._analog, parts, strict=True))
        kernels = kernels_in(weights, self._analog)

        def multiply(linear: Linear, x: tf.Tensor) -> tf.Tensor:
            y = linear.multiply(x, kernels.get(linear, linear.kernel))
            return y + offsets[linear] if linear in offsets else y

        return self._survey.run(inputs, multiply)

    def _trace(self, vector: tf.Tensor, *inputs: tf.Tensor) -> Traced:
        return Traced(self._apply(vector, *inputs), [vector])

    @contextmanager
    def _explaining_failures(self) -> Iterator[None]:
        """Explain a failure on an example that was not checked, such as a token out of range."""
        try:
            yield
        except tf.errors.InvalidArgumentError as error:
            problem = f"the model fails on these examples: {checks.cause_of(error)}"
            raise InputError(f"{self._source}: {problem}.") from None

    def _kernels_for(self, examples: Examples) -> Kernels | None:
        return self._kernels if [examples.x.shape[1:]] == self._shapes else None

    def _from_kernels(self, joined: np.ndarray, examples: Examples) -> Outputs:
        shapes = zip(self._survey.output_names, self._survey.output_shapes, strict=True)
        return Outputs(joined, dict(shapes), examples.mask)

    def _for_kernels(self, directions: Directions, examples: Examples) -> Probes:
        return lambda raw: directions(self._from_kernels(raw, examples))

    def _from_pieces(self, pieces: Sequence[Sequence[Array]], examples: Examples) -> Outputs:
        """Join the outputs for consecutive pieces of `examples`."""
        parts = [np.concatenate(output) for output in zip(*pieces, strict=True)]
        return named(self._survey.output_names, parts, examples.mask)

    def outputs(
        self, weights: np.ndarray | None, examples: Examples, offsets: np.ndarray | None = None
    ) -> list[Outputs]:
        weights = self._own_weights[None] if weights is None else weights
        if kernels := self._kernels_for(examples):
            return [
                self._from_kernels(raw, examples) for raw in kernels(weights, examples.x, offsets)
            ]
        vectors, pieces = _one_vector(weights, offsets), []
        for piece in examples.pieces(self.chunk):
            with (
                self._forward.borrow([vectors[0], *piece.inputs]) as forward,
                self._explaining_failures(),
            ):
                inputs = [tf.constant(x) for x in piece.inputs]
                found = (forward(tf.constant(vector), *inputs) for vector in vectors)
                pieces.append([[part.numpy() for part in parts] for parts in found])
        return [self._from_pieces(of_chip, examples) for of_chip in zip(*pieces, strict=True)]

    def running(self, weights: np.ndarray | None, offsets: np.ndarray | None = None) -> Forward:
        rows, shifts = (None if vector is None else vector[None] for vector in (weights, offsets))
        return lambda examples: self.outputs(rows, examples, shifts)[0]

    def gradients(
        self,
        weights: np.ndarray | None,
        examples: Examples,
        directions: Directions,
        offsets: np.ndarray | None = None,
    ) -> Gradients:
        weights = self._own_weights if weights is None else weights
        if (kernels := self._kernels_for(examples)) and kernels.suits(len(examples)):
            raw, by_weight, by_offset = kernels.gradients(
                weights, examples.x, self._for_kernels(directions, examples), offsets
            )
            return Gradients(self._from_kernels(raw, examples), by_weight, by_offset)
        arrays = [_one_vector(weights, offsets), *examples.inputs]
        with self._differentiated.borrow(arrays) as passes, self._explaining_failures():
            parts, _, back = passes(arrays)
            outputs = named(self._survey.output_names, parts, examples.mask)
            probes = directions(outputs)
            slopes = np.empty((len(probes), len(arrays[0])), np.float32)
            for row, probe in zip(slopes, probes, strict=True):
                (row[:],) = back(probe)
        by_weight, by_offset = np.split(slopes, [self._weight_count], axis=1)
        return Gradients(outputs, by_weight, None if offsets is None else by_offset)

    def signals(
        self,
        weights: np.ndarray | None,
        examples: Examples,
        directions: Directions | None = None,
        layers: Sequence[int] | None = None,
    ) -> Signals:
        weights = self._own_weights if weights is None else weights
        layers = range(len(self.layers)) if layers is None else layers
        if kernels := self._kernels_for(examples):
            sent = None if directions is None else self._for_kernels(directions, examples)
            starts = [spans(self.layers)[k].start for k in layers]
            raw, by_start = kernels.signals(weights, examples.x, sent, starts)
            return Signals(self._from_kernels(raw, examples), list(by_start.values()))
        with self._explaining_failures():  # one compiled pass serves any choice of layers
            found = self._signals(np.asarray(weights, np.float32), examples, directions)
        return Signals(found.outputs, [found.layers[k] for k in layers])

    def matmul(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return left @ right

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
            return gradients(tape, total, [tensor], None, "The metric")[0].numpy()

    def _eagerly(self, multiply: Multiply, examples: Examples, chunk: int) -> Outputs:
        with lock, self._explaining_failures():
            parts = [self._survey.run(piece.inputs, multiply) for piece in examples.pieces(chunk)]
            return self._from_pieces(parts, examples)

    def signal_ranges(self, examples: Examples) -> list[SignalRange]:
        ranges = dict.fromkeys(self._analog, SignalRange(0.0, 0.0, 0.0))

        def watch(linear: Linear, x: tf.Tensor) -> tf.Tensor:
            y = without_errors(linear, x)
            if seen := ranges.get(linear):
                ranges[linear] = SignalRange(
                    min(seen.least_input, float(np.min(x))),
                    max(seen.peak_input, float(np.abs(x).max())),
                    max(seen.peak_output, float(np.abs(y).max())),
                )
            return y

        self._eagerly(watch, examples, self.chunk)
        return list(ranges.values())

    def converted(self, convert: Convert) -> Forward:
        with lock:
            products = {
                linear: convert(k, linear.bare_layer()) for k, linear in enumerate(self._analog)
            }

        def multiply(linear: Linear, x: tf.Tensor) -> tf.Tensor:
            if linear in products:
                return tf.cast(products[linear](x), tf.float32)
            return without_errors(linear, x)

        cells = max(linear.products * linear.kernel.size * linear.groups for linear in self._analog)
        chunk = max(1, _CELLS_PER_CHUNK // cells)
        return lambda examples: self._eagerly(multiply, examples, chunk)


def _one_vector(weights: np.ndarray, offsets: np.ndarray | None) -> np.ndarray:
    if offsets is None:
        return np.asarray(weights, np.float32)
    return np.concatenate([weights, offsets], axis=-1, dtype=np.float32)
