"""A device that repeats what a table's real cells did: their errors, and their paths in time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._support._durations import DAY, in_words
from ..models import Chance, LastWrite
from .curve import MeasuredCurve, points_of

_SAME_TIME = 1e-6  # relative; days do not convert to seconds exactly


def neighbours(times: np.ndarray, seconds: float) -> tuple[int, int, float]:
    """Find the two of the rising `times` that lie around `seconds`.

    Also returns how far `seconds` lies toward the second, as a share. That is measured in the
    logarithm of time, as relaxation goes, except from time 0.
    """
    for same in np.flatnonzero(np.isclose(times, seconds, rtol=_SAME_TIME, atol=0)):
        return int(same), int(same), 0.0
    after = int(np.searchsorted(times, seconds))
    start, end = times[after - 1], times[after]
    share = np.log(seconds / start) / np.log(end / start) if start else seconds / end
    return after - 1, after, float(share)


def is_within(times: np.ndarray, seconds: float) -> bool:
    return bool(times[0] * (1 - _SAME_TIME) <= seconds <= times[-1] * (1 + _SAME_TIME))


@dataclass(frozen=True, eq=False)
class RealCells:
    """A table's writes, in siemens. A table without times has the single time 0."""

    name: str
    target: np.ndarray
    """(cells,), rising."""
    times: np.ndarray
    """Seconds since the write, rising."""
    programmed: np.ndarray
    """(times, cells)."""
    delay: float
    """Seconds from a write to its read."""
    later: MeasuredCurve | None = None
    """At the age when the network runs, for the report."""

    def at(self, seconds: float) -> np.ndarray:
        """Each cell's conductance (cells,)."""
        before, after, share = neighbours(self.times, seconds)
        return (1 - share) * self.programmed[before] + share * self.programmed[after]


class Resampled:
    """An `OwnModel`. Each write takes one real cell from the points on either side of its target.

    The device then has the bias of its own target, and that cell's departure from the bias.
    """

    def __init__(
        self, cells: RealCells, days: float, g_max: float, limits: tuple[float, float]
    ) -> None:
        self._cells, self._g_max, self._limits = cells, g_max, limits
        points = points_of(cells.target, np.arange(len(cells.target)))
        self._counts = np.array([len(point) for point in points], np.int32)
        self._starts = np.cumsum(self._counts, dtype=np.int32) - self._counts
        self._centres = self._by_point(cells.target) / g_max
        self.drifts = self._seconds(days) > cells.delay * (1 + _SAME_TIME)

    def refusal(self, days: float) -> str | None:
        cells, seconds = self._cells, self._seconds(days)
        if len(cells.times) == 1:
            return f"{cells.name} is read without times. Name its columns under table.columns"
        if not is_within(np.array([cells.delay, cells.times[-1]]), seconds):
            return (
                f"{cells.name} covers ages from {in_words(cells.delay)}, when a write is read, to "
                f"{in_words(cells.times[-1])} ({cells.times[-1]:g} s). Give an age within those"
            )
        return None

    def paths(self, seed: np.random.SeedSequence, group: int, targets: np.ndarray) -> np.ndarray:
        side, choice = Chance.WRITE.generator(seed, group).random((2, *targets.shape))
        position = np.interp(targets, self._centres, np.arange(len(self._centres)))
        point = np.minimum((position + side).astype(np.intp), len(self._centres) - 1)
        return self._starts[point] + (choice * self._counts[point]).astype(np.int32)

    def write(self, seed: np.random.SeedSequence, group: int, targets: np.ndarray) -> np.ndarray:
        last = LastWrite(targets, self.paths(seed, group, targets))
        return self._along(last, self._when_read).clip(*self._limits)

    def age(
        self,
        seed: np.random.SeedSequence,
        group: int,
        written: np.ndarray,
        last: LastWrite,
        days: float,
    ) -> np.ndarray:
        """Move each device as its real cell moved. An error that precision removed stays away."""
        gained = written - self._along(last, self._when_read).clip(*self._limits)
        return (self._along(last, self._errors(self._seconds(days))) + gained).clip(*self._limits)

    def _seconds(self, days: float) -> float:
        """Day 0 is the time of the read."""
        return days * DAY or self._cells.delay

    def _by_point(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._starts) / self._counts

    @cached_property
    def _when_read(self) -> tuple[np.ndarray, np.ndarray]:
        return self._errors(self._cells.delay)

    def _errors(self, seconds: float) -> tuple[np.ndarray, np.ndarray]:
        """Each point's bias, and each cell's residual, as shares of Gmax."""
        target = self._cells.target / self._g_max
        errors = self._cells.at(seconds) / self._g_max - target
        bias = self._by_point(errors)
        residuals = errors - np.interp(target, self._centres, bias)
        return bias, residuals - np.repeat(self._by_point(residuals), self._counts)

    def _along(self, last: LastWrite, errors: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        assert last.paths is not None, "a resampled device ages along the path of its write"
        bias, residuals = errors
        mean = last.targets + np.interp(last.targets, self._centres, bias)
        return (mean + residuals[last.paths]).astype(np.float32)
