"""One tile of CrossSim's, seen in the same way whatever its core."""

from dataclasses import dataclass

import numpy as np
from simulator import AnalogCore
from simulator.circuits.adc.adc import ADC
from simulator.cores import BalancedCore, BitslicedCore, NumericCore, OffsetCore

from ..tiles import Tiling


@dataclass(frozen=True, eq=False)
class Tile:
    core: BalancedCore | OffsetCore | BitslicedCore
    part: tuple[slice, slice]
    """Its place in the layer's matrix, (columns, rows)."""

    @property
    def slices(self) -> list[tuple[list[NumericCore], ADC]]:
        """Each bit slice's arrays, with their ADC. Other cores have one slice."""
        if isinstance(self.core, BitslicedCore):
            return list(zip(self.core.core_slices, self.core.adcs, strict=True))
        if isinstance(self.core, OffsetCore):
            return [([self.core.core], self.core.adc)]
        return [([self.core.core_pos, self.core.core_neg], self.core.adc)]

    @property
    def arrays(self) -> list[NumericCore]:
        """One for each of a weight's devices, in the order of `Core.device_names`."""
        return [array for arrays, _ in self.slices for array in arrays]

    @property
    def unit_columns(self) -> int:
        """1 if each array begins with a unit column, and else 0."""
        return len(self.arrays[0].matrix) - self.core.nrows

    def read(self) -> np.ndarray:
        """The weights' conductances, (devices, columns, rows)."""
        return np.array([array.matrix[self.unit_columns :] for array in self.arrays])

    def read_units(self) -> np.ndarray:
        """The unit columns' conductances, (devices, 0 or 1, rows)."""
        return np.array([array.matrix[: self.unit_columns] for array in self.arrays])

    def hold(self, conductances: np.ndarray, units: np.ndarray) -> None:
        """The reverse of `read` and `read_units`, with no further error."""
        held = np.concatenate([units, conductances], axis=1, dtype=np.float32)
        for array, matrix in zip(self.arrays, held, strict=True):
            array.matrix = matrix
        if isinstance(self.core, BalancedCore):
            self.core.W_balanced = held[0] - held[1]
        elif isinstance(self.core, BitslicedCore) and self.core.balanced:
            self.core.W_balanced = list(held[0::2] - held[1::2])


def tiles(core: AnalogCore) -> list[Tile]:
    """In the order in which CrossSim programs them."""
    if core.Ncores == 1:
        return [Tile(core.cores[0][0], (slice(None), slice(None)))]
    return [
        Tile(core.cores[i][j], (slice(top, bottom), slice(left, right)))
        for i, top, bottom in core.row_partition_bounds
        for j, left, right in core.col_partition_bounds
    ]


def tiling(core: AnalogCore) -> Tiling:
    parts = [tile.part for tile in tiles(core)]
    row_starts = sorted({rows.start or 0 for _, rows in parts})
    column_starts = sorted({columns.start or 0 for columns, _ in parts})
    return Tiling(tuple(row_starts), tuple(column_starts))


def read_devices(core: AnalogCore) -> np.ndarray:
    """The conductances of the weights' devices, (devices, columns, rows)."""
    every = tiles(core)
    conductances = np.empty((len(every[0].arrays), *core.shape), np.float32)
    for tile in every:
        conductances[:, *tile.part] = tile.read()
    return conductances
