"""The levels that a device can be programmed to."""

import numpy as np


def nearest_levels(
    conductances: np.ndarray, floor: np.ndarray | float, cell_bits: np.ndarray | int
) -> np.ndarray:
    """Round conductances (devices, n) to 2**cell_bits even levels from `floor` to 1.

    0 bits leaves them as they are.
    """
    if not np.any(cell_bits):
        return conductances
    steps = 2 ** np.asarray(cell_bits, np.int64) - 1
    # In the conductances' precision and in this order, a tie rounds as it does in CrossSim.
    steps_per_unit = np.asarray(np.maximum(steps, 1) / (1 - floor), conductances.dtype)
    rounded = np.rint((conductances - floor) * steps_per_unit) / steps_per_unit + floor
    return rounded if np.all(steps) else np.where(steps > 0, rounded, conductances)
