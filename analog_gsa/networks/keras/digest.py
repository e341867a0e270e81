"""A fingerprint of a model in memory.

It is taken from the traced operations, not from the configuration, so it sees the code of custom
and Lambda layers, and no layer's name.
"""

import hashlib
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...data.examples import Examples
from .backend import lock, tf
from .runner import Runner

if TYPE_CHECKING:
    from tensorflow.core.framework.function_pb2 import FunctionDef

_NAMES = ("shared_name", "token", "tensor_name", "element_name")  # attributes that only label


def model_digest(runner: Runner, example: Examples) -> str:
    """SHA-256 of what the model computes on inputs like `example`."""

    def trace(*tensors: tf.Tensor) -> list[tf.Tensor]:
        with runner.session():
            return runner.call(tensors)

    with lock:
        traced = tf.function(trace, autograph=False)
        function = traced.get_concrete_function(*map(tf.constant, example.inputs))
        graph = function.graph
        leaves = {tensor.op.name: f"input {k}".encode() for k, tensor in enumerate(function.inputs)}
        variables = {id(variable.handle): variable for variable in graph.variables}
        for outside, inside in graph.captures:
            leaves[inside.op.name] = _contents(variables.get(id(outside), outside))
        definition = graph.as_graph_def()
    library = {entry.signature.name: entry for entry in definition.library.function}
    ends = [tensor.name for tensor in function.outputs]
    return _digest(definition.node, ends, leaves, library).hex()


def _contents(value: tf.Tensor | tf.Variable) -> bytes:
    if value.dtype in (tf.resource, tf.variant):
        return b"handle"
    array = np.asarray(value.numpy())
    data = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
    return hashlib.sha256(f"{array.dtype}{array.shape}".encode() + data).digest()


def _digest(
    nodes: Sequence[tf.compat.v1.NodeDef],
    ends: list[str],
    leaves: dict[str, bytes],
    library: dict[str, "FunctionDef"],
) -> bytes:
    """Hash the nodes that `ends` depend on, numbered in the order in which they are reached."""
    digest, by_name = hashlib.sha256(), {node.name: node for node in nodes}
    reached: list[str] = []
    numbers: dict[str, int] = {}

    def link(reference: str) -> None:
        name, _, output = reference.partition(":")
        if name not in numbers:
            numbers[name] = len(reached)
            reached.append(name)
        digest.update(f"({numbers[name]}:{output})".encode())

    for end in ends:
        link(end)
    for name in reached:  # which grows meanwhile
        if name in leaves:
            digest.update(leaves[name])
            continue
        node = by_name[name]
        digest.update(node.op.encode())
        for key in sorted(node.attr):
            if not key.startswith("_") and key not in _NAMES:
                digest.update(key.encode() + _attribute(node.attr[key], library))
        for reference in node.input:
            if not reference.startswith("^"):  # which only orders
                link(reference)
    return digest.digest()


def _attribute(value: tf.compat.v1.AttrValue, library: dict[str, "FunctionDef"]) -> bytes:
    called = [value.func] if value.HasField("func") else value.list.func
    if not called:
        return value.SerializeToString(deterministic=True)
    digests = []
    for function in (library[entry.name] for entry in called):
        signature = function.signature
        leaves = {arg.name: f"input {k}".encode() for k, arg in enumerate(signature.input_arg)}
        ends = [function.ret[arg.name] for arg in signature.output_arg]
        digests.append(_digest(function.node_def, ends, leaves, library))
    return b"".join(digests)
