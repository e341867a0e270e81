"""Choosing the target whose mean result is the conductance that is wanted.

A device at Gmin can only err upward, so aiming at the conductance itself would take about 0.4 σ
off the size of every weight.
"""

from dataclasses import dataclass

import numpy as np

from ..device_errors import DeviceErrors

_STEPS = 2**15
"""On each side of zero. What is wanted is rounded to these, which no device resolves."""


@dataclass(frozen=True, eq=False)
class Aimed:
    conductances: np.ndarray
    """The targets, (devices, n)."""
    mean: np.ndarray
    """Of the effective conductances (n,) that one ordinary write will give, like `variance`."""
    variance: np.ndarray


class Aim:
    """For the devices of layer k, whose first weight is number `first`."""

    def __init__(self, errors: DeviceErrors, k: int, first: int) -> None:
        self._targets, self._any_cell = errors.targets, np.array([first])
        wanted = np.linspace(-1, 1, 2 * _STEPS + 1, dtype=np.float32)
        candidates = self.exactly(wanted)
        bias, variance = errors.in_layer(k, candidates.conductances)
        means, distinct = np.unique(candidates.mean + bias, return_index=True)
        nearest = np.searchsorted((means[1:] + means[:-1]) / 2, wanted)
        best = distinct[nearest]
        self._table = Aimed(candidates.conductances[:, best], means[nearest], variance[best])

    def for_mean(self, wanted: np.ndarray) -> Aimed:
        """For effective conductances (n,). One beyond the range gets the nearest there is."""
        steps = np.rint((wanted.clip(-1, 1) + 1) * _STEPS).astype(np.intp)
        table = self._table
        return Aimed(table.conductances.take(steps, 1), table.mean[steps], table.variance[steps])

    def exactly(self, wanted: np.ndarray) -> Aimed:
        """For a write that has no error."""
        conductances, _ = self._targets.aim(wanted, self._any_cell)
        mean = self._targets.effective_of(conductances, self._any_cell)
        return Aimed(conductances, mean, np.zeros_like(mean))
