"""A network as it is to lie on a chip. This needs neither its framework nor a simulator."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...corrections import Correction, Corrections
from ...crossbar import WeightBlock, spans
from ...hardware.targets import Targets
from ...hardware.tiles import Tiling
from ...networks.layers import AnalogLayer

_MOST_WANTED = 2.0


@dataclass(frozen=True, eq=False)
class Mapped:
    """One layer on its crossbar.

    A weight is its effective conductance, as a share of Gmax, times its row's and column's gains.
    """

    layer: AnalogLayer
    span: slice
    """Its place among all weights."""
    g_max: float
    """Siemens."""
    row_gain: np.ndarray
    column_gain: np.ndarray
    tiles: list[slice]
    """The stretches of rows whose products are converted apart, and then added."""

    @property
    def title(self) -> str:
        return f"layer {self.layer.number} ({self.layer.name})"

    def ideal(self) -> np.ndarray:
        """The effective conductances (weights,) that would be exact: not rounded, nor clipped."""
        gains = self.row_gain.astype(np.float32), self.column_gain.astype(np.float32)
        return self.layer.weights.ravel() / self.layer.per_weight(*gains)

    def wanted(self) -> np.ndarray:
        """What rounds aim for: `ideal`, up to twice what a cell can hold.

        Fitted scaling clips a weight further only if it hardly matters to its own column. The F
        that all columns share does not know that, and making up for it would wreck the column.
        """
        return self.ideal().clip(-_MOST_WANTED, _MOST_WANTED)

    def wanted_in(self, block: WeightBlock) -> np.ndarray:
        """Return the part of `wanted` that lies in one block, as (depth, width)."""
        by_row, by_column = self.row_gain[block.rows, None], self.column_gain[block.columns]
        gains = by_row.astype(np.float32) * by_column.astype(np.float32)
        return (block.of(self.layer.weights.ravel()) / gains).clip(-_MOST_WANTED, _MOST_WANTED)

    def correction(
        self, trim: np.ndarray | float = 1.0, offset: np.ndarray | float = 0.0
    ) -> Correction:
        """Return the digital steps that turn this layer's products into the network's units.

        Each column is also multiplied by `trim`, and then gains `offset` shares of Gmax. Without
        those, the steps are only the mapping's own gains.
        """
        gain = self.column_gain
        return Correction(gain * trim / self.g_max, gain * offset, self.row_gain.copy())


@dataclass(frozen=True, eq=False)
class Wiring:
    layers: Sequence[AnalogLayer]
    targets: Targets
    tilings: Sequence[Tiling] | None = None

    @cached_property
    def mapped(self) -> list[Mapped]:
        found = []
        for k, (layer, span) in enumerate(zip(self.layers, spans(self.layers), strict=True)):
            starts = self.tilings[k].row_starts if self.tilings else (0,)
            tiles = list(map(slice, starts, [*starts[1:], layer.shape[0]]))
            gains = _row_and_column_gains(layer, self.targets.gain[span])
            found.append(Mapped(layer, span, float(self.targets.g_max[span.start]), *gains, tiles))
        return found

    def uncorrected(self) -> Corrections:
        return {one.layer.number: one.correction() for one in self.mapped}


def _row_and_column_gains(layer: AnalogLayer, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two factors of each weight's `gain`. The largest of a block's row gains is 1."""
    by_row, by_column = np.full(layer.shape[0], np.nan), np.empty(layer.shape[1])
    for block in layer.blocks:
        own = block.of(gain)
        if np.isnan(by_row[block.rows[0]]):  # a GRU's later blocks share the rows of its first
            by_row[block.rows] = own[:, 0].astype(float) / own[:, 0].max()
        by_column[block.columns] = own[0] / by_row[block.rows[0]]
    return by_row, by_column
