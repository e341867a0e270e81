"""What a layer's circuits do to a product, as far as a plan must know. This needs no simulator."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Currents:
    """What reaches a layer's ADCs on a chip whose converters the keys of `verify` describe.

    Inputs are within ±1, and currents are in shares of Gmax. All the ADCs have one range.
    """

    mixes: np.ndarray
    """As in `Converters`."""
    rounding_gain: float
    """The error of a product, as a multiple of the rounding error of each of its conversions."""
    largest: float
    """The largest size of any of the currents, over the calibration examples."""
    largest_unsigned: float
    """The same, where an input's positive and negative parts are applied one after the other."""

    def fitted_range(self, unsigned: bool) -> float:
        return self.largest_unsigned if unsigned else self.largest


@dataclass(frozen=True)
class Converters:
    """Inputs are within ±1, and currents are in shares of Gmax. 0 bits is no converter."""

    full_scale: float
    """The layer's input, after its row's gain, that 1 stands for."""
    unsigned: bool
    dac_bits: int
    adc_bits: int
    mixes: np.ndarray
    """(conversions, devices): how each of a weight's devices enters each current that is converted.

    A balanced core has the one row (1, -1). A bit-sliced core has a row for each slice.
    """
    limits: np.ndarray
    """(conversions,): the largest size of each of those currents that its ADC takes."""
    adc_range: float | None
    """That of one signed ADC for the whole product, which would round it as much as they all do."""
    read_noise: float
    """Of a weight in each product, as a multiple of its programming error."""
