"""Finding CrossSim's twin of one of a network's layers."""

from dataclasses import replace

from simulator.algorithms.dnn.analog_layer import AnalogLayer

from ...errors import InputError
from .arrays import CROSSSIM_ERRORS, Layout
from .frameworks import Converted, convert_layer
from .generator import FIXED_SEED, seeded
from .sampler import Layer


def converted_layer(layer: Layer, bare_layer: object) -> tuple[Converted, Layout]:
    try:
        with seeded(FIXED_SEED):
            converted = convert_layer(bare_layer)
            return converted, _layout_for(converted.inner, layer)
    except CROSSSIM_ERRORS as error:
        raise InputError(
            f"inference: CrossSim cannot run layer '{layer.crossbar.name}' ({error}). "
            "List it under network.digital."
        ) from None


def _layout_for(inner: AnalogLayer, layer: Layer) -> Layout:
    """The sampler's layout with parameters of its own, if CrossSim's layer has that shape."""
    layout = layer.layout
    if inner.shape != layout.matrix.shape:
        raise ValueError(f"its matrix there is {inner.shape}, and ours {layout.matrix.shape}")
    return replace(layout, params=layout.params.copy())
