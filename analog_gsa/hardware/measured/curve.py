"""A device that is known from the user's own measurements."""

import math
from dataclasses import dataclass, field

import numpy as np

FEWEST_PER_TARGET = 10
"""Reads at every target, for each to be a point of the curve. Otherwise targets are binned."""
FEWEST_PER_BIN, FEWEST_BINS, _MOST_BINS = 30, 3, 32
TAIL = 0.01
_FAR_OUT = 6  # standard deviations, as the bulk of a point's reads has them
_FALSE_ALARMS = 1e-3  # the share of sound tables in which a read among few is called far out


@dataclass(frozen=True)
class MeasuredCurve:
    """The error of a write against its target, at a few points. All but `count` are in siemens."""

    name: str
    """That of the file."""
    target: list[float]
    """Rising."""
    bias: list[float]
    """The mean of programmed minus target."""
    spread: list[float]
    """The standard deviation."""
    count: list[int]
    """The reads behind each point."""
    notes: list[str] = field(default_factory=list)
    """Sentences on what is doubtful in the measurements."""
    low: list[float] | None = None
    """The error that the share `TAIL` of the reads lie below; and for `high`, above."""
    high: list[float] | None = None

    def __hash__(self) -> int:
        return hash((self.name, *self.target, *self.bias, *self.spread))

    def at(self, targets: np.ndarray, g_max: float) -> tuple[np.ndarray, np.ndarray]:
        """The bias and the spread at `targets`, all as shares of `g_max` siemens.

        They are linear between the points, and constant beyond them.
        """
        siemens = targets * np.float64(g_max)
        bias = np.interp(siemens, self.target, self.bias)
        spread = np.interp(siemens, self.target, self.spread)
        return bias / g_max, spread / g_max


def fit_curve(name: str, target: np.ndarray, programmed: np.ndarray) -> MeasuredCurve | None:
    """Fit the errors' bias and spread to reads (n,) in siemens. Returns None for too few."""
    points = points_of(target, programmed)
    if not points:
        return None
    targets = [target[rows] for rows in points]
    errors = [programmed[rows] - target[rows] for rows in points]
    scatters = [_scatter(*point) for point in zip(targets, errors, strict=True)]
    return MeasuredCurve(
        name,
        target=[float(values.mean()) for values in targets],
        bias=[float(values.mean()) for values in errors],
        spread=[float(np.sqrt(np.mean(values**2))) for values in scatters],
        count=[len(values) for values in targets],
        low=[float(np.quantile(values, TAIL)) for values in errors],
        high=[float(np.quantile(values, 1 - TAIL)) for values in errors],
    )


def shape_beyond_normal(target: np.ndarray, programmed: np.ndarray) -> tuple[float, float] | None:
    """The errors' skewness and excess kurtosis, if either is large and beyond chance.

    Each point's errors are first divided by their own spread.
    """
    points = points_of(target, programmed)
    scatters = [_scatter(target[rows], programmed[rows] - target[rows]) for rows in points]
    scores = [
        scatter / scatter.std() for scatter in scatters if scatter.std() > 1e-9 * target.max()
    ]
    if not scores:
        return None
    z = np.concatenate(scores)
    skewness, kurtosis = float(np.mean(z**3)), float(np.mean(z**4) - 3)
    is_skewed = abs(skewness) > max(0.7, 5 * np.sqrt(6 / len(z)))
    has_other_tails = abs(kurtosis) > max(1.0, 7 * np.sqrt(24 / len(z)))
    return (skewness, kurtosis) if is_skewed or has_other_tails else None


def far_out_reads(target: np.ndarray, programmed: np.ndarray) -> np.ndarray:
    """Which of the reads (n,) that `fit_curve` took lie far from the others at their target."""
    points = points_of(target, programmed)
    scatters = [_scatter(target[rows], programmed[rows] - target[rows]) for rows in points]
    distances = [np.abs(scatter - np.median(scatter)) for scatter in scatters]
    # A point's reads may be all but equal, by chance or on a coarse instrument.
    typical = float(np.median([np.median(distance) for distance in distances]))
    step = float(np.diff(np.unique(programmed)).min(initial=0.05 * target.max()))
    least = max(typical, step / 2, 1e-3 * float(target.max()))
    is_far = np.zeros(len(target), bool)
    for rows, scatter, distance in zip(points, scatters, distances, strict=True):
        if len(rows) >= FEWEST_PER_BIN:
            deviation = np.quantile(distance, 0.9) / 1.645  # for normal errors
            is_far[rows] = distance > _FAR_OUT * max(deviation, least)
        else:
            outward = np.argsort(distance, kind="stable")
            near = _count_near(scatter[outward], least, _FALSE_ALARMS / len(points))
            is_far[rows[outward[near:]]] = True
    return np.flatnonzero(is_far)


def _count_near(scatter: np.ndarray, least_deviation: float, chance: float) -> int:
    """How many of a few reads belong together, where `scatter` has the farthest last.

    A wild read would hide in a deviation that includes it. So up to a fifth of the reads are set
    aside, and held against the rest with Student's t, allowing for the ways to choose them.
    """
    from scipy.special import stdtrit  # slow to load, and few tables need it

    count = len(scatter)
    for near in range(count - count // 5, count):
        bulk = scatter[:near]
        deviation = max(bulk.std(ddof=1), least_deviation) * math.sqrt(1 + 1 / near)
        limit = -stdtrit(near - 1, chance / 2 / math.comb(count, near))
        if abs(scatter[near] - bulk.mean()) > max(limit, _FAR_OUT) * deviation:
            return near
    return count


def points_of(target: np.ndarray, programmed: np.ndarray) -> list[np.ndarray]:
    """The reads behind each point of the curve, by their numbers; empty if there are too few."""
    order = np.lexsort((programmed, target))
    ends = _ends_of_points(target[order])
    return np.split(order, ends[:-1]) if ends else []


def _ends_of_points(target: np.ndarray) -> list[int]:
    """Where each point's reads end in the sorted `target`; empty if there are too few."""
    _, counts = np.unique(target, return_counts=True)
    level_ends = np.cumsum(counts)
    if len(counts) > 1 and counts.min() >= FEWEST_PER_TARGET:
        return [int(end) for end in level_ends]
    size, ends = max(FEWEST_PER_BIN, len(target) // _MOST_BINS), [0]
    while ends[-1] + size <= len(target):
        ends.append(int(level_ends[np.searchsorted(level_ends, ends[-1] + size)]))
    return [*ends[1:-1], len(target)] if len(ends) > FEWEST_BINS else []


def _scatter(target: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Errors about their trend in a bin, scaled so that their mean square is unbiased."""
    scatter, fitted = error - error.mean(), 1
    if target[0] < target[-1]:
        offset = target - target.mean()
        scatter, fitted = scatter - offset * (offset @ scatter) / (offset @ offset), 2
    return scatter * np.sqrt(len(error) / (len(error) - fitted))
