"""Running a network through CrossSim's own Keras layers. Importing this imports CrossSim."""

from typing import Any

import numpy as np
from simulator.algorithms.dnn.keras import from_keras

from ..errors import InputError
from .backend import tf
from .linear import Linear
from .network import Network

# With read noise or parasitics CrossSim keeps a copy of the matrix per window.
_CELLS_PER_CHUNK = 2**24


def signal_ranges(network: Network, images: np.ndarray) -> list[tuple[float, float, float]]:
    """Per analog layer, without errors: its least input, and its peak input and output."""
    ranges = dict.fromkeys(network.analog, (0.0, 0.0, 0.0))

    def watch(linear: Linear, x: Any) -> Any:
        y = linear.multiply(x, linear.kernel)
        if linear in ranges:
            least, peak_in, peak_out = ranges[linear]
            ranges[linear] = (
                min(least, float(np.min(x))),
                max(peak_in, float(np.abs(x).max())),
                max(peak_out, float(np.abs(y).max())),
            )
        return y

    network.in_chunks(lambda part: network.graph.run(part, watch), images, network.chunk)
    return list(ranges.values())


class AnalogLayers:
    """`cores` holds each analog layer's AnalogCore, for a sampler to program."""

    def __init__(self, network: Network, params: list[Any]) -> None:
        self._network, self._layers, widest = network, {}, 1
        steps = {step.linear: step for step in network.graph.steps}
        for linear, own in zip(network.analog, params, strict=True):
            # Bias and activation stay digital, so CrossSim gets the bare product.
            config = linear.layer.get_config() | {"use_bias": False, "activation": None}
            bare = type(linear.layer).from_config(config)
            bare.build(steps[linear].node.input_tensors[0].shape)
            bare.set_weights([linear.kernel])
            try:
                self._layers[linear] = from_keras(bare, own)
            except (NotImplementedError, ValueError) as error:
                raise InputError(
                    f"inference: CrossSim cannot run layer '{linear.name}' ({error}). "
                    "List it under network.digital."
                ) from None
            windows = np.prod([side or 32 for side in steps[linear].shape]) // len(linear.bias)
            widest = max(widest, int(windows) * linear.kernel.size * linear.groups)
        self.cores = [layer.core.core for layer in self._layers.values()]
        self._chunk = max(1, _CELLS_PER_CHUNK // widest)

    def _multiply(self, linear: Linear, x: Any) -> Any:
        if linear in self._layers:
            return tf.cast(self._layers[linear].call(x), tf.float32)
        return linear.multiply(x, linear.kernel)

    def __call__(self, images: np.ndarray) -> np.ndarray:
        """Outputs with the cores as they are programmed now."""
        graph = self._network.graph
        return self._network.in_chunks(lambda x: graph.run(x, self._multiply), images, self._chunk)
