"""The products that a crossbar can compute. All take and give the channels last."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..layers import Parameter
from .backend import Array, keras, tf


@dataclass(eq=False)
class Linear(ABC):
    """One crossbar, with its own copy of the kernel to fold normalization into."""

    name: str
    kernel: np.ndarray
    """The float32 weights, in the crossbar's order."""
    parameters: tuple[Parameter, ...]
    input_shape: tuple[int, ...] = field(default=(), init=False)
    """The shape of its input, as traced on one example."""
    products: int = field(default=1, init=False)
    """The most vectors that one call multiplies for one example."""

    @property
    def groups(self) -> int:
        return 1

    @property
    def weights(self) -> np.ndarray:
        """The kernel as (window positions, input channels per group, columns)."""
        return self.kernel.reshape(-1, *self.kernel.shape[-2:])

    @property
    def columns(self) -> int:
        return self.weights.shape[-1]

    def scale_columns(self, scale: np.ndarray) -> None:
        self.kernel = (self.weights * scale).astype(np.float32).reshape(self.kernel.shape)

    @abstractmethod
    def multiply(self, x: tf.Tensor, kernel: Array) -> tf.Tensor:
        """Compute the layer's product of `x`, with `kernel` in place of the stored kernel."""

    @abstractmethod
    def vectors(self, x: np.ndarray, places: Sequence[int]) -> np.ndarray:
        """Return the vectors (len(x), products, rows) that drive the crossbar's rows for `x`.

        `places` is the shape of the result between its first axis and its channels.
        """

    @abstractmethod
    def _new_layer(self, **options: object) -> keras.Layer:
        """An unbuilt Keras layer for this product."""

    def _keras_kernel(self, kernel: Array) -> tf.Tensor:
        return kernel

    def bare_layer(self) -> keras.Layer:
        """A new Keras layer that computes this product, without bias or activation."""
        layer = self._new_layer(use_bias=False, dtype="float32", name=self.name.replace("/", "."))
        layer.build((None, *self.input_shape[1:]))
        layer.set_weights([np.asarray(self._keras_kernel(self.kernel))])
        return layer


Multiply = Callable[[Linear, tf.Tensor], tf.Tensor]
"""How a pass computes a crossbar's product with a float32 tensor."""


def without_errors(linear: Linear, x: tf.Tensor) -> tf.Tensor:
    return linear.multiply(x, linear.kernel)


def kernels_in(weights: tf.Tensor, analog: Sequence[Linear]) -> dict[Linear, tf.Tensor]:
    """Split the vector of all weights into each analog layer's kernel."""
    parts = tf.split(weights, [linear.kernel.size for linear in analog])
    pairs = zip(analog, parts, strict=True)
    return {linear: tf.reshape(part, linear.kernel.shape) for linear, part in pairs}


class Matrix(Linear):
    """A product of (vectors, rows) alone. With more axes, oneDNN's product corrupts memory."""

    def multiply(self, x: tf.Tensor, kernel: Array) -> tf.Tensor:
        return tf.matmul(x, kernel)

    def vectors(self, x: np.ndarray, places: Sequence[int]) -> np.ndarray:
        return x[:, None]

    def _new_layer(self, **options: object) -> keras.Layer:
        return keras.layers.Dense(self.kernel.shape[1], **options)


@dataclass(frozen=True)
class Sliding:
    """How a window moves over its input. The fields are Keras's arguments of these names."""

    strides: tuple[int, ...]
    padding: str
    dilation_rate: tuple[int, ...]


