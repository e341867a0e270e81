"""CrossSim's analog layers for Keras and PyTorch. Each imports its own framework alone."""

from collections.abc import Callable
from dataclasses import dataclass

from simulator import CrossSimParameters
from simulator.algorithms.dnn.analog_layer import AnalogLayer

_KERAS = ("Dense", "Conv1D", "Conv2D", "Conv3D", "DepthwiseConv1D", "DepthwiseConv2D")
_TORCH = ("Linear", "Conv1d", "Conv2d", "Conv3d", "RNNCell", "LSTMCell", "GRUCell")


@dataclass(frozen=True)
class Converted:
    call: Callable[..., object]
    """Takes and returns the framework's tensors."""
    inner: AnalogLayer
    """What `call` hands its inputs to: it cuts them into vectors for its `core`."""


def convert_layer(layer: object) -> Converted:
    """CrossSim's twin of `layer`, with ideal devices. NotImplementedError if it has none."""
    packages = {kind.__module__.partition(".")[0] for kind in type(layer).__mro__}
    return _from_keras(layer) if "keras" in packages else _from_torch(layer)


def _require_kind(layer: object, framework: object, names: tuple[str, ...]) -> None:
    if type(layer) not in [getattr(framework, name) for name in names]:
        raise NotImplementedError(f"it has no analog {type(layer).__name__}")


def _from_keras(layer: object) -> Converted:
    import keras
    from simulator.algorithms.dnn.keras import from_keras

    _require_kind(layer, keras.layers, _KERAS)
    analog = from_keras(layer, CrossSimParameters())

    def call(inputs: object) -> object:
        return keras.ops.convert_to_tensor(analog.call(inputs))

    return Converted(call, analog.core)


def _from_torch(layer: object) -> Converted:
    import torch
    from simulator.algorithms.dnn.torch import from_torch

    _require_kind(layer, torch.nn, _TORCH)
    with torch.random.fork_rng(devices=[]):  # a new module draws its initial weights
        analog = from_torch(layer, CrossSimParameters()).eval()
    return Converted(torch.no_grad()(analog.forward), analog.core)
