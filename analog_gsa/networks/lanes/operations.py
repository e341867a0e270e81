"""A network as the kernels read it.

Activations live in one arena of vectors, with one image in each lane. A tensor lies there as
(row, column, channel), with zero margins for padding and the channels rounded up to eight. A layer
is a row of `OPERATION`, and reads two lists of arena offsets from `tables`: its taps (the offsets
of one window), and for each output position where its window starts, where its result goes, and
where its residual input is.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from ..._support._simd import inlined

DIRECT, WINOGRAD, MAXIMUM, MEAN = range(4)
OPERATION = np.dtype(
    [
        (name, np.intp)
        for name in (
            *("kind", "channels_in", "channels_out", "relu", "residual"),
            *("taps", "tap_count", "positions", "position_count"),  # in `tables`
            *("margins", "margin_count", "released", "released_count"),  # in `upkeep`
            *("source_row", "source_step", "target_row", "residual_row"),  # arena strides
            *("analog", "kernel", "bias", "packed"),  # where the weights are, and go
            "column",  # where its offsets are
        )
    ]
)


Operation: TypeAlias = np.record
"""One row of `OPERATION`. Within a kernel, its fields are attributes."""


class Program(NamedTuple):
    operations: np.ndarray
    tables: np.ndarray
    upkeep: np.ndarray
    """What sharing memory takes. Per layer: the pixels around its result, which an earlier tensor
    may have filled, and the start and end of each tensor that it is the last to read."""
    constants: np.ndarray
    """Biases, and the weights of digital layers."""
    entries: np.ndarray
    """Where each of an image's values goes in the arena."""
    around_entries: np.ndarray
    """The image's margins."""
    exits: np.ndarray
    """Where each output is found there."""
    first_analog: int
    """The earliest analog layer, at which a pass back ends."""


@inlined
def rounded(channels: int) -> int:
    return (channels + 7) // 8 * 8
