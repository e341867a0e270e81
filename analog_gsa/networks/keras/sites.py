"""The Keras layers that hold crossbars, rewritten so that a pass supplies their products."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..layers import Parameter
from .backend import keras, tf
from .linear import Convolution, Depthwise, Linear, Matrix, Multiply, Sliding, Transposed
from .runner import Overrides, overridden

_ROWS_AT_ONCE = 1024
_L = keras.layers
CONVOLUTIONS = (_L.Conv1D, _L.Conv2D, _L.Conv3D)
DEPTHWISE = (_L.DepthwiseConv1D, _L.DepthwiseConv2D)
SEPARABLE = (_L.SeparableConv1D, _L.SeparableConv2D)
TRANSPOSED = (_L.Conv1DTranspose, _L.Conv2DTranspose, _L.Conv3DTranspose)


def behaves_as(layer: keras.Layer, *kinds: type) -> bool:
    """Whether `layer` is of one of these classes, and overrides nothing that it computes with."""
    methods = ("call", "convolution_op")
    return any(
        isinstance(layer, kind)
        and all(getattr(type(layer), name, None) is getattr(kind, name, None) for name in methods)
        for kind in kinds
    )


class KerasSite(ABC):
    """A layer and its crossbars."""

    def __init__(self, layer: keras.Layer, linears: list[Linear]) -> None:
        self.layer, self.linears = layer, linears
        self.dtype: str = layer.compute_dtype
        """The type that `call` returns. The products themselves are float32."""
        self.folded: keras.layers.BatchNormalization | None = None
        """The batch normalization that is folded in."""

    @abstractmethod
    def call(self, multiply: Multiply, *args: Any, **kwargs: Any) -> object:
        """What the layer's own `call` returns in inference."""


class FeedForward(KerasSite):
    """A layer that computes products, and then a digital bias and activation."""

    def __init__(self, layer: keras.Layer, linears: list[Linear]) -> None:
        super().__init__(layer, linears)
        self.activation = layer.activation or keras.activations.linear
        self.channel_axis = 1 if getattr(layer, "data_format", "") == "channels_first" else -1
        self.columns = linears[-1].columns
        bias = getattr(layer, "bias", None)
        self.bias = np.array(np.zeros(self.columns) if bias is None else bias, np.float32)

    @abstractmethod
    def _product(self, multiply: Multiply, x: tf.Tensor) -> tf.Tensor: ...

    def call(self, multiply: Multiply, inputs: tf.Tensor, *_: object, **__: object) -> tf.Tensor:
        x = tf.cast(inputs, tf.float32)
        if self.channel_axis == 1:  # TensorFlow's CPU convolutions want the channels last
            x = keras.ops.moveaxis(x, 1, -1)
        y = self._product(multiply, x)
        by_channel = self.bias.shape == (y.shape[-1],)
        y = tf.nn.bias_add(y, self.bias) if by_channel else y + self.bias
        if self.channel_axis == 1:
            y = keras.ops.moveaxis(y, -1, 1)
        return tf.cast(self.activation(y), self.dtype)

    def can_fold(self, norm: keras.layers.BatchNormalization, shape: tuple[int, ...]) -> bool:
        """Whether `norm` scales whole columns, given the shape of this layer's output."""
        return (
            self.activation is keras.activations.linear
            and (norm.axis - self.channel_axis) % len(shape) == 0
            and self.bias.shape == (shape[self.channel_axis],) == (self.columns,)
        )

    def fold(self, norm: keras.layers.BatchNormalization) -> None:
        mean, variance = (np.array(v, float) for v in (norm.moving_mean, norm.moving_variance))
        scale = (np.array(norm.gamma) if norm.scale else 1) / np.sqrt(variance + norm.epsilon)
        self.linears[-1].scale_columns(scale)
        offset = np.array(norm.beta) if norm.center else 0
        self.bias = ((self.bias - mean) * scale + offset).astype(np.float32)
        self.folded = norm


class Projection(FeedForward):
    """A dense layer, or an einsum that sums its input's last axes against its kernel's first."""

    def __init__(self, layer: keras.Layer, name: str, shape: tuple[int, ...], summed: int) -> None:
        self._inputs, self._outputs = shape[:summed], shape[summed:]
        kernel = _float_matrix(layer, self._inputs, math.prod(self._outputs))
        super().__init__(layer, [Matrix(name, kernel, (Parameter.in_order(name, shape),))])
        if getattr(layer, "bias", None) is None:
            self.bias = np.zeros(self._outputs, np.float32)

    def _product(self, multiply: Multiply, x: tf.Tensor) -> tf.Tensor:
        leading = keras.ops.shape(x)[: -len(self._inputs)]
        y = multiply(self.linears[0], tf.reshape(x, (-1, math.prod(self._inputs))))
        return tf.reshape(y, (*leading, *self._outputs))


