"""`explain --quick`: no more chips for a remedy once it is known not to be the one to take."""

from collections.abc import Callable, Sequence

import numpy as np

from ..programming.verify.statistics import USUAL_LEVEL, mean_interval

EARLY_LEVEL = 0.995
"""The nominal level of a comparison before the last chip, and of a stopped remedy's intervals.

On a few chips of a skewed metric, chosen by how they came out, this is what it takes to hold the
truth 95 times in 100. docs/explain.md has the measured coverage.
"""
FIRST_LOOK = 10
_NEGLIGIBLE = 0.05
"""A lead over the leader that is not worth more chips, as a share of what the leader gains."""


def level_for(chips: int, most: int) -> float:
    """The nominal level of the intervals of a remedy that got so many `chips`."""
    return USUAL_LEVEL if chips == most else EARLY_LEVEL


def chips_needed(
    losses: Callable[[int, int], np.ndarray], is_analog: Sequence[bool], most: int
) -> list[int]:
    """How many chips each remedy gets. Remedy 0 is no change, which gets the `most`.

    `losses(remedy, chips)` gives its loss on each of the first so many chips, which are the same
    for all remedies. They are compared after 10 chips, and again at each doubling.
    """
    needed, running, chips = [most] * len(is_analog), list(range(1, len(is_analog))), FIRST_LOOK
    while chips < most and len(running) > 1:
        unchanged = losses(0, chips)
        gains = {remedy: unchanged - losses(remedy, chips) for remedy in running}
        for remedy in _settled(gains, is_analog):
            running.remove(remedy)
            needed[remedy] = chips
        chips *= 2
    return needed


def _settled(gains: dict[int, np.ndarray], is_analog: Sequence[bool]) -> list[int]:
    """The remedies that cannot beat the leader of their kind by a margin that matters.

    The report prefers any analog remedy that helps to those that make layers digital. So a digital
    remedy never stops an analog one, and an analog one that surely helps stops all digital ones.
    """
    settled = []
    analog, digital = ([r for r in gains if is_analog[r] == kind] for kind in (True, False))
    for rivals in filter(None, (analog, digital)):
        leader = max(rivals, key=lambda remedy: gains[remedy].mean())
        margin = _NEGLIGIBLE * max(gains[leader].mean(), 0)
        for remedy in rivals:
            _, greatest_lead = mean_interval(gains[remedy] - gains[leader], EARLY_LEVEL)
            if remedy != leader and greatest_lead <= margin:
                settled.append(remedy)
        if is_analog[leader] and mean_interval(gains[leader], EARLY_LEVEL)[0] > 0:
            return settled + digital
    return settled
