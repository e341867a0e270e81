"""What the devices of some cells are programmed to. This needs no simulator."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .cores.core import Core

Cells = np.ndarray | slice
"""Weights, by their numbers among those of one `Targets`."""

EVERY_CELL = slice(None)


@dataclass(frozen=True, eq=False)
class Targets:
    """Each array has one entry per weight along its last axis, and is float32 but `cell_bits`."""

    core: Core
    conductances: np.ndarray
    """(devices, weights), as shares of `g_max`."""
    g_max: np.ndarray
    """Siemens."""
    floor: np.ndarray
    """Gmin / Gmax."""
    cell_bits: np.ndarray
    """int8; 0 for a device without levels."""

    def __len__(self) -> int:
        return self.conductances.shape[1]

    @cached_property
    def effective(self) -> np.ndarray:
        """The effective conductances (weights,) without any error."""
        return self.effective_of(self.conductances)

    def effective_of(self, conductances: np.ndarray, cells: Cells = EVERY_CELL) -> np.ndarray:
        """The effective conductances (n,) of `cells`, whose devices hold `conductances`."""
        return self.core.effective(conductances, self.floor[cells], self.cell_bits[cells])

    def aim(self, effective: np.ndarray, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """The targets (devices, n) nearest to `effective`, and which cells hit their range."""
        floor = self.floor[cells]
        shares = effective / (1 - floor)
        conductances = self.core.targets(shares.clip(-1, 1), floor, self.cell_bits[cells])
        return conductances.astype(np.float32), np.abs(shares) > 1 + 1e-6
