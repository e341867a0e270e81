"""Columns and rows whose reads, taken together, cannot be those of their cells.

A line is judged by the log of a likelihood ratio, of the fault against a sound line. A sound line
may have a few cells that hold anything, so no single cell can add more than -log(_WILD_SHARE).
That is what keeps stuck cells and heavy tails quiet, and why a fault needs five cells to show.
"""

from dataclasses import dataclass

import numpy as np

from .expected import ExpectedReads, ReadLines, SoundLines

_WILD_SHARE = 0.02
_PROOF = 18.0  # odds of 66 million to one


@dataclass(frozen=True)
class LineFault:
    layer: int
    kind: str
    number: int
    cells: np.ndarray
    """Places among the cells that are read."""
    finding: str
    """It completes a sentence that begins with the line's name."""
    is_unusable: bool
    """Whether the reads say nothing of the cells. Otherwise they may be right, though unusual."""

    def __str__(self) -> str:
        return f"layer {self.layer}, {self.kind} {self.number} {self.finding}"


def line_faults(expected: ExpectedReads, sound: SoundLines, reads: np.ndarray) -> list[LineFault]:
    """One fault at most for each of the lines of `sound`, from the `reads` (devices, m)."""
    faults = {(fault.layer, fault.number): fault for fault in _astray(expected, sound, reads)}
    faults |= {(fault.layer, fault.number): fault for fault in _dead(expected, sound, reads)}
    return [faults[line] for line in sorted(faults)]


def _fault(lines: ReadLines, k: int, finding: str, is_unusable: bool) -> LineFault:
    layer, number = int(lines.layer[k]), int(lines.number[k])
    return LineFault(layer, lines.kind, number, lines.cells_of(k), finding, is_unusable)


def _dead(expected: ExpectedReads, sound: SoundLines, reads: np.ndarray) -> list[LineFault]:
    """Lines on which one of the devices, or all, read next to nothing in every cell."""
    lines = sound.lines
    highest = lines.maxima(reads.take(lines.cells, axis=1))
    is_low = highest < 0.3 * sound.highest_target
    suspect = is_low.any(axis=0)
    if not suspect.any():
        return []
    lines, highest, is_low = lines.only(suspect), highest[:, suspect], is_low[:, suspect]
    wanted = np.minimum(expected.targets[:, lines.cells], expected.mean[:, lines.cells])
    shortfall = (wanted - lines.spread(highest)) / expected.deviation[:, lines.cells]
    chance = 1 / (1 + np.exp(shortfall.clip(0, 30)))  # logistic, for tails heavier than normal
    log_odds = lines.sums(-np.log(chance + _WILD_SHARE) * (shortfall > 0)) * is_low
    faults = []
    for k in np.flatnonzero(log_odds.sum(axis=0) > _PROOF).tolist():
        devices = " and ".join(np.array(expected.device_names)[is_low[:, k]])
        finding = f"reads next to nothing in {devices}, as a dead or unconnected line does"
        faults.append(_fault(lines, k, finding, is_unusable=True))
    return faults


def _astray(expected: ExpectedReads, sound: SoundLines, reads: np.ndarray) -> list[LineFault]:
    """Lines whose errors are better described by a straight line of their own, with its scatter."""
    lines, signal = sound.lines, expected.signal_of(reads)
    excess = max(1.0, expected.excess_noise(signal))
    errors = (signal - expected.signal).take(lines.cells)
    tilt = lines.sums(errors * sound.centred) / sound.contrast  # the slope, less 1
    mean_square, usual = lines.sums(errors**2) / sound.counts, excess**2 * sound.mean_variance
    is_lost = (tilt < -0.2) & (tilt < -4 * excess * sound.slope_error)
    shift = lines.sums(errors) / sound.counts
    suspect = is_lost | (mean_square > 4 * usual) | (shift**2 > usual / 2)
    if not suspect.any():
        return []

    explained = tilt**2 * sound.contrast / sound.counts
    tilt, shift, mean_square, usual, is_lost, explained = (
        values[suspect] for values in (tilt, shift, mean_square, usual, is_lost, explained)
    )
    inside, lines = lines.spread(suspect), lines.only(suspect)
    errors, variance = errors[inside], excess**2 * sound.variance[inside]
    residuals = errors - lines.spread(shift) - lines.spread(tilt) * sound.centred[inside]
    faulty_variance = variance + lines.spread((mean_square - shift**2 - explained - usual).clip(0))
    log_ratio = residuals**2 / faulty_variance - errors**2 / variance
    log_ratio = (
        log_ratio + np.log(faulty_variance / variance)
    ) / 2  # of a sound cell to a faulty one
    odds = (1 - _WILD_SHARE) * np.exp(log_ratio.clip(-30, 30)) + _WILD_SHARE
    faults = []
    for k in np.flatnonzero(lines.sums(-np.log(odds)) > _PROOF).tolist():
        slope = 1 + tilt[k]
        if not is_lost[k] and shift[k] ** 2 > min(usual[k], mean_square[k]) / 2:
            size, side = abs(shift[k]) / np.sqrt(usual[k]), "high" if shift[k] > 0 else "low"
            finding = f"reads too {side} as a whole, by {size:.1f} times a cell's usual error"
        elif not is_lost[k]:
            finding = f"has errors {np.sqrt(mean_square[k] / usual[k]):.1f} times the usual size"
        elif slope < -0.7:
            cause = "its devices are swapped" if len(reads) > 1 else "its sign is reversed"
            finding = f"reads the opposite of its targets, as when {cause}"
        else:
            finding = (
                f"follows its targets at a slope of {slope:.2f}, not 1, as when its reads are "
                f"misaligned or are another {lines.kind}'s"
            )
        faults.append(_fault(lines, k, finding, bool(is_lost[k])))
    return faults
