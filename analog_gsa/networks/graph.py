"""A Keras model as a flat list of steps, whose kernels can be supplied from outside."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError
from .backend import keras, tf
from .linear import LINEAR_TYPES, Linear


@dataclass
class Step:
    """One call of a layer. Values are numbered, and value 0 is the model's input."""

    operation: Any
    node: Any
    inputs: list[int]
    outputs: list[int]
    linear: Linear | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The first output's, per image."""
        return tuple(self.node.outputs[0].shape[1:])


@dataclass
class Graph:
    """Nested models are opened, batch normalization is folded, and a last softmax is cut off."""

    steps: list[Step] = field(default_factory=list)
    outputs: list[int] = field(default_factory=list)
    linears: list[Linear] = field(default_factory=list)
    """The dense and convolutional layers. A block's shortcut comes after its main branch."""
    head: str | None = None
    """"softmax" or "sigmoid", if the model ends in one."""

    def run(self, images: Any, apply: Callable[[Linear, Any], Any]) -> Any:
        """Outputs (n, k), before the head. `apply(linear, x)` multiplies by a layer's kernel."""
        values = {0: images}
        for step in self.steps:
            given = [values[k] for k in step.inputs]
            if step.linear:
                result = step.linear.finish(apply(step.linear, tf.cast(given[0], tf.float32)))
            else:
                tensors = dict(zip(map(id, step.node.input_tensors), given, strict=True))
                args, kwargs = step.node.arguments.fill_in(tensors)
                result = step.operation(*args, **kwargs)
            values.update(zip(step.outputs, keras.tree.flatten(result), strict=True))
        flat = [tf.reshape(values[k], (tf.shape(images)[0], -1)) for k in self.outputs]
        return tf.concat([tf.cast(part, tf.float32) for part in flat], axis=1)

    def readers(self) -> Counter[int]:
        """How often each value is used."""
        return Counter([k for step in self.steps for k in step.inputs] + self.outputs)


def _function_of(model: Any) -> Any:
    function = getattr(model, "_functional", None) or model
    return function if hasattr(function, "_nodes_by_depth") else None


def _trace(model: Any, inputs: list[int], prefix: str, steps: list[Step], linears: dict) -> list:
    function = _function_of(model)
    numbers = dict(zip(map(id, function.inputs), inputs, strict=True))
    for depth in sorted(function._nodes_by_depth, reverse=True):
        for node in function._nodes_by_depth[depth]:
            if node.is_input or all(id(tensor) in numbers for tensor in node.outputs):
                continue
            operation, name = node.operation, prefix + node.operation.name
            given = [numbers[id(tensor)] for tensor in node.input_tensors]
            if _function_of(operation):
                made = _trace(operation, given, f"{name}/", steps, linears)
            else:
                first = steps[-1].outputs[-1] + 1 if steps else 1
                made = list(range(first, first + len(node.outputs)))
                if type(operation) in LINEAR_TYPES and id(operation) not in linears:
                    linears[id(operation)] = Linear.of(operation, name)
                steps.append(Step(operation, node, given, made, linears.get(id(operation))))
            numbers.update(zip(map(id, node.outputs), made, strict=True))
    return [numbers[id(tensor)] for tensor in function.outputs]


def _longest_branch_first(steps: list[Step], outputs: list[int]) -> list[Step]:
    maker = {k: step for step in steps for k in step.outputs}
    depth = {0: 0}
    for step in steps:
        deepest = max((depth[k] for k in step.inputs), default=0)
        depth.update(dict.fromkeys(step.outputs, deepest + bool(step.linear)))
    ordered, done, pending = [], {0}, outputs[::-1]
    while pending:
        if pending[-1] in done:
            pending.pop()
            continue
        step = maker[pending[-1]]
        if missing := [k for k in step.inputs if k not in done]:
            pending.append(max(missing, key=depth.__getitem__))
        else:
            ordered.append(step)
            done.update(step.outputs)
    return ordered


def _fold_batch_normalization(graph: Graph) -> None:
    """Exact where it alone reads, by channel, a layer that is used once and has no activation."""
    readers = graph.readers()
    maker = {k: step for step in graph.steps for k in step.outputs}
    uses = Counter(id(step.linear) for step in graph.steps)
    kept = []
    for step in graph.steps:
        norm = type(step.operation) is keras.layers.BatchNormalization
        before = maker.get(step.inputs[0]) if norm else None
        if (
            before
            and before.linear
            and before.linear.activation is keras.activations.linear
            and readers[step.inputs[0]] == uses[id(before.linear)] == 1
            and (step.operation.axis - before.linear.channel_axis) % (len(step.shape) + 1) == 0
        ):
            before.linear.fold(step.operation)
            before.outputs = step.outputs
        else:
            kept.append(step)
    graph.steps = kept


def _cut_head(graph: Graph) -> None:
    last = graph.steps[-1]
    if len(graph.outputs) > 1 or len(last.shape) != 1:
        return
    activation = getattr(last.operation, "activation", None)
    heads = {keras.activations.softmax: "softmax", keras.activations.sigmoid: "sigmoid"}
    if type(last.operation) is keras.layers.Softmax and last.operation.axis in (-1, 1):
        graph.head, graph.outputs = "softmax", graph.steps.pop().inputs[:1]
    elif type(last.operation) is keras.layers.Activation and activation in heads:
        graph.head, graph.outputs = heads[activation], graph.steps.pop().inputs
    elif last.linear and activation in heads:
        if sum(step.linear is last.linear for step in graph.steps) == 1:
            graph.head, last.linear.activation = heads[activation], keras.activations.linear


def flatten(model: Any, source: str) -> Graph:
    """The graph of `model`, which came from the file `source`."""
    function = _function_of(model)
    if function is None:
        raise InputError(
            f"{source}: only Sequential and Functional models with an input shape can be "
            "studied. Rebuild this one from keras.Input and save it again."
        )
    if len(function.inputs) != 1:
        raise InputError(f"{source}: the model takes {len(function.inputs)} inputs; give it one.")
    steps: list[Step] = []
    outputs = _trace(model, [0], "", steps, {})
    graph = Graph(_longest_branch_first(steps, outputs), outputs)
    graph.linears = list({id(s.linear): s.linear for s in graph.steps if s.linear}.values())
    if not graph.linears:
        raise InputError(f"{source}: the model has no dense or convolutional layer to study.")
    _fold_batch_normalization(graph)
    _cut_head(graph)
    for number, linear in enumerate(graph.linears):
        linear.number = number
        if not np.isfinite(linear.kernel).all():
            raise InputError(f"{source}: layer '{linear.name}' has NaN or infinite weights.")
    return graph
