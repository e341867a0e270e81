"""Fitting probes to a chip's converters."""

from collections.abc import Sequence

import numpy as np

from ..chips.readout import Readout
from ..chips.wiring import Mapped
from .aiming import Aim, Aimed

_MARGIN = 5
"""Standard deviations of the errors that a product keeps from the end of the ADC's range."""
_ROOM = 0.9
"""The share of that range that is used, since shifts move the products too."""
_ROOM_IN_PARTS = 0.7
"""The same for a part of a product. A shift changes a low bit slice altogether."""


def converted_cells(mapped: Mapped, aim: Aim, aimed: Aimed, readout: Readout) -> list[np.ndarray]:
    """Return what each ADC sees of the cells, where circuits convert a product in parts.

    The values are shares of that ADC's range.

    An offset core's ADC sees the offset as well, and each bit slice has an ADC of its own.
    """
    circuits = readout.converters
    if circuits is None or circuits.mixes.tolist() in ([], [[1, -1]]):
        return []
    mixes = circuits.mixes / circuits.limits[:, None]
    empty = aim.exactly(np.zeros(1, np.float32)).conductances
    return [
        mapped.layer.spread_out(mix @ (aimed.conductances - empty)) + mix @ empty for mix in mixes
    ]


def usable_probes(
    directions: np.ndarray,
    mapped: Mapped,
    expected: np.ndarray,
    variance: np.ndarray,
    readout: Readout,
    adc_range: float,
    converted: Sequence[np.ndarray] = (),
) -> np.ndarray:
    """`directions` (probes, rows), each as large as the ADC allows, and rounded to the DAC.

    `expected` and `variance` (rows, columns) describe the cells' effective conductances, and
    `converted` is from `converted_cells`.
    """
    largest = np.zeros(len(directions))
    for part in readout.parts(directions) if readout.adc_bits else ():
        for rows in mapped.tiles:
            deviation = np.sqrt(part[:, rows] ** 2 @ variance[rows])
            reach = np.abs(part[:, rows] @ expected[rows]) + _MARGIN * deviation
            largest = np.maximum(largest, reach.max(axis=1, initial=0))
            for cells in converted:
                share = np.abs(part[:, rows] @ cells[rows]).max(axis=1, initial=0) / _ROOM_IN_PARTS
                largest = np.maximum(largest, share * _ROOM * adc_range)
    scale = 1 / np.maximum(largest / (_ROOM * adc_range), 1)
    probes = readout.on_dac(directions * scale[:, None])
    return probes[probes.any(axis=1)]
