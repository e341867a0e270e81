"""The balanced, two-sided core: a pair's devices move apart from the middle of their range."""

import numpy as np

from .levels import nearest_levels


class TwoSided:
    name = "two-sided"
    device_names = ("g_plus", "g_minus")

    def targets(
        self, shares: np.ndarray, floor: np.ndarray | float, cell_bits: np.ndarray | int
    ) -> np.ndarray:
        held = np.array([1 + shares, 1 - shares])
        return nearest_levels(floor + (1 - floor) * held / 2, floor, cell_bits)

    def effective(
        self, conductances: np.ndarray, floor: np.ndarray | float, cell_bits: np.ndarray | int
    ) -> np.ndarray:
        plus, minus = conductances
        return plus - minus
