"""The real numbers that a quantized kernel stands for."""

import math

import numpy as np

from .backend import keras, tf
from .runner import Overrides, overridden

_ROWS_AT_ONCE = 1024


def float_matrix(layer: keras.Layer, inputs: tuple[int, ...], columns: int) -> np.ndarray:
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
