"""One layer on CrossSim's cores, which split its matrix into tiles."""

from dataclasses import dataclass, replace

import numpy as np
from simulator import AnalogCore, CrossSimParameters

from ...crossbar import Crossbar
from ...errors import InputError
from ..device import Device
from ..mapped_layer import after_row_gains, shares_of_range
from ..scaling import column_limits
from .cores import keep_tiles_within
from .settings import error_free
from .tiles import read_devices, tiles

CROSSSIM_ERRORS = (ValueError, TypeError, LookupError, NotImplementedError, UnboundLocalError)
"""How CrossSim fails on settings that it cannot simulate."""


@dataclass(frozen=True, eq=False)
class Layout:
    """A layer as CrossSim holds it. Make and use it within `seeded`."""

    params: CrossSimParameters
    matrix: np.ndarray
    """The weights, (columns, rows)."""
    places: tuple[np.ndarray, np.ndarray]
    """The column and the row of each weight. Grouped convolutions leave other cells empty."""
    ideal: np.ndarray
    """The conductances (devices, columns, rows) without errors, empty cells included."""
    ideal_units: list[np.ndarray]
    """Per tile, those of its unit columns: (devices, 0 or 1, rows)."""
    limit: float
    """The weight that takes up a device's whole range."""
    column_gains: np.ndarray | None = None
    """What each output (columns,) is multiplied by digitally, after the array."""
    row_gains: np.ndarray | None = None
    """What each input (rows,) is multiplied by digitally, before the DAC."""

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
        units = [tile.read_units() for tile in tiles(core)]
        return cls(params, matrix, places, read_devices(core), units, core.max)

    @classmethod
    def of_crossbar(
        cls, crossbar: Crossbar, device: Device, params: CrossSimParameters
    ) -> "Layout":
        is_fitted = crossbar.row_gains is not None or crossbar.column_limits is not None
        if is_fitted and params.core.mapping.weights.percentile != 1:
            raise InputError(
                f"device: core.mapping.weights in {device.crosssim_json} sets limits for a whole "
                "layer, which 'scaling: fitted' and row_scaling cannot keep. Add "
                "device.weight_percentile (100 clips nothing) to replace them."
            )
        rows, columns = crossbar.cells()
        limits, params = column_limits(crossbar, device), params.copy()
        on_array = shares_of_range(crossbar, limits).reshape(crossbar.weights.shape)
        by_column = device.scaling in ("column", "fitted")
        if not by_column:  # a file's limits are in the weights' own units
            on_array = after_row_gains(crossbar).clip(-limits[0], limits[0]).reshape(on_array.shape)
        elif np.abs(on_array).max() < 1:  # a block of columns, whose limit another block sets
            params.core.mapping.weights.update({"percentile": None, "min": -1.0, "max": 1.0})
        keep_tiles_within(params, device, crossbar.shape)
        layout = cls.of(replace(crossbar, weights=on_array).matrix(), (columns, rows), params)
        return replace(
            layout, column_gains=limits if by_column else None, row_gains=crossbar.row_gains
        )

    @property
    def gain(self) -> float:
        """The weight that an effective conductance of 1 stands for, before the digital gains."""
        return self.limit / self.params.xbar.device.Grange_norm

    def gather(self, on_array: np.ndarray) -> np.ndarray:
        """The weights' conductances (devices, weights), from all (devices, columns, rows)."""
        columns, rows = self.places
        return on_array[:, columns, rows]

    def scatter(self, conductances: np.ndarray) -> np.ndarray:
        """The reverse of `gather`. Empty cells have no error."""
        columns, rows = self.places
        on_array = self.ideal.copy()
        on_array[:, columns, rows] = conductances
        return on_array
