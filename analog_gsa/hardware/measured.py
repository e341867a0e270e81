"""A device that is known from the user's own measurements."""

from dataclasses import dataclass, field

import numpy as np

FEWEST_PER_TARGET = 10
"""Reads at every target, for each to be a point of the curve. Otherwise targets are binned."""
FEWEST_PER_BIN, FEWEST_BINS, _MOST_BINS = 30, 3, 32
_FAR_OUT = 6  # standard deviations, as the bulk of a point's reads has them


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
    """From reads (n,) in siemens, in any order. None if they are too few."""
    order = np.lexsort((programmed, target))
    target, error = target[order], (programmed - target)[order]
    ends = _ends_of_points(target)
    if not ends:
        return None
    targets, errors = np.split(target, ends[:-1]), np.split(error, ends[:-1])
    scatters = [_scatter(*point) for point in zip(targets, errors, strict=True)]
    notes = []
    if far_out := sum(map(_count_far_out, scatters)):
        notes.append(
            f"{name}: {far_out:,} of {len(target):,} reads lie far from the others at their "
            "target, as stuck cells do. Errors are drawn as normal, with a spread that includes "
            "those reads."
        )
    return MeasuredCurve(
        name,
        target=[float(values.mean()) for values in targets],
        bias=[float(values.mean()) for values in errors],
        spread=[float(np.sqrt(np.mean(values**2))) for values in scatters],
        count=[len(values) for values in targets],
        notes=notes,
    )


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


def _count_far_out(scatter: np.ndarray) -> int:
    if len(scatter) < FEWEST_PER_BIN:
        return 0
    distance = np.abs(scatter - np.median(scatter))
    deviation = np.quantile(distance, 0.9) / 1.645  # for normal errors
    return int((distance > _FAR_OUT * deviation).sum()) if deviation else 0
