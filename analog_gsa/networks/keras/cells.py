"""Recurrent cells. As in CrossSim, each is one crossbar: the input's rows, and then the state's.

Keras's own layers still run the loop over time, with its masks and directions.
"""

import numpy as np

from ..layers import Parameter
from .backend import keras, tf
from .linear import Matrix, Multiply
from .sites import KerasSite, behaves_as


class Cell(KerasSite):
    def __init__(self, cell: keras.Layer, name: str) -> None:
        arrays = {
            f"{name}/{key}": np.array(getattr(cell, key), np.float32)
            for key in ("kernel", "recurrent_kernel")
        }
        parameters = tuple(Parameter.in_order(key, array.shape) for key, array in arrays.items())
        matrix = Matrix(name, np.vstack(list(arrays.values())), parameters)
        super().__init__(cell, [matrix])
        self._bias = np.array(cell.bias if cell.use_bias else 0, np.float32)

    def _drive(self, multiply: Multiply, x: tf.Tensor, state: tf.Tensor) -> tf.Tensor:
        return multiply(self.linears[0], tf.concat([x, state], axis=1))

    def _step(self, multiply: Multiply, x: tf.Tensor, states: list[tf.Tensor]) -> list[tf.Tensor]:
        """Return the next states, of which the first is the output."""
        return [self.layer.activation(self._drive(multiply, x, states[0]) + self._bias)]

    def call(
        self, multiply: Multiply, inputs: tf.Tensor, states: object, *_: object, **__: object
    ) -> object:
        before = [tf.cast(state, tf.float32) for state in keras.tree.flatten(states)]
        after = self._step(multiply, tf.cast(inputs, tf.float32), before)
        after = [tf.cast(state, self.dtype) for state in after]
        return after[0], after if keras.tree.is_nested(states) else after[0]


class LSTMCell(Cell):
    """Columns are the input, forget, candidate and output gates, as in CrossSim."""

    def _step(self, multiply: Multiply, x: tf.Tensor, states: list[tf.Tensor]) -> list[tf.Tensor]:
        gate, activation = self.layer.recurrent_activation, self.layer.activation
        hidden, carry = states
        sums = self._drive(multiply, x, hidden) + self._bias
        admit, forget, candidate, output = tf.split(sums, 4, axis=1)
        carry = gate(forget) * carry + gate(admit) * activation(candidate)
        return [gate(output) * activation(carry), carry]


class GRUCell(Cell):
    """Columns are the update, reset and candidate gates.

    The reset gate scales only the state's part of the candidate, so the input's rows and the
    state's are driven in turn.
    """

    def _step(self, multiply: Multiply, x: tf.Tensor, states: list[tf.Tensor]) -> list[tf.Tensor]:
        cell, (hidden,) = self.layer, states
        input_bias, state_bias = self._bias if self._bias.ndim == 2 else (self._bias, 0.0)
        no_input = tf.zeros_like(x)
        of_input = tf.split(self._drive(multiply, x, tf.zeros_like(hidden)) + input_bias, 3, axis=1)
        of_state = tf.split(self._drive(multiply, no_input, hidden) + state_bias, 3, axis=1)
        update = cell.recurrent_activation(of_input[0] + of_state[0])
        reset = cell.recurrent_activation(of_input[1] + of_state[1])
        if cell.reset_after:
            recalled = reset * of_state[2]
        else:
            recalled = tf.split(self._drive(multiply, no_input, reset * hidden), 3, axis=1)[2]
        return [update * hidden + (1 - update) * cell.activation(of_input[2] + recalled)]


def cell_site(layer: keras.Layer, name: str) -> Cell | None:
    """Return the site of a recurrent cell, or None for a layer of another kind."""
    if behaves_as(layer, keras.layers.LSTMCell):
        return LSTMCell(layer, name)
    if behaves_as(layer, keras.layers.GRUCell):
        return GRUCell(layer, name)
    return Cell(layer, name) if behaves_as(layer, keras.layers.SimpleRNNCell) else None
