"""The digital steps around a crossbar, which every way of programming it ends by setting."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Correction:
    """One layer's. With G in siemens, it computes `gain * ((x * input_gain) @ G) + offset + bias`.

    `bias` is the network's own, with any batch normalization folded in.
    """

    gain: np.ndarray
    """(columns,), in the layer's units of weight per siemens."""
    offset: np.ndarray
    """(columns,), in the units of the layer's outputs."""
    input_gain: np.ndarray
    """(rows,)."""


Corrections = dict[int, Correction]
"""By the layers' numbers."""
