"""The products that a crossbar can compute. All take and give the channels last."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..layers import Parameter
from .backend import keras, tf


@dataclass(eq=False)
class Linear(ABC):
    """One crossbar, with its own copy of the kernel to fold normalization into."""

    name: str
    kernel: np.ndarray
    """float32, in the crossbar's order."""
    parameters: tuple[Parameter, ...]
    input_shape: tuple[int, ...] = field(default=(), init=False)
    """As seen on one image."""
    products: int = field(default=1, init=False)
    """The most vectors that one call multiplies for one image."""

    @property
    def groups(self) -> int:
        return 1

    @property
    def weights(self) -> np.ndarray:
        """(window positions, input channels per group, columns)."""
        return self.kernel.reshape(-1, *self.kernel.shape[-2:])

    def scale_columns(self, scale: np.ndarray) -> None:
        self.kernel = (self.weights * scale).astype(np.float32).reshape(self.kernel.shape)

    @abstractmethod
    def multiply(self, x: Any, kernel: Any) -> Any:
        """The product of `x` with `kernel` in place of its own."""

    @abstractmethod
    def _new_layer(self, **options: Any) -> Any:
        """An unbuilt Keras layer for this product."""

    def _keras_kernel(self, kernel: Any) -> Any:
        return kernel

    def bare_layer(self) -> Any:
        """A new Keras layer that computes this product, without bias or activation."""
        layer = self._new_layer(use_bias=False, dtype="float32", name=self.name.replace("/", "."))
        layer.build((None, *self.input_shape[1:]))
        layer.set_weights([np.asarray(self._keras_kernel(self.kernel))])
        return layer


Multiply = Callable[[Linear, Any], Any]
"""How a pass computes a crossbar's product with a float32 tensor."""


def without_errors(linear: Linear, x: Any) -> Any:
    return linear.multiply(x, linear.kernel)


class Matrix(Linear):
    """Takes (vectors, rows). oneDNN's product of a matrix with more axes corrupts memory."""

    def multiply(self, x: Any, kernel: Any) -> Any:
        return tf.matmul(x, kernel)

    def _new_layer(self, **options: Any) -> Any:
        return keras.layers.Dense(self.kernel.shape[1], **options)


@dataclass(frozen=True)
class Sliding:
    """How a window moves over its input. The fields are Keras's arguments of these names."""

    strides: tuple[int, ...]
    padding: str
    dilation_rate: tuple[int, ...]


@dataclass(eq=False)
class Convolution(Linear):
    sliding: Sliding
    group_count: int = 1

    @property
    def groups(self) -> int:
        return self.group_count

    def multiply(self, x: Any, kernel: Any) -> Any:
        if self.groups == 1:
            return keras.ops.conv(x, kernel, **_options(self.sliding))
        # One by one, because grouped convolutions have no gradient on a CPU.
        pairs = zip(*(tf.split(v, self.groups, axis=-1) for v in (x, kernel)), strict=True)
        return tf.concat([keras.ops.conv(*pair, **_options(self.sliding)) for pair in pairs], -1)

    def _new_layer(self, **options: Any) -> Any:
        *window, _, filters = self.kernel.shape
        kind = getattr(keras.layers, f"Conv{len(window)}D")
        return kind(filters, tuple(window), groups=self.groups, **_options(self.sliding), **options)


@dataclass(eq=False)
class Depthwise(Linear):
    sliding: Sliding

    @property
    def groups(self) -> int:
        return self.kernel.shape[-2]

    @property
    def weights(self) -> np.ndarray:
        return self.kernel.reshape(-1, 1, math.prod(self.kernel.shape[-2:]))

    def multiply(self, x: Any, kernel: Any) -> Any:
        return keras.ops.depthwise_conv(x, kernel, **_options(self.sliding))

    def _new_layer(self, **options: Any) -> Any:
        *window, _, multiplier = self.kernel.shape
        kind = getattr(keras.layers, f"DepthwiseConv{len(window)}D")
        return kind(tuple(window), depth_multiplier=multiplier, **_options(self.sliding), **options)


@dataclass(eq=False)
class Transposed(Linear):
    """Its kernel ends in (inputs, outputs) like the others; Keras's ends in (outputs, inputs)."""

    sliding: Sliding
    output_padding: tuple[int, ...] | None

    def _keras_kernel(self, kernel: Any) -> Any:
        return keras.ops.swapaxes(kernel, -1, -2)

    def multiply(self, x: Any, kernel: Any) -> Any:
        options = _options(self.sliding) | {"output_padding": self.output_padding}
        return keras.ops.conv_transpose(x, self._keras_kernel(kernel), **options)

    def _new_layer(self, **options: Any) -> Any:
        *window, _, filters = self.kernel.shape
        kind = getattr(keras.layers, f"Conv{len(window)}DTranspose")
        options |= _options(self.sliding) | {"output_padding": self.output_padding}
        return kind(filters, tuple(window), **options)


def _options(sliding: Sliding) -> dict[str, Any]:
    return vars(sliding) | {"data_format": "channels_last"}
