"""The currents that a core converts one by one, and that add up to a product."""

from dataclasses import dataclass

import numpy as np

from ...hardware.mapped_layer import MappedLayer


@dataclass(frozen=True, eq=False)
class Conversions:
    """A pair's currents are subtracted in the array, and each bit slice has an ADC of its own.

    An offset core's ADC sees the offset too, which is subtracted digitally.
    """

    mapped: MappedLayer
    mixes: np.ndarray
    """(conversions, devices): how each of a weight's devices enters each current."""
    slopes: np.ndarray
    """(conversions,): what one unit of each current adds to the product."""
    empty: np.ndarray
    """(devices, 1): the conductances of a cell that holds no weight."""

    @classmethod
    def of(cls, mapped: MappedLayer) -> "Conversions":
        targets, cell = mapped.any_cell(), np.zeros(1, int)
        names = targets.core.device_names
        mixes = np.eye(len(names), dtype=np.float32)
        if names[0].startswith("g_plus"):
            mixes = mixes[0::2] - mixes[1::2]
        at_zero = targets.effective_of(np.zeros(mixes.T.shape), cell)
        slopes = targets.effective_of(mixes.clip(0).T.astype(float), cell) - at_zero
        return cls(mapped, mixes, slopes, targets.conductances)

    def cells(self, conductances: np.ndarray) -> list[np.ndarray]:
        return converted_cells(self.mapped, self.mixes, conductances, self.empty)


def converted_cells(
    mapped: MappedLayer, mixes: np.ndarray, conductances: np.ndarray, empty: np.ndarray
) -> list[np.ndarray]:
    """For each conversion, the matrix (rows, columns) by which its current follows from inputs."""
    return [mapped.layer.spread_out(mix @ (conductances - empty)) + mix @ empty for mix in mixes]
