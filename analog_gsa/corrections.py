"""The digital steps around a crossbar, which every way of programming it ends by setting."""

from collections.abc import Sequence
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

    @classmethod
    def joined(cls, blocks: Sequence["Correction"]) -> "Correction":
        """A layer's, from those of its blocks of columns."""
        gain, offset = zip(*((block.gain, block.offset) for block in blocks), strict=True)
        return cls(np.concatenate(gain), np.concatenate(offset), blocks[0].input_gain)

    def of_columns(self, columns: slice) -> "Correction":
        return Correction(self.gain[columns], self.offset[columns], self.input_gain)


Corrections = dict[int, Correction]
"""By the layers' numbers."""
