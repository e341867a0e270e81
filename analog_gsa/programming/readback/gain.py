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
    undoes_bias: bool = False
    """Whether it brings the reads onto their targets, as a chip without the bias would read."""


def common_gain(
    expected: ExpectedReads, reads: np.ndarray, usable: np.ndarray, always: bool
) -> CommonGain:
    """The factor between the `reads` (devices, m) and the expected ones, where `usable` (m,).

    It is 1 if no factor describes the reads, as when they are another network's; and also if it
    is not clear, unless it is `always` wanted.
    """
    signal, wanted = expected.signal_of(reads), expected.signal * usable
    size = float(np.square(wanted).sum())
    some = expected.sample[wanted[expected.sample] != 0]
    if not len(some):
        return CommonGain()
    of_all = float((signal * wanted).sum()) / size
    if abs(of_all - 1) <= _NEGLIGIBLE and not always:
        return CommonGain()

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
    at_rest = 1.0
    if _rest_on_their_targets(expected, reads):
        at_rest = float(expected.signal_at_rest @ wanted) / size
    too_low = max(value, of_all) < min(1.0, at_rest) - margin
    too_high = min(value, of_all) > max(1.0, at_rest) + margin
    if not (too_low or too_high):
        return CommonGain(value) if always else CommonGain()
    unbiased = float(expected.signal_of(expected.targets) @ wanted) / size
    from_targets = np.square(reads - expected.targets).sum(where=usable)
    from_fit = np.square(reads - value * expected.mean).sum(where=usable)
    undoes_bias = abs(value - unbiased) < margin and from_targets < 1.1 * from_fit
    return CommonGain(value, is_clear=True, undoes_bias=bool(undoes_bias))


def _rest_on_their_targets(expected: ExpectedReads, reads: np.ndarray) -> bool:
    """Whether the devices that are off lack the bias that the model gives them.

    That makes every pair's difference a little larger than expected, and is no gain.
    """
    some = expected.sample
    is_off, targets = expected.is_off[:, some], expected.targets[:, some]
    bias = (expected.mean[:, some] - targets)[is_off].sum()
    return bool((reads[:, some] - targets)[is_off].sum() * bias < 0.8 * bias**2)