class Convolutions(FeedForward):
    """One convolution, or the two of a separable layer."""

    def _product(self, multiply: Multiply, x: tf.Tensor) -> tf.Tensor:
        if self.layer.padding == "causal":
            before = self.layer.dilation_rate[0] * (self.layer.kernel_size[0] - 1)
            x = tf.pad(x, [[0, 0], [before, 0], [0, 0]])
        for linear in self.linears:
            x = multiply(linear, x)
        return x


def feed_forward_site(layer: keras.Layer, name: str) -> FeedForward | None:
    """Return the site of a dense or convolutional layer, or None for one of another kind."""
    if behaves_as(layer, _L.Dense):
        rows = layer.input_spec.axes[-1]
        return Projection(layer, name, (rows, layer.units), 1)
    if behaves_as(layer, _L.EinsumDense):
        summed = _summed_axes(layer.equation)
        return Projection(layer, name, _einsum_shape(layer), summed) if summed else None
    if behaves_as(layer, *CONVOLUTIONS, *DEPTHWISE, *SEPARABLE, *TRANSPOSED):
        return Convolutions(layer, _convolutions(layer, name))
    return None


def _summed_axes(equation: str) -> int:
    """How many axes an einsum sums over, if it is a plain matrix product; else 0."""
    operands, result = equation.replace(" ", "").split("->")
    given, kernel = operands.split(",")
    summed = sum(letter in given for letter in kernel)
    leading = given.removesuffix(kernel[:summed])
    plain = leading != given and leading + kernel[summed:] == result
    return summed if plain and summed < len(kernel) else 0


def _einsum_shape(layer: keras.Layer) -> tuple[int, ...]:
    """Return the kernel's true shape. Quantization may store it packed into another."""
    if not layer.quantization_mode:
        return tuple(layer.kernel.shape)
    config = layer.get_config()
    twin = _L.EinsumDense(config["equation"], config["output_shape"], kernel_initializer="zeros")
    twin.build_from_config(layer.get_build_config())
    return tuple(twin.kernel.shape)


def _convolutions(layer: keras.Layer, name: str) -> list[Linear]:
    def array(variable: keras.Variable, name: str) -> tuple[str, np.ndarray, tuple[Parameter]]:
        kernel = np.array(variable, np.float32)
        return name, kernel, (Parameter.in_order(name, kernel.shape),)

    padding = "valid" if layer.padding == "causal" else layer.padding
    sliding = Sliding(tuple(layer.strides), padding, tuple(layer.dilation_rate))
    if isinstance(layer, SEPARABLE):
        ones = (1,) * len(layer.strides)
        depthwise = array(layer.depthwise_kernel, f"{name}/depthwise_kernel")
        pointwise = array(layer.pointwise_kernel, f"{name}/pointwise_kernel")
        return [
            Depthwise(*depthwise, sliding),
            Convolution(*pointwise, Sliding(ones, "valid", ones)),
        ]
    if isinstance(layer, DEPTHWISE):
        return [Depthwise(*array(layer.kernel, name), sliding)]
    if isinstance(layer, CONVOLUTIONS):
        return [Convolution(*array(layer.kernel, name), sliding, layer.groups)]
    kernel = np.array(layer.kernel, np.float32)
    *window, outputs, inputs = kernel.shape
    parameter = Parameter(name, kernel.shape, (math.prod(window), outputs, inputs), (0, 2, 1))
    swapped = np.ascontiguousarray(kernel.swapaxes(-1, -2))
    return [Transposed(name, swapped, (parameter,), sliding, layer.output_padding)]


def _float_matrix(layer: keras.Layer, inputs: tuple[int, ...], columns: int) -> np.ndarray:
    """A dense or einsum layer's kernel as float32 (rows, columns). It sums over axes `inputs`.

    Each release of Keras packs codes and scales in its own way, so the layer itself is asked: it
    answers a one-hot input, which quantizes exactly, with one row.
    """
    rows = math.prod(inputs)
    if layer.quantization_mode in (None, "float8"):  # float8 keeps the kernel in full
        return np.array(layer.kernel, np.float32).reshape(rows, columns)
    between = (1,) * ((layer.input_spec.ndim or len(inputs) + 1) - len(inputs) - 1)
    bare: Overrides = [(layer, "bias", None), (layer, "activation", None)]
    parts = []
    with overridden(bare):
        for first in range(0, rows, _ROWS_AT_ONCE):
            one_hot = np.eye(min(_ROWS_AT_ONCE, rows - first), rows, first, np.float32)
            x = tf.cast(one_hot.reshape(-1, *between, *inputs), layer.compute_dtype)
            parts.append(np.array(layer.quantized_call(x), np.float32).reshape(-1, columns))
    return np.vstack(parts)
