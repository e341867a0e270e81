"""One layer on CrossSim's cores, which split its matrix into tiles."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from simulator import AnalogCore, CrossSimParameters
from simulator.cores import BalancedCore

from ...crossbar import Crossbar
from ..device import Device
from ..scaling import scaled
from .settings import error_free

CROSSSIM_ERRORS = (ValueError, TypeError, LookupError, NotImplementedError, UnboundLocalError)
"""How CrossSim fails on settings that it cannot simulate."""


def tiles(core: AnalogCore) -> Iterator[tuple[BalancedCore, tuple[slice, slice]]]:
    """The tiles, in the order in which CrossSim programs them, with the part that each holds."""
    if core.Ncores == 1:
        yield core.cores[0][0], (slice(None), slice(None))
        return
    for i, top, bottom in core.row_partition_bounds:
        for j, left, right in core.col_partition_bounds:
            yield core.cores[i][j], (slice(top, bottom), slice(left, right))


def read_devices(core: AnalogCore) -> np.ndarray:
    """The conductances of the positive and negative devices, (2, columns, rows)."""
    conductances = np.empty((2, *core.shape), np.float32)
    for tile, part in tiles(core):
        conductances[0][part], conductances[1][part] = tile.core_pos.matrix, tile.core_neg.matrix
    return conductances


def set_devices(core: AnalogCore, conductances: np.ndarray) -> None:
    """Put `conductances` (2, columns, rows) in place as they are, with no further error."""
    plus, minus = conductances
    for tile, part in tiles(core):
        tile.core_pos.matrix, tile.core_neg.matrix = plus[part], minus[part]
        tile.W_balanced = plus[part] - minus[part]


@dataclass(frozen=True, eq=False)
class Layout:
    """A layer as CrossSim holds it. Make and use it within `seeded`."""

    params: CrossSimParameters
    matrix: np.ndarray
    """The weights, (columns, rows)."""
    places: tuple[np.ndarray, np.ndarray]
    """The column and the row of each weight. Grouped convolutions leave other cells empty."""
    ideal: np.ndarray
    """The conductances (2, columns, rows) without errors, empty cells included."""
    limit: float
    """The weight that takes up a device's whole range."""
    column_gains: np.ndarray | None = None
    """What each output (columns,) is multiplied by digitally, after the array."""

    @classmethod
    def of(
        cls, matrix: np.ndarray, places: tuple[np.ndarray, np.ndarray], params: CrossSimParameters
    ) -> "Layout":
        params = params.copy()
        weights = params.core.mapping.weights
        if not weights.percentile:
            # CrossSim programs by the upper limit, but scales its outputs by half the distance
            # between the limits. The two agree only if the limits are symmetric.
            if weights.clipping:
                matrix = matrix.clip(weights.min, weights.max)
            weights.max = max(abs(weights.min), abs(weights.max))
            weights.min = -weights.max
        core = AnalogCore(matrix, error_free(params))
        return cls(params, matrix, places, read_devices(core), core.max)

    @classmethod
    def of_crossbar(
        cls, crossbar: Crossbar, device: Device, params: CrossSimParameters
    ) -> "Layout":
        rows, columns = crossbar.cells()
        on_array, column_gains = scaled(crossbar, device)
        layout = cls.of(on_array.matrix(), (columns, rows), params)
        return replace(layout, column_gains=column_gains)

    @property
    def gain(self) -> float:
        """The weight that an effective conductance of 1 stands for, before `column_gains`."""
        return self.limit / self.params.xbar.device.Grange_norm

    def gather(self, on_array: np.ndarray) -> np.ndarray:
        """The weights' conductances (2, weights), from all of them (2, columns, rows)."""
        columns, rows = self.places
        return on_array[:, columns, rows]

    def scatter(self, conductances: np.ndarray) -> np.ndarray:
        """The reverse of `gather`. Empty cells have no error."""
        columns, rows = self.places
        on_array = self.ideal.copy()
        on_array[:, columns, rows] = conductances
        return on_array
