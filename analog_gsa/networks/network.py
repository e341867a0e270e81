"""A network whose analog weights are an argument."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError, suggest
from .backend import keras, tf
from .graph import flatten
from .lanes.plan import Plan, make_plan
from .linear import Linear

_VALUES_PER_CHUNK = 2**21  # of the widest layer; larger chunks leave the cache and gain nothing


class Network:
    """Weights are one float32 vector: the analog layers' kernels, flattened, in layer order.

    Outputs have shape (images, k), and stop short of a last softmax or sigmoid (see `head`).
    """

    def __init__(self, model: Any, source: str, digital: Sequence[str] = ()) -> None:
        self.model, self.source = model, source
        self.graph = flatten(model, source)
        self.head = self.graph.head
        left_out = [self.find(key, "network.digital") for key in digital]
        self.analog = [linear for linear in self.graph.linears if linear not in left_out]
        if not self.analog:
            raise InputError("network.digital leaves no analog layer. Take one off that list.")
        self.weights = np.concatenate([linear.kernel.ravel() for linear in self.analog])
        self.input_shape = tuple(model.inputs[0].shape[1:])
        widest = max(math.prod(side or 32 for side in step.shape) for step in self.graph.steps)
        self.chunk = max(1, _VALUES_PER_CHUNK // widest)
        self._forward = tf.function(self.apply, autograph=False, reduce_retracing=True)

    def find(self, key: str, where: str) -> Linear:
        """The layer with this name or number."""
        named = {linear.name: linear for linear in self.graph.linears}
        numbered = {str(linear.number): linear for linear in self.graph.linears}
        if key not in named | numbered:
            raise InputError(
                f"{where}: there is no dense or convolutional layer '{key}'. "
                f"{suggest(key, named)} Numbers run from 0 to {len(numbered) - 1}."
            )
        return (numbered | named)[key]

    def apply(self, weights: Any, images: Any) -> Any:
        """The forward pass, on tensors."""
        parts = tf.split(weights, [linear.kernel.size for linear in self.analog])
        kernels = {
            linear: tf.reshape(part, linear.kernel.shape)
            for linear, part in zip(self.analog, parts, strict=True)
        }
        return self.graph.run(images, lambda one, x: one.multiply(x, kernels.get(one, one.kernel)))

    def with_tensorflow(self, weights: np.ndarray, images: np.ndarray) -> np.ndarray:
        """Outputs for one vector of weights, from one compiled function."""
        tensor = tf.constant(weights)
        return self.in_chunks(lambda part: self._forward(tensor, part), images, self.chunk)

    @staticmethod
    def in_chunks(forward: Callable[[Any], Any], images: np.ndarray, chunk: int) -> np.ndarray:
        parts = np.array_split(images, -(-len(images) // chunk))
        return np.concatenate([forward(tf.constant(part)).numpy() for part in parts])

    @cached_property
    def plan(self) -> Plan | None:
        """The same network for our own kernels; None if they do not cover it."""
        return make_plan(self.graph, self.analog, self.input_shape)

    def require_faithful(self, images: np.ndarray) -> None:
        """Check on a few images that the flattened graph computes what the model does."""
        images = images[:4]
        structure = getattr(self.model, "_inputs_struct", None)  # Keras 2 files expect a list
        try:
            parts = keras.tree.flatten(self.model(keras.tree.pack_sequence_as(structure, [images])))
            ours = self.apply(self.weights, tf.constant(images))
        except (ValueError, TypeError, tf.errors.OpError) as error:
            if any(linear.channel_axis == 1 for linear in self.graph.linears):
                return  # Keras itself may be unable to run channels-first on this machine
            raise InputError(f"{self.source}: the model fails on these images: {error}") from None
        theirs = np.hstack([np.reshape(part, (len(images), -1)) for part in parts])
        ours = keras.activations.get(self.head)(ours).numpy()
        if not np.allclose(ours, theirs, rtol=0, atol=0.01 * np.abs(theirs).max() + 1e-6):
            raise InputError(
                f"{self.source}: the model gives other outputs when run layer by layer. Remove "
                "masking and any layer that is called with training=True."
            )

    def describe(self) -> list[dict[str, Any]]:
        """A row for every layer that has weights: whether it is analog, and if not, why."""
        rows = {}
        for step in self.graph.steps:
            operation, linear = step.operation, step.linear
            if not getattr(operation, "weights", None):
                continue
            if linear is None:
                norm = isinstance(operation, keras.layers.BatchNormalization)
                note = "folding it would not be exact" if norm else "no crossbar mapping"
            elif linear in self.analog:
                note = f"with {linear.folded} folded in" if linear.folded else ""
            else:
                note = "left out by network.digital"
            rows[id(operation)] = {
                "layer": linear.number if linear else None,
                "name": linear.name if linear else operation.name,
                "type": type(operation).__name__,
                "weights": linear.kernel.size if linear else operation.count_params(),
                "analog": linear in self.analog,
                "note": note,
            }
        return list(rows.values())
