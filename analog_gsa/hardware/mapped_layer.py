"""One layer as it lies on a chip. This needs neither its framework nor a simulator."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..corrections import Correction
from ..crossbar import Crossbar, LargeArray
from .cores.core import Core
from .cores.registry import core_named
from .targets import Targets
from .tiles import Tiling

_MOST_WANTED = 2.0


@dataclass(frozen=True)
class LayerMapping:
    """How one layer's weights become conductances. Plans store it.

    A weight is its effective conductance, as a share of Gmax, times its row's and column's gains.
    """

    core: str
    g_max: float
    """Siemens."""
    floor: float
    """Gmin / Gmax."""
    cell_bits: int
    column_gain: np.ndarray
    tiling: Tiling | None = None
    conductances: LargeArray | None = None
    """The targets (devices, weights), if a simulator has set them. Otherwise they are computed."""


@dataclass(frozen=True, eq=False)
class MappedLayer:
    """A layer with its mapping, or a block of a wide layer's columns. Nothing large is kept."""

    layer: Crossbar
    mapping: LayerMapping
    index: int = 0
    """Its place among the network's analog layers."""
    span: slice = field(default_factory=lambda: slice(0))
    """The place of its weights among those of its `ChipLayout`."""
    first_column: int = 0
    """Where a block of columns begins in the whole layer."""

    @property
    def title(self) -> str:
        return f"layer {self.layer.number} ({self.layer.name})"

    @property
    def core(self) -> Core:
        return core_named(self.mapping.core)

    @property
    def g_max(self) -> float:
        """Siemens, rounded as `Targets.g_max` is."""
        return float(np.float32(self.mapping.g_max))

    @property
    def row_gain(self) -> np.ndarray:
        gains = self.layer.row_gains
        return np.ones(self.layer.shape[0]) if gains is None else gains.astype(float)

    @property
    def column_gain(self) -> np.ndarray:
        return self.mapping.column_gain

    @property
    def limits(self) -> np.ndarray:
        """For each column, the weight that takes up the range, after its row's gain."""
        return (self.column_gain * (1 - self.mapping.floor)).astype(np.float32)

    @property
    def columns(self) -> slice:
        """Its columns among those of the whole layer."""
        return slice(self.first_column, self.first_column + self.layer.shape[1])

    @property
    def tiles(self) -> list[slice]:
        """The stretches of rows whose products are converted apart, and then added."""
        starts = self.mapping.tiling.row_starts if self.mapping.tiling else (0,)
        return list(map(slice, starts, [*starts[1:], self.layer.shape[0]]))

    def column_blocks(self) -> list["MappedLayer"]:
        """Cut a wide layer into blocks of columns. Any other layer is its own only block."""
        blocks = self.layer.column_blocks()
        if len(blocks) == 1:
            return [self]
        return [replace(self.of_columns(block), first_column=block.start) for block in blocks]

    def of_columns(self, columns: slice | np.ndarray) -> "MappedLayer":
        conductances = self.mapping.conductances
        if conductances is not None:
            by_column = conductances.reshape(len(conductances), -1, self.layer.shape[1])
            conductances = by_column[..., columns].reshape(len(conductances), -1)
        gains = self.column_gain[columns]
        mapping = replace(self.mapping, column_gain=gains, conductances=conductances)
        return MappedLayer(self.layer.of_columns(columns), mapping, self.index)

    def targets(self, cells: np.ndarray | None = None) -> Targets:
        """What the network's own weights ask for, or those numbered in `cells`.

        They are worked out anew at each call.
        """
        mapping = self.mapping
        if mapping.conductances is not None:
            conductances = mapping.conductances[:, slice(None) if cells is None else cells]
        else:
            shares = shares_of_range(self.layer, self.limits, cells)
            conductances = self.core.targets(shares, mapping.floor, mapping.cell_bits)
        return self._with_cell_format(conductances.astype(np.float32, copy=False))

    def any_cell(self) -> Targets:
        """One cell that holds 0. It stands for all, which share their range and levels."""
        mapping, zero = self.mapping, np.zeros(1, np.float32)
        return self._with_cell_format(self.core.targets(zero, mapping.floor, mapping.cell_bits))

    def _with_cell_format(self, conductances: np.ndarray) -> Targets:
        mapping = self.mapping
        numbers = np.float32(mapping.g_max), np.float32(mapping.floor), np.int8(mapping.cell_bits)
        per_weight = (np.broadcast_to(number, conductances.shape[1]) for number in numbers)
        return Targets(self.core, conductances, *per_weight)

    def gains(self) -> np.ndarray:
        """The weight (weights,) that an effective conductance of 1 stands for in each cell."""
        by_row, by_column = self.row_gain.astype(np.float32), self.column_gain.astype(np.float32)
        return self.layer.per_weight(by_row, by_column)

    def ideal(self) -> np.ndarray:
        """The effective conductances (weights,) that would be exact: not rounded, nor clipped."""
        return self.layer.weights.ravel() / self.gains()

    def wanted(self) -> np.ndarray:
        """What rounds aim for: `ideal`, up to twice what a cell can hold.

        Fitted scaling clips a weight further only if it hardly matters to its own column. The F
        that all columns share does not know that, and making up for it would wreck the column.
        """
        return self.ideal().clip(-_MOST_WANTED, _MOST_WANTED)

    def correction(
        self, trim: np.ndarray | float = 1.0, offset: np.ndarray | float = 0.0
    ) -> Correction:
        """Return the digital steps that turn this layer's products into the network's units.

        Each column is also multiplied by `trim`, and then gains `offset` shares of Gmax. Without
        those, the steps are only the mapping's own gains.
        """
        gain = self.column_gain
        return Correction(gain * trim / self.g_max, gain * offset, self.row_gain)


def shares_of_range(
    layer: Crossbar, limits: np.ndarray, cells: np.ndarray | None = None
) -> np.ndarray:
    """Each weight, or each of `cells`, as a share of its column's limit, clipped to ±1."""
    if cells is not None:
        rows, columns = layer.cells(cells)
        row_gains = np.float32(1) if layer.row_gains is None else layer.row_gains[rows]
        return (layer.weights.flat[cells] / row_gains / limits[columns]).clip(-1, 1)
    shares = after_row_gains(layer)
    for block in layer.blocks:
        block.of(shares)[:] /= limits[block.columns]
    return shares.clip(-1, 1, out=shares)


def after_row_gains(layer: Crossbar) -> np.ndarray:
    """A copy of the weights (weights,), each divided by its row's gain."""
    weights = np.array(layer.weights, np.float32, order="C").ravel()
    if layer.row_gains is not None:
        for block in layer.blocks:
            block.of(weights)[:] /= layer.row_gains[block.rows, None]
    return weights
