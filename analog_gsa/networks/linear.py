"""The layers that a crossbar can hold: dense and convolutional ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .backend import keras, tf

_DEPTHWISE = (keras.layers.DepthwiseConv1D, keras.layers.DepthwiseConv2D)
LINEAR_TYPES = (keras.layers.Dense, keras.layers.Conv1D, keras.layers.Conv2D, *_DEPTHWISE)


@dataclass(eq=False)
class Linear:
    """A Keras layer, with its own copy of the kernel and bias to fold normalization into."""

    layer: Any
    name: str
    kernel: np.ndarray
    bias: np.ndarray
    activation: Any
    number: int = 0
    folded: str | None = None
    """The name of the batch normalization that is folded in."""

    @classmethod
    def of(cls, layer: Any, name: str) -> "Linear":
        kernel = np.array(layer.kernel, np.float32)
        outputs = kernel.shape[-1] * (kernel.shape[-2] if isinstance(layer, _DEPTHWISE) else 1)
        bias = np.array(layer.bias if layer.use_bias else np.zeros(outputs), np.float32)
        return cls(layer, name, kernel, bias, layer.activation)

    @property
    def depthwise(self) -> bool:
        return isinstance(self.layer, _DEPTHWISE)

    @property
    def groups(self) -> int:
        return self.kernel.shape[-2] if self.depthwise else getattr(self.layer, "groups", 1)

    @property
    def channel_axis(self) -> int:
        return 1 if getattr(self.layer, "data_format", None) == "channels_first" else -1

    def fold(self, norm: Any) -> None:
        mean, variance = (np.array(v, float) for v in (norm.moving_mean, norm.moving_variance))
        scale = (np.array(norm.gamma) if norm.scale else 1) / np.sqrt(variance + norm.epsilon)
        per_weight = scale.reshape(self.kernel.shape[-2:]) if self.depthwise else scale
        self.kernel = (self.kernel * per_weight).astype(np.float32)
        offset = np.array(norm.beta) if norm.center else 0
        self.bias = ((self.bias - mean) * scale + offset).astype(np.float32)
        self.folded = norm.name

    def multiply(self, x: Any, kernel: Any) -> Any:
        """The layer's product with `kernel` in place of its own, before bias and activation."""
        layer, rank = self.layer, self.kernel.ndim - 2
        if rank == 0:
            return tf.matmul(x, kernel)
        if self.channel_axis == 1:  # TensorFlow's CPU convolutions want the channels last
            x = keras.ops.moveaxis(x, 1, -1)
        padding = layer.padding
        if padding == "causal":
            before = layer.dilation_rate[0] * (layer.kernel_size[0] - 1)
            x, padding = tf.pad(x, [[0, 0], [before, 0], [0, 0]]), "valid"
        options = (layer.strides, padding, "channels_last", layer.dilation_rate)
        if self.depthwise:
            y = keras.ops.depthwise_conv(x, kernel, *options)
        elif self.groups == 1:
            y = keras.ops.conv(x, kernel, *options)
        else:  # one by one, because grouped convolutions have no gradient on a CPU
            pairs = zip(*(tf.split(v, self.groups, axis=-1) for v in (x, kernel)), strict=True)
            y = tf.concat([keras.ops.conv(*pair, *options) for pair in pairs], axis=-1)
        return keras.ops.moveaxis(y, -1, 1) if self.channel_axis == 1 else y

    def finish(self, product: Any) -> Any:
        """Add the digital bias and activate."""
        if self.channel_axis == 1:
            return self.activation(product + self.bias.reshape(-1, *[1] * (self.kernel.ndim - 2)))
        return self.activation(tf.nn.bias_add(product, self.bias))
