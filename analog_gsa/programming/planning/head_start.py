"""Making up beforehand for what is known before any chip: clipped weights, and mapped defects."""

import numpy as np

from ...crossbar import WeightBlock
from ..chips.wiring import Mapped
from ..rounds.aiming import Aim
from ..rounds.metric import BlockMetric

_STEPS = 20
_COUPLING = 0.3
"""Of F's diagonal: how hard each step pulls toward the last solution that was within the limits."""
_VALUES_AT_ONCE = 2**22


def head_start(
    mapped: Mapped, aim: Aim, fishers: list[np.ndarray], has_offset: bool
) -> np.ndarray | None:
    """The effective conductances (weights,) that the cells can hold with the least loss.

    None where the cells can hold the network's own.
    """
    start = mapped.wanted()
    if np.abs(start).max() <= 1.001 and not aim.has_defects:
        return None
    for block, fisher in zip(mapped.layer.blocks, fishers, strict=True):
        _move_within_limits(block.of(start), block, aim, BlockMetric(fisher, has_offset).centred())
    return start


def _move_within_limits(
    wanted: np.ndarray, block: WeightBlock, aim: Aim, centred: np.ndarray
) -> None:
    """Minimize each column's e' F e within its cells' limits, in place.

    This is the alternating direction method of multipliers.
    """
    pull = np.diag(_COUPLING * centred.diagonal())
    follow = np.linalg.solve(centred + pull, pull).astype(np.float32)
    width = max(1, _VALUES_AT_ONCE // len(wanted))
    for first in range(0, wanted.shape[1], width):
        part = slice(first, first + width)
        ideal, (low, high) = wanted[:, part], aim.limits(block.numbers(columns=part))
        within, debt = ideal.clip(low, high), np.zeros_like(ideal)
        for _ in range(_STEPS):
            free = ideal + follow @ (within - debt - ideal)
            within = (free + debt).clip(low, high)
            debt += free - within
        wanted[:, part] = within
