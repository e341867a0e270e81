"""Fitting probes to a chip's converters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...hardware.mapped_layer import MappedLayer
from ...hardware.periphery import converted_cells
from ..chip.readout import Readout
from .aiming import Aim, Aimed

_MARGIN = 5
"""Standard deviations of the errors that a product keeps from the end of the ADC's range."""
_ROOM = 0.9
"""The share of that range that is used, since shifts move the products too."""
_ROOM_IN_PARTS = 0.7
"""The same for a part of a product. A shift changes a low bit slice altogether."""


@dataclass(frozen=True, eq=False)
class ConvertedPart:
    """What one ADC sees of the cells (rows, columns), in shares of its range."""

    expected: np.ndarray
    variance: np.ndarray | None = None
    """From errors and shifts. Circuits, whose ranges are their own, get only `_ROOM_IN_PARTS`."""


def converted_parts(
    mapped: MappedLayer, aim: Aim, aimed: Aimed, readout: Readout
) -> list[ConvertedPart]:
    """Return nothing for a pair of devices, whose ADC sees the product itself.

    An offset core's ADC sees the offset as well, and each bit slice has an ADC of its own.
    """
    periphery = readout.periphery
    if periphery.mixes.tolist() in ([], [[1, -1]]):
        return []
    empty = aim.exactly(np.zeros(1, np.float32)).conductances
    mixes = periphery.mixes / periphery.limits[:, None]
    cells = converted_cells(mapped, mixes, aimed.conductances, empty)
    if readout.on_circuits:
        return list(map(ConvertedPart, cells))
    # A shift is about as large as an error, and may carry into any digit.
    signs = np.resize([2, -2], len(aimed.mean))
    shifted = aim.for_mean(aimed.mean + signs * np.sqrt(aimed.variance))
    moves = ((mixes @ (shifted.conductances - aimed.conductances)) ** 2).mean(axis=1)
    errors = aimed.variance / readout.adc_range**2
    return [
        ConvertedPart(expected, mapped.layer.spread_out(errors + move))
        for expected, move in zip(cells, moves, strict=True)
    ]


def largest_products(
    directions: np.ndarray,
    mapped: MappedLayer,
    expected: np.ndarray,
    variance: np.ndarray,
    readout: Readout,
    adc_range: float,
    converted: Sequence[ConvertedPart] = (),
) -> np.ndarray:
    """For each of `directions` (probes, rows), how much of the ADC's range it may take up.

    `expected` and `variance` (rows, columns) describe the cells' effective conductances, and
    `converted` is from `converted_parts`.
    """
    largest = np.zeros(len(directions))
    for part in readout.periphery.parts(directions) if readout.periphery.adc_bits else ():
        for rows in mapped.tiles:
            inputs = part[:, rows]
            largest = np.maximum(largest, _reach(inputs, expected[rows], variance[rows]))
            for cells in converted:
                if cells.variance is None:
                    share = _reach(inputs, cells.expected[rows]) / _ROOM_IN_PARTS
                else:
                    share = _reach(inputs, cells.expected[rows], cells.variance[rows]) / _ROOM
                largest = np.maximum(largest, share * _ROOM * adc_range)
    return largest


def usable_probes(
    directions: np.ndarray, largest: np.ndarray, readout: Readout, adc_range: float
) -> np.ndarray:
    """`directions`, each as large as the ADC allows, and rounded to the DAC."""
    scale = 1 / np.maximum(largest / (_ROOM * adc_range), 1)
    probes = readout.periphery.prepare_input(directions * scale[:, None])
    return probes[probes.any(axis=1)]


def _reach(inputs: np.ndarray, cells: np.ndarray, variance: np.ndarray | None = None) -> np.ndarray:
    """How large each input's products may turn out, in any column."""
    margin = 0 if variance is None else _MARGIN * np.sqrt(inputs**2 @ variance)
    return (np.abs(inputs @ cells) + margin).max(axis=1, initial=0)
