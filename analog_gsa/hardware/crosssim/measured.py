"""A measured curve as one of CrossSim's device models."""

import hashlib
from functools import cache

import numpy as np
from simulator.devices.idevice import EmptyDevice

from ..measured.curve import MeasuredCurve


class MeasuredDevice(EmptyDevice):
    """A normal programming error, with a curve's bias and spread."""

    curve: MeasuredCurve

    def programming_error(self, input_: np.ndarray) -> np.ndarray:
        bias, spread = self.curve.at(input_, 1 / self.device_params.Rmin)
        errors = bias + spread * np.random.standard_normal(input_.shape)
        return (input_ + errors).astype(input_.dtype)


@cache  # which also keeps the class alive
def registered(curve: MeasuredCurve) -> type[MeasuredDevice]:
    """CrossSim finds a model by the name of its class, so each curve gets a class."""
    digest = hashlib.sha256(repr(curve).encode()).hexdigest()
    return type(f"MeasuredDevice_{digest[:16]}", (MeasuredDevice,), {"curve": curve})
