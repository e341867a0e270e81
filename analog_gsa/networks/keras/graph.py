"""A Sequential or Functional model as a flat list of steps, with its nested models opened."""

from dataclasses import dataclass

from .backend import keras

_L = keras.layers
NUMBERED_FIRST = (_L.Dense, _L.Conv1D, _L.Conv2D, _L.DepthwiseConv1D, _L.DepthwiseConv2D)
"""Steps of these kinds take the first numbers. Experiment files and stored runs rely on it."""


@dataclass
class LayerCall:
    """One call of a layer. Values are numbered, and the first are the model's inputs."""

    operation: keras.Operation
    name: str
    inputs: list[int]
    outputs: list[int]


@dataclass
class Graph:
    steps: list[LayerCall]
    """The steps in running order. A block's shortcut comes after its main branch."""
    outputs: list[int]


def function_of(model: keras.Operation) -> keras.Model | None:
    """Return the Functional model behind `model`, or None if `model` has a custom `call`."""
    if not getattr(type(model).call, "__module__", "").startswith("keras."):
        return None
    function = getattr(model, "_functional", None) or model
    return function if hasattr(function, "_nodes_by_depth") else None


def flatten(model: keras.Model) -> Graph:
    """Return the graph of `model`. That of a subclassed model has no steps."""
    function = function_of(model)
    if function is None:
        return Graph([], [])
    inputs = list(range(len(function.inputs)))
    steps: list[LayerCall] = []
    outputs = _trace(function, inputs, "", steps, len(inputs))
    return Graph(_longest_branch_first(steps, inputs, outputs), outputs)


def _trace(
    function: keras.Model, inputs: list[int], prefix: str, steps: list[LayerCall], first: int
) -> list:
    """Append the steps of `function`, and return its outputs. New values count from `first`."""
    numbers = dict(zip(map(id, function.inputs), inputs, strict=False))
    by_depth = function._nodes_by_depth  # noqa: SLF001 (Keras has no public view of its graph)
    for depth in sorted(by_depth, reverse=True):
        for node in by_depth[depth]:
            if node.is_input or all(id(tensor) in numbers for tensor in node.outputs):
                continue
            operation, name = node.operation, prefix + node.operation.name
            given = [numbers[id(tensor)] for tensor in node.input_tensors]
            inner = function_of(operation)
            if inner and len(given) >= len(inner.inputs):  # any more are masks
                made = _trace(inner, given, f"{name}/", steps, first)
            else:
                start = steps[-1].outputs[-1] + 1 if steps else first
                made = list(range(start, start + len(node.outputs)))
                steps.append(LayerCall(operation, name, given, made))
            numbers.update(zip(map(id, node.outputs), made, strict=True))
    return [numbers[id(tensor)] for tensor in function.outputs]


def _longest_branch_first(
    steps: list[LayerCall], inputs: list[int], outputs: list[int]
) -> list[LayerCall]:
    maker = {k: step for step in steps for k in step.outputs}
    depth = dict.fromkeys(inputs, 0)
    for step in steps:
        deepest = max((depth[k] for k in step.inputs), default=0)
        counts = type(step.operation) in NUMBERED_FIRST
        depth.update(dict.fromkeys(step.outputs, deepest + counts))
    ordered, done, pending = [], set(inputs), outputs[::-1]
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
