"""What Keras 2 saved for `x + y`, `x[:, 0]` or `tf.nn.relu(x)`: the name of a function.

Only the arithmetic functions listed here are ever looked up, so a file cannot name one that reads,
writes or runs anything.
"""

import inspect
from collections.abc import Callable
from functools import reduce

from ..backend import keras, tf
from .settings import Config, Saved, Unreadable

OPERATOR_LAYERS = ("TFOpLambda", "SlicingOpLambda", "TensorFlowOpLayer")

_FAMILIES = ("math", "nn", "linalg", "signal")
_FUNCTIONS = {
    *("broadcast_to", "cast", "clip_by_value", "concat", "convert_to_tensor", "einsum"),
    *("expand_dims", "fill", "gather", "identity", "norm", "one_hot", "ones", "ones_like", "pad"),
    *("range", "repeat", "reshape", "reverse", "roll", "shape", "slice", "split", "squeeze"),
    *("stack", "stop_gradient", "strided_slice", "tensordot", "tile", "transpose", "unstack"),
    *("where", "zeros", "zeros_like", "image.resize", "image.extract_patches"),
}
_GRAPH_OPERATIONS = {
    *("Abs", "Add", "AddV2", "BiasAdd", "Exp", "ExpandDims", "Log", "Max", "Maximum", "Mean"),
    *("Minimum", "Mul", "Neg", "Pad", "Pow", "RealDiv", "Relu", "Relu6", "Reshape", "Sigmoid"),
    *("Softmax", "Sqrt", "Square", "Sub", "Sum", "Tanh", "Transpose"),
}


def _index(tensor: tf.Tensor, slice_spec: Saved, var: None = None) -> tf.Tensor:
    def part(saved: Saved) -> object:
        is_slice = isinstance(saved, dict)
        return slice(saved["start"], saved["stop"], saved["step"]) if is_slice else saved

    several = isinstance(slice_spec, (list, tuple))
    return tensor[tuple(map(part, slice_spec)) if several else part(slice_spec)]


_OPERATORS: dict[str, Callable[..., tf.Tensor]] = {
    "__operators__.add": lambda x, y: x + y,
    "__operators__.eq": lambda self, other: self == other,
    "__operators__.ne": lambda self, other: self != other,
    "__operators__.getitem": _index,
}


class Operator(keras.Layer):
    """A function of tensors and constants. It is connected once, and passes on no mask."""

    def __init__(self, function: Callable[..., tf.Tensor], name: str | None) -> None:
        super().__init__(name=name, autocast=False)
        self._function = function

    def connect(self, first: object, keywords: Config) -> object:
        """Call it on symbolic tensors, which may be anywhere among its arguments."""
        keywords.pop("name", None)
        arguments = (first, keywords)
        leaves = tf.nest.flatten(arguments)
        places = [k for k, leaf in enumerate(leaves) if isinstance(leaf, keras.KerasTensor)]

        def apply(tensors: list[tf.Tensor]) -> tf.Tensor:
            given = dict(zip(places, tensors, strict=True))
            filled = [given.get(k, leaf) for k, leaf in enumerate(leaves)]
            first, keywords = tf.nest.pack_sequence_as(arguments, filled)
            return self._function(first, **keywords)

        self._apply = apply
        return self([leaves[k] for k in places])

    def call(self, tensors: list[tf.Tensor]) -> tf.Tensor:
        return self._apply(tensors)


def make_operator(class_name: str, config: Config, name: str | None) -> Operator:
    if class_name == "TensorFlowOpLayer":
        symbol, function = config["node_def"]["op"], _graph_operation(config)
    else:
        symbol, function = config["function"], _function(config["function"])
    if function is None:
        raise Unreadable(
            f"layer '{name}' calls tf.{symbol}, which is not among the arithmetic functions that a "
            "file may name. Rebuild the model in Keras 3, and pass it to run_experiment(model=...)."
        )
    return Operator(function, name)


def _function(symbol: str) -> Callable[..., tf.Tensor] | None:
    plain = symbol.removeprefix("compat.v1.")
    family, _, member = plain.partition(".")
    in_family = family in _FAMILIES and member.isidentifier() and not member.startswith("_")
    if not in_family and plain not in _FUNCTIONS:
        return _OPERATORS.get(symbol)
    return reduce(lambda module, part: getattr(module, part, None), symbol.split("."), tf)


def _graph_operation(config: Config) -> Callable[..., tf.Tensor] | None:
    """TensorFlow 2.0 to 2.3 saved a node of the graph, and its constant inputs by position."""
    node = config["node_def"]
    if node["op"] not in _GRAPH_OPERATIONS:
        return None
    function = getattr(tf.raw_ops, node["op"])
    attributes = node.get("attr", {})
    options = {"keep_dims": attributes["keep_dims"]["b"]} if "keep_dims" in attributes else {}
    if attributes.get("data_format", {}).get("s", "TkhXQw==") != "TkhXQw==":  # "NHWC" in base 64
        return None
    constants = sorted((int(place), value) for place, value in config["constants"].items())

    def apply(tensors: object) -> tf.Tensor:
        inputs = tf.nest.flatten(tensors)
        for place, value in constants:
            inputs.insert(place, value)
        names = inspect.signature(function).parameters
        return function(**dict(zip(names, inputs, strict=False)), **options)

    return apply