@dataclass(eq=False)
class Windowed(Linear):
    """A product for each place of a window."""

    sliding: Sliding

    def _sources(self, axis: int, length: int, places: int) -> np.ndarray:
        """Along one axis, the index that each window position reads at each place.

        It is (positions, places). An index beyond either end stands for a zero.
        """
        stride, dilation = self.sliding.strides[axis], self.sliding.dilation_rate[axis]
        within = np.arange(self.kernel.shape[axis])[:, None] * dilation
        reached = within + np.arange(places) * stride
        padding = max(reached.max() + 1 - length, 0)
        return reached - padding // 2

    def vectors(self, x: np.ndarray, places: Sequence[int]) -> np.ndarray:
        count, *lengths, channels = x.shape
        rank, padded = len(lengths), [length + 1 for length in lengths]
        pixels = np.zeros((), np.intp)  # becomes (*window, *places)
        for axis, length in enumerate(lengths):
            sources = self._sources(axis, length, places[axis])
            sources = np.where((sources >= 0) & (sources < length), sources, length)
            others = [k for k in range(2 * rank) if k % rank != axis]
            pixels = pixels * padded[axis] + np.expand_dims(sources, others)
        planes = np.pad(np.moveaxis(x, -1, 1), [(0, 0), (0, 0), *[(0, 1)] * rank])
        windows = planes.reshape(count, channels, -1).take(pixels, axis=2)
        return windows.reshape(count, -1, math.prod(places)).swapaxes(1, 2)


@dataclass(eq=False)
class Convolution(Windowed):
    group_count: int = 1

    @property
    def groups(self) -> int:
        return self.group_count

    def multiply(self, x: tf.Tensor, kernel: Array) -> tf.Tensor:
        if self.groups == 1:
            return keras.ops.conv(x, kernel, **_options(self.sliding))
        # One by one, because grouped convolutions have no gradient on a CPU.
        pairs = zip(*(tf.split(v, self.groups, axis=-1) for v in (x, kernel)), strict=True)
        return tf.concat([keras.ops.conv(*pair, **_options(self.sliding)) for pair in pairs], -1)

    def _new_layer(self, **options: object) -> keras.Layer:
        *window, _, filters = self.kernel.shape
        kind = getattr(keras.layers, f"Conv{len(window)}D")
        return kind(filters, tuple(window), groups=self.groups, **_options(self.sliding), **options)


@dataclass(eq=False)
class Depthwise(Windowed):
    @property
    def groups(self) -> int:
        return self.kernel.shape[-2]

    @property
    def weights(self) -> np.ndarray:
        return self.kernel.reshape(-1, 1, math.prod(self.kernel.shape[-2:]))

    def multiply(self, x: tf.Tensor, kernel: Array) -> tf.Tensor:
        return keras.ops.depthwise_conv(x, kernel, **_options(self.sliding))

    def _new_layer(self, **options: object) -> keras.Layer:
        *window, _, multiplier = self.kernel.shape
        kind = getattr(keras.layers, f"DepthwiseConv{len(window)}D")
        return kind(tuple(window), depth_multiplier=multiplier, **_options(self.sliding), **options)


@dataclass(eq=False)
class Transposed(Windowed):
    """A transposed convolution. Its kernel ends in (inputs, outputs), the reverse of Keras's."""

    output_padding: tuple[int, ...] | None

    def _sources(self, axis: int, length: int, places: int) -> np.ndarray:
        """An input goes to the places that a convolution the other way would read it from."""
        targets = super()._sources(axis, places, length)
        position, source = np.nonzero((targets >= 0) & (targets < places))
        sources = np.full((len(targets), places), -1)
        sources[position, targets[position, source]] = source
        return sources

    def _keras_kernel(self, kernel: Array) -> tf.Tensor:
        return keras.ops.swapaxes(kernel, -1, -2)

    def multiply(self, x: tf.Tensor, kernel: Array) -> tf.Tensor:
        options = _options(self.sliding) | {"output_padding": self.output_padding}
        return keras.ops.conv_transpose(x, self._keras_kernel(kernel), **options)

    def _new_layer(self, **options: object) -> keras.Layer:
        *window, _, filters = self.kernel.shape
        kind = getattr(keras.layers, f"Conv{len(window)}DTranspose")
        options |= _options(self.sliding) | {"output_padding": self.output_padding}
        return kind(filters, tuple(window), **options)


def _options(sliding: Sliding) -> dict[str, object]:
    return vars(sliding) | {"data_format": "channels_last"}
