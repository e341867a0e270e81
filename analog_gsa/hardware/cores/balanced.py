"""The balanced, one-sided core: one device of a pair holds the weight, and one rests at Gmin."""

import numpy as np

from .levels import nearest_levels


class Balanced:
    name = "balanced"
    device_names = ("g_plus", "g_minus")

    def targets(
        self, shares: np.ndarray, floor: np.ndarray | float, cell_bits: np.ndarray | int
    ) -> np.ndarray:
        held = np.array([shares, -shares]).clip(0)
        return nearest_levels(floor + (1 - floor) * held, floor, cell_bits)

    def effective(
        self, conductances: np.ndarray, floor: np.ndarray | float, cell_bits: np.ndarray | int
    ) -> np.ndarray:
        plus, minus = conductances
        return plus - minus
