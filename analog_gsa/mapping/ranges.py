"""The ranges of each layer's inputs and currents, which its converters have to span."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..hardware.layout import ChipLayout, ChipSection
from ..hardware.periphery import Conversions

_VALUES_AT_ONCE = 2**17
"""So many inputs or currents stay in the processor's cache while they are searched."""
_FEWEST_VECTORS = 256
"""With fewer, a large matrix takes longer to read than to multiply by."""


@dataclass(frozen=True)
class Currents:
    """What reaches a layer's ADCs, which all have one range. Plans store it.

    Inputs are within ±1, and currents are in shares of Gmax.
    """

    mixes: np.ndarray
    """As in `Conversions`."""
    rounding_gain: float
    """The error of a product, as a multiple of the rounding error of each of its conversions."""
    largest: float
    """The largest size of any of the currents, over the calibration examples."""
    largest_unsigned: float
    """The same, where an input's positive and negative parts are applied one after the other."""

    def fitted_range(self, unsigned: bool) -> float:
        return self.largest_unsigned if unsigned else self.largest


@dataclass(frozen=True)
class LayerExtremes:
    """The largest sizes that a layer has seen, in any of its tiles.

    Inputs are in the network's units, after their rows' gains. Products and currents are in those
    units times shares of Gmax.
    """

    negative_input: float
    input: float
    product: float
    current: float
    current_of_a_part: float
    """That of an input's positive part or its negative part."""


class RangeMeter:
    """Keeps each layer's extremes over all the inputs that it is shown, from any thread.

    `weights` are those that the network runs with: the error-free chip's, or None for its own. They
    are read in place, and conductances are worked out for one section at a time.
    """

    def __init__(self, layout: ChipLayout, weights: np.ndarray | None) -> None:
        self._layout, self._weights = layout, weights
        self._largest, self._lock = np.zeros((len(layout.mapped), 5)), threading.Lock()

    @property
    def extremes(self) -> list[LayerExtremes]:
        return [LayerExtremes(*sizes) for sizes in self._largest.tolist()]

    def watch(self, index: int, inputs: np.ndarray) -> None:
        """Take in the `inputs` (examples, products, rows) of the layer at this place."""
        for section in self._layout.sections:
            if section.whole.index == index and inputs.size:
                sizes = np.max(list(self._sizes(section, inputs)), axis=0)
                with self._lock:
                    self._largest[index] = np.maximum(self._largest[index], sizes)

    def _sizes(self, section: ChipSection, inputs: np.ndarray) -> Iterator[list[float]]:
        """Yield the fields of `LayerExtremes` for each tile and each piece of the inputs."""
        mapped, conversions = section.mapped, Conversions.of(section.mapped)
        gains, slopes = mapped.row_gain.astype(np.float32), conversions.slopes.tolist()
        is_one_pair = conversions.mixes.tolist() == [[1, -1]]
        if is_one_pair:  # its current is the product, so the weights give it
            weights = mapped.layer.weights if self._weights is None else section.of(self._weights)
            table = mapped.layer.spread_out(weights.ravel())
            matrices = [table / mapped.column_gain.astype(np.float32)]
        else:
            cells = conversions.cells(mapped.targets().conductances)
            matrices = [gains[:, None] * table for table in cells]
        # A product is the currents' weighted sum, plus this much of the inputs' sum.
        offset = float(mapped.any_cell().effective_of(0 * conversions.empty)[0])
        for piece in _pieces(inputs, max(mapped.layer.shape)):
            for rows in mapped.tiles:
                applied = piece[..., rows]
                if mapped.layer.row_gains is None:  # which is several times faster than by row
                    least, most = applied.min(), applied.max()
                else:
                    least = (applied.min(axis=(0, 1)) * gains[rows]).min()
                    most = (applied.max(axis=(0, 1)) * gains[rows]).max()
                currents = [applied @ matrix[rows] for matrix in matrices]
                product = current = of_a_part = max(map(_size, currents))
                if not is_one_pair:
                    total = offset * (applied @ gains[rows])[..., None]
                    product = _size(sum(map(np.multiply, slopes, currents), total))
                if least < 0:
                    negative_part, of_a_part = np.minimum(applied, 0), 0.0
                    for matrix, whole in zip(matrices, currents, strict=True):
                        negative = negative_part @ matrix[rows]
                        of_a_part = max(of_a_part, _size(negative), _size(whole - negative))
                yield [-least, max(most, -least), product, current, of_a_part]


def _pieces(inputs: np.ndarray, width: int) -> Iterator[np.ndarray]:
    """Cut `inputs` (examples, products, rows) into views of a few vectors each.

    A convolution's windows come with the products last in memory. BLAS multiplies them as they
    lie, and reordering them would take several times as long.
    """
    if inputs.flags.c_contiguous:
        inputs = inputs.reshape(1, -1, inputs.shape[2])
    vectors = max(_FEWEST_VECTORS, _VALUES_AT_ONCE // width)
    examples = max(1, vectors // inputs.shape[1])
    for first in range(0, len(inputs), examples):
        for start in range(0, inputs.shape[1], 2 * vectors):
            yield inputs[first : first + examples, start : start + 2 * vectors]


def _size(values: np.ndarray) -> float:
    return float(max(values.max(), -values.min()))
