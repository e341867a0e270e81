"""What a layer's circuits do to a product, as far as a plan must know. This needs no simulator."""

from dataclasses import dataclass

import numpy as np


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
