"""Drift of conductances that are already written.

CrossSim draws a drifted conductance from its target in one step, programming error included. To
tell the two apart, we tabulate its errors on day 0 and on the last day, at each normal score z (the
quantile that a standard normal has at z). A cell whose written error has score z0 ends at score

    kept * z0 + sqrt(1 - kept**2) * (a fresh standard normal),  kept = deviation_0 / deviation_last

That has the last day's distribution, whatever its shape. For normal errors it is the written error,
plus drift's mean, plus an independent error with the variance that day 0 lacks.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri
from simulator.devices import Device as DeviceModel
from simulator.parameters.xbar_parameters import DeviceParameters

from .generator import FIXED_SEED, seeded

_GRID_POINTS = 129
_DRAWS = 2**15  # per grid point; the tables are good to about 1 / sqrt(_DRAWS) deviations
_SCORES = np.linspace(-3.2, 3.2, 33)
_SCORE_STEP = _SCORES[1] - _SCORES[0]
_FARTHEST = 5  # deviations from its target; a cell beyond that was written to another target
_PIECE = 2**15  # cells at a time


@dataclass(frozen=True, eq=False)
class _Errors:
    """One day's errors, before clipping. A `position` is a fractional index into the grid."""

    quantiles: np.ndarray
    """(grid points, scores)."""
    deviations: np.ndarray

    def deviation(self, position: np.ndarray) -> np.ndarray:
        return np.interp(position, np.arange(_GRID_POINTS), self.deviations)

    def quantile(self, position: np.ndarray, knot: np.ndarray | int) -> np.ndarray:
        """The error at the score `_SCORES[knot]`."""
        below = np.minimum(position.astype(int), _GRID_POINTS - 2)
        lower, upper = self.quantiles[below, knot], self.quantiles[below + 1, knot]
        return lower + (position - below) * (upper - lower)

    def error(self, position: np.ndarray, score: np.ndarray) -> np.ndarray:
        """The error at `score`. Beyond the table, the tails are normal."""
        inside = score.clip(_SCORES[0], _SCORES[-1])
        steps = (inside - _SCORES[0]) / _SCORE_STEP
        knot = np.minimum(steps.astype(int), len(_SCORES) - 2)
        lower, upper = self.quantile(position, knot), self.quantile(position, knot + 1)
        tail = (score - inside) * self.deviation(position)
        return lower + (steps - knot) * (upper - lower) + tail

    def score(self, position: np.ndarray, error: np.ndarray) -> np.ndarray:
        """The reverse of `error`."""
        knot = np.zeros(len(error), int)
        for stride in (16, 8, 4, 2, 1):  # bisection
            knot += stride * (self.quantile(position, knot + stride) <= error)
        lower, upper = self.quantile(position, knot), self.quantile(position, knot + 1)
        inside = error.clip(lower, upper)
        steps = _ratio(inside - lower, upper - lower)
        tail = _ratio(error - inside, self.deviation(position))
        return _SCORES[knot] + steps * _SCORE_STEP + tail


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """0 where the denominator is."""
    return np.divide(numerator, denominator, out=np.zeros(len(numerator)), where=denominator > 0)


def _tabulate(model: DeviceModel, grid: np.ndarray, days: float) -> _Errors:
    quantiles, deviations = [], []
    ranks = (ndtr(_SCORES) * _DRAWS).astype(int)
    for target in grid:
        # With the same numbers on both days, most of the tables' sampling error cancels.
        with seeded(FIXED_SEED):
            errors = model.drift_error(np.full(_DRAWS, target), days) - target
        quantiles.append(np.sort(errors)[ranks])
        deviations.append(errors.std())
    return _Errors(np.array(quantiles), np.array(deviations))


class Drift:
    """The drift of one kind of device, from day 0 to the time in its parameters."""

    def __init__(self, cell: DeviceParameters) -> None:
        self._limits = (cell.Gmin_norm, 1.0) if cell.clip_conductance else (0.0, np.inf)
        # The points lie closer at low conductances, where errors change fastest.
        self._grid = cell.Gmin_norm + cell.Grange_norm * np.linspace(0, 1, _GRID_POINTS) ** 2
        unclipped = cell.copy()
        unclipped.clip_conductance = False
        with seeded(FIXED_SEED):
            model = DeviceModel.create_device(unclipped)
        self._first = _tabulate(model, self._grid, 0)
        self._last = _tabulate(model, self._grid, cell.time)

    def age(self, rng: np.random.Generator, written: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """`written` on the last day. `targets`, of the same shape, are the network's own."""
        aged = np.empty(written.size, np.float32)
        flat_written, flat_targets = written.ravel(), targets.ravel()
        for start in range(0, len(aged), _PIECE):
            part = slice(start, start + _PIECE)
            aged[part] = self._age(rng, flat_written[part], flat_targets[part])
        return aged.reshape(written.shape)

    def _position(self, targets: np.ndarray) -> np.ndarray:
        return np.interp(targets, self._grid, np.arange(_GRID_POINTS))

    def _age(
        self, rng: np.random.Generator, written: np.ndarray, targets: np.ndarray
    ) -> np.ndarray:
        position = self._position(targets)
        expected = targets + self._first.quantile(position, len(_SCORES) // 2)
        retargeted = abs(written - expected) > _FARTHEST * self._first.deviation(position)
        targets = np.where(retargeted, written, targets).astype(np.float64)
        position = self._position(targets)

        score = self._first.score(position, written - targets)
        # Clipping hid how far these went, so their scores are drawn from the tail that it cut off.
        low, high = np.array(self._limits, np.float32)
        for side, clipped in ((-1, written <= low), (1, written >= high)):
            tail = ndtr(-side * score[clipped]) * (1 - rng.random(clipped.sum()))
            score[clipped] = -side * ndtri(tail.clip(1e-12, 1 - 1e-12))

        kept = _ratio(self._first.deviation(position), self._last.deviation(position)).clip(0, 1)
        score = kept * score + np.sqrt(1 - kept**2) * rng.standard_normal(len(score))
        return (targets + self._last.error(position, score)).clip(low, high)
