"""What lies between a layer's input and its output besides the weights. This needs no simulator."""

from dataclasses import dataclass

import numpy as np

from .mapped_layer import MappedLayer
from .targets import Targets


def levels(bits: int, unsigned: bool = False) -> int:
    """The number of a converter's levels above zero. A signed one spends a bit on the sign.

    Level k stands for k / levels of its full scale, and a signed one has as many below zero.
    """
    return 2 ** (bits if unsigned else bits - 1) - 1


@dataclass(frozen=True)
class Periphery:
    """One layer's converters and read noise. Plans store that of CrossSim's circuits.

    A product takes three steps: `prepare_input`, the array's multiplication, and `convert_output`.
    Inputs are within ±1, and currents are in shares of Gmax. With 0 bits there is no converter.
    """

    full_scale: float
    """The layer's input, after its row's gain, that 1 stands for."""
    unsigned: bool
    """Whether the DAC takes no negative input. The ADCs are always signed."""
    dac_bits: int
    adc_bits: int
    mixes: np.ndarray
    """As in `Conversions`. It is empty where the currents are not known apart."""
    limits: np.ndarray
    """(conversions,): the largest size of each of those currents that its ADC takes."""
    adc_range: float | None
    """That of one ADC for the whole product, which would round it as much as they all do."""
    read_noise: float
    """Of a weight in each product, as a multiple of its programming error."""

    def prepare_input(self, inputs: np.ndarray) -> np.ndarray:
        """Return the nearest inputs that the DAC can apply, as one product or as its `parts`."""
        if not self.dac_bits:
            return inputs.clip(-1, 1)
        return _quantized(inputs, 1.0, levels(self.dac_bits, self.unsigned))

    def parts(self, inputs: np.ndarray) -> list[np.ndarray]:
        """What is applied for `inputs`: they, or their positive and then their negative part."""
        if self.unsigned and (inputs < 0).any():
            return [inputs.clip(0), (-inputs).clip(0)]
        return [inputs]

    def convert_output(self, currents: np.ndarray, adc_range: float) -> np.ndarray:
        """Return what an ADC with this range makes of one tile's `currents`."""
        return _quantized(currents, adc_range, levels(self.adc_bits)) if self.adc_bits else currents

    def rounding_variance(self, inputs: np.ndarray, mapped: MappedLayer) -> float:
        """What the ADCs add to the variance of a product, over all its tiles and parts."""
        if not self.adc_bits:
            return 0.0
        assert self.adc_range
        step = self.adc_range / levels(self.adc_bits)
        return len(self.parts(inputs)) * len(mapped.tiles) * step**2 / 12


def _quantized(values: np.ndarray, limit: float, steps: int) -> np.ndarray:
    return np.rint(values.clip(-limit, limit) * (steps / limit)) / steps * limit


@dataclass(frozen=True, eq=False)
class Conversions:
    """The currents that a core converts one by one, and that add up to a product.

    A pair's currents are subtracted in the array, and each bit slice has an ADC of its own. An
    offset core's ADC sees the offset too, which is subtracted digitally.
    """

    mapped: MappedLayer
    mixes: np.ndarray
    """(conversions, devices): how each of a weight's devices enters each current.

    A balanced core has the one row (1, -1). A bit-sliced core has a row for each slice.
    """
    slopes: np.ndarray
    """(conversions,): what one unit of each current adds to the product."""
    empty: np.ndarray
    """(devices, 1): the conductances of a cell that holds no weight."""

    @classmethod
    def of(cls, mapped: MappedLayer) -> "Conversions":
        cell = mapped.any_cell()
        names = cell.core.device_names
        mixes = np.eye(len(names), dtype=np.float32)
        if names[0].startswith("g_plus"):
            mixes = mixes[0::2] - mixes[1::2]
        return cls(mapped, mixes, product_slopes(mixes, cell), cell.conductances)

    def cells(self, conductances: np.ndarray) -> list[np.ndarray]:
        return converted_cells(self.mapped, self.mixes, conductances, self.empty)


def product_slopes(mixes: np.ndarray, targets: Targets, cell: int = 0) -> np.ndarray:
    """Return `Conversions.slopes` for cells with the range and levels of `cell` in `targets`."""
    at_one, at_zero = (
        targets.effective_of(conductances, np.array([cell]))
        for conductances in (mixes.clip(0).T.astype(float), np.zeros(mixes.T.shape))
    )
    return at_one - at_zero


def converted_cells(
    mapped: MappedLayer, mixes: np.ndarray, conductances: np.ndarray, empty: np.ndarray
) -> list[np.ndarray]:
    """For each conversion, the matrix (rows, columns) by which its current follows from inputs."""
    return [mapped.layer.spread_out(mix @ (conductances - empty)) + mix @ empty for mix in mixes]
