"""A gain that all reads have in common, as from a read voltage or an amplifier that is off."""

from dataclasses import dataclass

import numpy as np

from .expected import ExpectedReads

_NEGLIGIBLE = 0.01
_TABLE_ERROR = 0.1  # standard deviations by which a plan's table may miss the device's mean error
_STANDARD_ERRORS = 5
_WILD = 4  # standard deviations


@dataclass(frozen=True)
class CommonGain:
    value: float = 1.0
    is_clear: bool = False
    """Whether neither chance nor a few stuck cells can explain its distance from 1."""


def common_gain(expected: ExpectedReads, signal: np.ndarray, usable: np.ndarray) -> CommonGain:
    """The factor between the `signal` (m,) that was read and the expected one.

    Only the cells that the mask `usable` marks count. It is 1 if no factor describes the reads,
    as when they are another network's.
    """
    wanted = expected.signal * usable
    size = float(wanted @ wanted)
    some = expected.sample[wanted[expected.sample] != 0]
    if not len(some):
        return CommonGain()
    of_all = float(signal @ wanted) / size

    # Stuck cells pull a least-squares fit, so fit again without those far from the median ratio.
    strong = some[np.abs(wanted[some]) >= np.median(np.abs(wanted[some]))]
    rough = float(np.median(signal[strong] / wanted[strong]))
    excess = max(1.0, rough, expected.excess_noise(signal, rough))
    kept = wanted * (np.abs(signal - rough * wanted) <= _WILD * excess * expected.noise)
    if not kept.any():
        return CommonGain()
    value = float(signal @ kept) / float(kept @ kept)

    leverage = np.abs(wanted) * expected.noise / size
    chance = _STANDARD_ERRORS * excess * float(np.sqrt(leverage @ leverage))
    follows_targets = value > max(0.1, chance) and excess < 2 * max(1.0, value)
    if abs(value - 1) > 0.3 and not follows_targets:
        return CommonGain()
    margin = max(_NEGLIGIBLE, chance + _TABLE_ERROR * float(leverage.sum()))
    at_rest = float(expected.signal_at_rest @ wanted) / size
    too_low = max(value, of_all) < min(1.0, at_rest) - margin
    too_high = min(value, of_all) > max(1.0, at_rest) + margin
    return CommonGain(value, too_low or too_high)
