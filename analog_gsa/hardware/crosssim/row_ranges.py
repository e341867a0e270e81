"""The ranges of each layer's signals, where its inputs are scaled digitally before the DAC."""

from collections.abc import Callable

import numpy as np
from simulator import CrossSimParameters

from ..sampler import Sampler
from .batches import PiecewiseCore, in_batches
from .generator import FIXED_SEED, seeded
from .sampler import CrossSimSampler
from .twins import converted_layer


class WatchedCore(PiecewiseCore):
    """Multiplies exactly, and is the `LayerRange` of its inputs after `row_gains` (rows,)."""

    least_input = peak_input = peak_output = 0.0

    def __init__(self, matrix: np.ndarray, row_gains: np.ndarray | None) -> None:
        super().__init__(matrix, CrossSimParameters())
        self._exact, self._row_gains = matrix, 1.0 if row_gains is None else row_gains[:, None]

    def matmat(self, mat: np.ndarray) -> np.ndarray:
        products, scaled = self._exact @ mat, mat * self._row_gains
        self.least_input = float(scaled.min(initial=self.least_input))
        self.peak_input = float(np.abs(scaled).max(initial=self.peak_input))
        self.peak_output = float(np.abs(products).max(initial=self.peak_output))
        return products


class RowScaledRanges:
    """Finds the `ranges` of `Circuits` where rows have gains, which a network does not know of.

    `convert` each layer, run the network, and then take them from `seen`.
    """

    def __init__(self, sampler: CrossSimSampler) -> None:
        self._layers = sampler.layers
        with seeded(FIXED_SEED):
            self.seen = [
                WatchedCore(layer.crossbar.matrix(), layer.layout.row_gains)
                for layer in self._layers
            ]

    @classmethod
    def if_needed(cls, sampler: Sampler) -> "RowScaledRanges | None":
        assert isinstance(sampler, CrossSimSampler)
        has_row_gains = any(layer.layout.row_gains is not None for layer in sampler.layers)
        return cls(sampler) if has_row_gains else None

    def convert(self, index: int, bare_layer: object) -> Callable[..., object]:
        converted, _ = converted_layer(self._layers[index], bare_layer)
        converted.inner.core = self.seen[index]
        converted.inner.apply = in_batches(converted.inner)
        return converted.call
