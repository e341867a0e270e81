"""Columns and rows whose reads, taken together, cannot be those of their cells.

A line is judged by the log of a likelihood ratio, of the fault against a sound line. A sound line
may have a few cells that hold anything, so no single cell can add more than -log(_WILD_SHARE).
That is what keeps stuck cells and heavy tails quiet, and why a fault needs five cells to show.
"""

from dataclasses import dataclass

import numpy as np

from .expected import ExpectedReads, Lines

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


def line_faults(expected: ExpectedReads, lines: Lines, reads: np.ndarray) -> list[LineFault]:
    """The faults of `lines`, one at most for each, from the `reads` (devices, m)."""
    faults = {(fault.layer, fault.number): fault for fault in _astray(expected, lines, reads)}
    faults |= {(fault.layer, fault.number): fault for fault in _dead(expected, lines, reads)}
    return [faults[line] for line in sorted(faults)]


def _fault(lines: Lines, k: int, finding: str, is_unusable: bool) -> LineFault:
    cells = lines.cells[lines.starts[k] :][: lines.sizes[k]]
    layer, number = int(lines.layer[k]), int(lines.number[k])
    return LineFault(layer, lines.kind, number, cells, finding, is_unusable)


def _dead(expected: ExpectedReads, lines: Lines, reads: np.ndarray) -> list[LineFault]:
    """Lines on which one of the devices, or all, read next to nothing in every cell."""
    highest = lines.maxima(reads.take(lines.cells, axis=1))
    is_low = highest < 0.3 * lines.maxima(expected.targets.take(lines.cells, axis=1))
    suspect = is_low.any(axis=0)
    if not suspect.any():
        return []
    lines, highest, is_low = lines.only(suspect), highest[:, suspect], is_low[:, suspect]
    wanted = np.minimum(expected.targets[:, lines.cells], expected.mean[:, lines.cells])
    shortfall = (wanted - lines.spread(highest)) / expected.deviation[:, lines.cells]
    chance = 1 / (1 + np.exp(shortfall.clip(0, 30)))  # logistic, for tails heavier than normal
    evidence = lines.sums(-np.log(chance + _WILD_SHARE) * (shortfall > 0)) * is_low
    faults = []
    for k in np.flatnonzero(evidence.sum(axis=0) > _PROOF):
        devices = " and ".join(np.array(expected.device_names)[is_low[:, k]])
        finding = f"reads next to nothing in {devices}, as a dead or unconnected line does"
        faults.append(_fault(lines, k, finding, is_unusable=True))
    return faults


def _astray(expected: ExpectedReads, lines: Lines, reads: np.ndarray) -> list[LineFault]:
    """Lines whose errors are better described by a straight line of their own, with its scatter."""
    signal = expected.signal_of(reads)
    noise = max(1.0, expected.excess_noise(signal)) * expected.noise
    errors = (signal - expected.signal).take(lines.cells)
    variance, wanted = noise.take(lines.cells) ** 2, expected.signal.take(lines.cells)

    counts = lines.sizes.astype(np.float32)
    centred = wanted - lines.spread(lines.sums(wanted) / counts)
    contrast = lines.sums(centred**2) + 1e-12
    shift, tilt = lines.sums(errors) / counts, lines.sums(errors * centred) / contrast
    tilt_error = np.sqrt(lines.sums(variance * centred**2)) / contrast
    mean_square, usual = lines.sums(errors**2) / counts, lines.sums(variance) / counts
    is_lost = (tilt < -0.2) & (tilt < -4 * tilt_error)
    suspect = is_lost | (mean_square > 4 * usual)
    if not suspect.any():
        return []

    further_variance = (mean_square - shift**2 - tilt**2 * contrast / counts - usual).clip(0)
    own_errors = errors - lines.spread(shift) - lines.spread(tilt) * centred
    own_variance = variance + lines.spread(further_variance)
    log_ratio = own_errors**2 / own_variance - errors**2 / variance
    log_ratio = (log_ratio + np.log(own_variance / variance)) / 2  # of a sound cell to a faulty one
    odds = (1 - _WILD_SHARE) * np.exp(log_ratio.clip(-30, 30)) + _WILD_SHARE
    faults = []
    for k in np.flatnonzero(suspect & (lines.sums(-np.log(odds)) > _PROOF)):
        slope = 1 + tilt[k]
        if not is_lost[k]:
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
