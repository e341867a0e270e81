"""From single reads to each real cell's path in time."""

import numpy as np

from ..._support._durations import in_words
from ...errors import InputError
from ...hardware.measured.resampled import is_within, neighbours
from .measured_reads import Reads

_MOST_TIMES = 200
_MOST_CELLS = 0.9
"""The paths end at the last time that this share of the cells were still read at."""


class CellPaths:
    """The real cells' conductances in time, from a table's single reads.

    A write is read after `delay` seconds, and used after `age`; None is the earliest time. Only the
    cells that were really read at those times are kept. Their other gaps are interpolated.
    """

    def __init__(self, reads: Reads, delay: float | None, age: float | None) -> None:
        self._reads = reads
        self.times, numbers = _by_time_and_cell(reads)
        """Seconds, rising."""
        self.delay = float(self.times[0]) if delay is None else delay
        self.age = age or self.delay
        self._require_covered()
        needed = [k for at in (self.delay, self.age) for k in neighbours(self.times, at)[:2]]
        numbers = numbers[:, (numbers[needed] >= 0).all(axis=0)]
        if not numbers.size:
            listed = " and ".join(f"{seconds:g} s" for seconds in np.unique(self.times[needed]))
            raise InputError(
                f"{reads.path}: no cell was read at {listed}. "
                "The reads of one write need the same 'cell' and the same target."
            )
        is_read_later = np.logical_or.accumulate(numbers[::-1] >= 0)[::-1]
        last = np.flatnonzero(is_read_later.sum(axis=1) >= _MOST_CELLS * numbers.shape[1])[-1]
        numbers = numbers[:, is_read_later[last]]
        programmed = _filled(self.times, np.where(numbers < 0, np.nan, reads.programmed[numbers]))

        kept = slice(min(needed), last + 1)
        first_reads = numbers[min(needed)]
        order = np.lexsort((programmed[min(needed)], reads.target[first_reads]))
        self.first_reads = first_reads[order]
        """Per cell, the number of its read at or just before the delay."""
        self.target = reads.target[self.first_reads]
        self.times, self.programmed = self.times[kept], programmed[kept][:, order]

    def _require_covered(self) -> None:
        for key, seconds in (("read_delay", self.delay), ("drift_days", self.age)):
            if not is_within(self.times, seconds):
                raise InputError(
                    f"device.{key}: it is {in_words(seconds)}, and {self._reads.path} has reads "
                    f"from {self.times[0]:g} s to {self.times[-1]:g} s. Give a time within those."
                )
        if not is_within(np.array([self.delay, np.inf]), self.age):
            raise InputError(
                f"device.drift_days: the network would run after {in_words(self.age)}, before a "
                f"write is read after {in_words(self.delay)}. Raise it, or lower read_delay."
            )


def _by_time_and_cell(reads: Reads) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and the reads' numbers (times, cells), with -1 where there is none.

    A cell that was written to several targets counts as several cells.
    """
    times, when = np.unique(reads.time, return_inverse=True)
    if len(times) > _MOST_TIMES:
        raise InputError(
            f"{reads.path} has {len(times):,} different times, as a clock would give. Name a "
            "column of nominal times since the write, which the cells share."
        )
    _, level = np.unique(reads.target, return_inverse=True)
    writes, which = np.unique(reads.cell * len(reads) + level, return_inverse=True)
    numbers = np.full((len(times), len(writes)), -1)
    numbers[when, which] = np.arange(len(reads))
    for read in np.flatnonzero(numbers[when, which] != np.arange(len(reads)))[:1]:
        raise InputError(
            f"{reads.place(read)}: this cell is read again at the same time and target, at "
            f"{reads.place(numbers[when[read], which[read]])}. Give each write its own 'cell'."
        )
    return times, numbers


def _filled(times: np.ndarray, programmed: np.ndarray) -> np.ndarray:
    """`programmed` (times, cells), with each gap between two of a cell's reads interpolated."""
    patterns, which = np.unique(~np.isnan(programmed), axis=1, return_inverse=True)
    for number, is_read in enumerate(patterns.T):
        cells, known = np.flatnonzero(which.ravel() == number), np.flatnonzero(is_read)
        for gap in np.setdiff1d(np.arange(known[0], known[-1]), known):
            before, after, share = neighbours(times[known], times[gap])
            start, end = programmed[known[before], cells], programmed[known[after], cells]
            programmed[gap, cells] = start + share * (end - start)
    return programmed
