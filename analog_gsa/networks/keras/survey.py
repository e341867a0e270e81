"""Watching one pass of a model, to learn which layers run, and what can be folded or cut off."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from ...data.examples import Examples
from ..network import Head
from .backend import Array, keras, tf
from .cells import cell_site
from .graph import NUMBERED_FIRST, LayerCall, flatten
from .linear import Linear, Multiply, without_errors
from .outputs import output_names
from .runner import Overrides, Runner, sublayers, tensors_in
from .sites import FeedForward, KerasSite, behaves_as, feed_forward_site

_HEADS: dict[str, Head] = {"Softmax": "softmax", "Sigmoid": "sigmoid"}


@dataclass
class _Call:
    layer: keras.Layer
    given: tf.Tensor
    returned: object


class ModelSurvey:
    """A model with its crossbars found, and the pass that lets a caller compute their products."""

    def __init__(self, runner: Runner, example: Examples, fold_batch_norm: bool) -> None:
        self._runner = runner
        self.graph = flatten(runner.model)
        self.names = {id(layer): name for name, layer in runner.layers.items()}
        self.names |= {id(step.operation): step.name for step in self._first_steps()[::-1]}
        self.sites = self._find_sites()
        """The sites, by the `id` of their layers. Those that never run are left out."""
        calls, returned = self._watch(example)
        outputs = tensors_in(returned)
        self.output_names = output_names(runner.model, returned)
        self.output_shapes = [tuple(output.shape[1:]) for output in outputs]
        """Each output's shape, for one example of the shape that was watched."""
        self.called = list({id(call.layer): call.layer for call in calls}.values())
        """The innermost layers, in running order."""
        self.sites = {key: self.sites[key] for key in map(id, self.called) if key in self.sites}
        first = {id(step.operation): self.sites[id(step.operation)] for step in self._first_steps()}
        self.linears = [linear for site in (first | self.sites).values() for linear in site.linears]
        """The crossbars, in the order of their numbers."""
        self.idle = {id(call.layer) for call in calls}
        """The layers that hand on their input untouched, as dropout and augmentation do."""
        self.idle -= {id(call.layer) for call in calls if call.returned is not call.given}
        self.widest = max(map(_size, keras.tree.flatten([c.returned for c in calls])), default=1)
        """The most values that a layer makes of one example."""
        self.head = _HEADS.get(_last_operation(outputs[0]).type) if _is_row(outputs) else None
        if fold_batch_norm:
            self._fold(calls, outputs)

    def run(
        self, arrays: Sequence[Array], multiply: Multiply, unrolled: bool = False
    ) -> list[tf.Tensor]:
        """Return the float32 outputs before any last softmax or sigmoid, for the inputs given."""
        overrides = list(self._site_overrides(lambda site: partial(site.call, multiply)))
        folded = [site.folded for site in self.sites.values() if site.folded]
        overrides += [(norm, "call", lambda inputs, **_: inputs) for norm in folded]
        overrides += self._runner.unrolling if unrolled else []
        with self._runner.session(overrides):
            outputs = self._runner.call(arrays)
            if self.head:
                outputs = [_logits(outputs[0], self.head)]
            return [tf.cast(output, tf.float32) for output in outputs]

    def _first_steps(self) -> list[LayerCall]:
        return [step for step in self.graph.steps if type(step.operation) in NUMBERED_FIRST]

    def _find_sites(self) -> dict[int, KerasSite]:
        sites: dict[int, KerasSite] = {}
        for layer in self._runner.layers.values():
            name = self.names[id(layer)]
            site = layer.built and (feed_forward_site(layer, name) or cell_site(layer, name))
            if site:
                sites[id(layer)] = site
        for step in self._first_steps():  # the layer after it casts for itself, if it must
            sites[id(step.operation)].dtype = "float32"
        return sites

    def _site_overrides(self, make_call: Callable[[KerasSite], object]) -> Overrides:
        overrides = []
        for site in self.sites.values():
            call = make_call(site)
            overrides += [(site.layer, "call", call), (site.layer, "quantized_call", call)]
            overrides.append((site.layer, "autocast", False))
        return overrides

    def _watch(self, example: Examples) -> tuple[list[_Call], object]:
        """Trace one example. Returns the calls of the innermost layers, and the model's outputs."""
        calls: list[_Call] = []
        results: list[object] = []

        def watched(layer: keras.Layer, call: Callable[..., object]) -> Callable[..., object]:
            def record(*args: object, **kwargs: object) -> object:
                returned = call(*args, **kwargs)
                calls.append(_Call(layer, next(iter((*args, *kwargs.values()))), returned))
                return returned

            return record

        def measure(linear: Linear, x: tf.Tensor) -> tf.Tensor:
            y = without_errors(linear, x)
            linear.input_shape = tuple(x.shape)
            linear.products = max(linear.products, _size(y) // y.shape[-1])
            return y

        overrides = [*self._site_overrides(lambda s: watched(s.layer, partial(s.call, measure)))]
        for layer in self._runner.layers.values():
            if behaves_as(layer, keras.layers.BatchNormalization):
                overrides.append((layer, "call", watched(layer, _one_reader)))
            elif id(layer) not in self.sites and not sublayers(layer):
                method = "quantized_call" if layer.quantization_mode else "call"
                overrides.append((layer, method, watched(layer, getattr(layer, method))))

        def trace(*tensors: tf.Tensor) -> None:
            with self._runner.session(overrides):
                results.append(self._runner.returned(tensors))

        tf.function(trace, autograph=False).get_concrete_function(*map(tf.constant, example.inputs))
        return calls, results[0]

    def _fold(self, calls: list[_Call], outputs: list[tf.Tensor]) -> None:
        """Fold a batch normalization that alone reads a layer's output, if each runs only once."""
        uses = Counter(id(call.layer) for call in calls)
        readers = Counter(id(call.given) for call in calls) + Counter(map(id, outputs))
        makers = {id(c.returned): self.sites.get(id(c.layer)) for c in calls}
        for call in calls:
            norm, x, site = call.layer, call.given, makers.get(id(call.given))
            if (
                behaves_as(norm, keras.layers.BatchNormalization)
                and isinstance(site, FeedForward)
                and uses[id(norm)] == uses[id(site.layer)] == 1
                and readers[id(x)] == len(x.consumers()) == 1
                and site.can_fold(norm, tuple(x.shape))
            ):
                site.fold(norm)


def _one_reader(inputs: tf.Tensor, **_: object) -> tf.Tensor:
    """Stand in for normalization with one operation, so that an input's readers can be counted."""
    return tf.identity(inputs)


def _size(value: tf.Tensor) -> int:
    return math.prod(side or 1 for side in value.shape) if tf.is_tensor(value) else 1


def _is_row(outputs: list[tf.Tensor]) -> bool:
    return len(outputs) == 1 and tf.is_symbolic_tensor(outputs[0]) and outputs[0].shape.rank == 2


def _last_operation(tensor: tf.Tensor) -> tf.Operation:
    """The operation that makes a traced tensor's values."""
    operation = tensor.op
    while operation.type in ("Identity", "Cast", "Reshape"):
        if operation.inputs[0].shape != tensor.shape:
            break
        operation = operation.inputs[0].op
    return operation


def _logits(output: tf.Tensor, head: Head) -> tf.Tensor:
    """What went into the last softmax or sigmoid."""
    if tf.is_symbolic_tensor(output):
        return _last_operation(output).inputs[0]
    kept = getattr(output, "_keras_logits", None)  # Keras's own activations note it for the loss
    if kept is not None:
        return kept
    p, tiny = tf.cast(output, tf.float32), 1e-37
    return tf.math.log(p + tiny) - (tf.math.log(1 - p + tiny) if head == "sigmoid" else 0)
