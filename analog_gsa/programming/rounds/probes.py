"""Fitting probes to a chip's converters."""

import numpy as np

from ..chips.readout import Readout
from ..chips.wiring import Mapped

_MARGIN = 5
"""Standard deviations of the errors that a product keeps from the end of the ADC's range."""
_ROOM = 0.9
"""The share of that range that is used, since shifts move the products too."""


def usable_probes(
    directions: np.ndarray,
    mapped: Mapped,
    expected: np.ndarray,
    variance: np.ndarray,
    readout: Readout,
    adc_range: float,
) -> np.ndarray:
    """`directions` (probes, rows), each as large as the ADC allows, and rounded to the DAC.

    `expected` and `variance` (rows, columns) describe the cells' effective conductances.
    """
    largest = np.zeros(len(directions))
    for part in readout.parts(directions) if readout.adc_bits else ():
        for rows in mapped.tiles:
            deviation = np.sqrt(part[:, rows] ** 2 @ variance[rows])
            reach = np.abs(part[:, rows] @ expected[rows]) + _MARGIN * deviation
            largest = np.maximum(largest, reach.max(axis=1, initial=0))
    scale = 1 / np.maximum(largest / (_ROOM * adc_range), 1)
    probes = readout.on_dac(directions * scale[:, None])
    return probes[probes.any(axis=1)]
