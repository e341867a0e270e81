"""The offset core: one device per weight, with zero in the middle of its range."""

import numpy as np

from .levels import nearest_levels


class Offset:
    """As in CrossSim, the lowest level goes unused, so that one lies in the middle."""

    name = "offset"
    device_names = ("g",)

    def targets(
        self, shares: np.ndarray, floor: np.ndarray | float, cell_bits: np.ndarray | int
    ) -> np.ndarray:
        used = np.asarray((1 - floor) * used_share(cell_bits), shares.dtype)
        return nearest_levels(np.array([used * (shares / 2 + 0.5) + (1 - used)]), floor, cell_bits)

    def effective(
        self, conductances: np.ndarray, floor: np.ndarray | float, cell_bits: np.ndarray | int
    ) -> np.ndarray:
        slope = np.asarray(2 / used_share(cell_bits), conductances.dtype)
        return (1 - floor) - slope * (1 - conductances[0])


def used_share(cell_bits: np.ndarray | int) -> np.ndarray:
    """How much of a device's range the weights take up."""
    steps = np.ldexp(1.0, cell_bits) - 1
    return np.where(steps > 0, 1 - 1 / np.maximum(steps, 1), 1.0)
