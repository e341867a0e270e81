"""From what a chip's columns read to new targets for the plan's cells. See docs/plan.md."""

from dataclasses import dataclass

import numpy as np

from ..results.plan import Plan
from ..results.tables import Table, cell_table
from .device_errors import DeviceErrors


@dataclass(frozen=True)
class ColumnShift:
    """How one column's chosen cells answer the errors of its other cells."""

    steps: np.ndarray
    """The chosen cells' places in the plan's order, (k,)."""
    others: np.ndarray
    """The other cells' weight numbers, (m,)."""
    matrix: np.ndarray
    """(k, m): -inverse(F[S, S]) @ F[S, O], which takes their errors to the shifts."""


def column_shifts(plan: Plan, length: int) -> list[ColumnShift]:
    """For the first `length` cells of the plan's order."""
    factors, shifts = plan.factors, []
    starts = np.cumsum(factors.depth) - factors.depth
    for first in np.unique(factors.first[:length]):
        steps = np.flatnonzero(factors.first[:length] == first)
        depth, stride = factors.depth[steps[0]], factors.stride[steps[0]]
        rows = factors.values[starts[steps, None] + np.arange(depth)].astype(float)
        chosen = (plan.order[steps] - first) // stride
        others = np.delete(np.arange(depth), chosen)
        # F[S, :] is rows[:, S].T @ rows, so the factor rows[:, S].T cancels.
        matrix = -np.linalg.solve(rows[:, chosen], rows[:, others])
        shifts.append(ColumnShift(steps, first + stride * others, matrix))
    return shifts


class Retargeter:
    """For the first `length` cells of a plan. Conductances are shares of Gmax.

    `read_noise` is a multiple of the standard deviation of each device's programming error.
    """

    def __init__(self, plan: Plan, length: int, read_noise: float) -> None:
        self.targets = plan.targets.restore()
        self._layers = plan.layers
        self._shifts = column_shifts(plan, length)
        self.cells = plan.order[:length]
        self.cells_to_read = np.concatenate([np.arange(0), *(s.others for s in self._shifts)])
        errors = DeviceErrors(plan.errors, plan.layers, self.targets)
        self.error_mean, self.error_variance = errors.of_weights(self.cells_to_read)
        """Of the effective conductances of `cells_to_read`, before they are read."""
        self.read_noise = read_noise

    def read_errors(self, readback: np.ndarray) -> np.ndarray:
        """How far from its target each cell reads, in effective conductance."""
        cells = self.cells_to_read
        return self.targets.effective_of(readback, cells) - self.targets.effective[cells]

    def new_targets(self, readback: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the devices of `cells_to_read` (devices, m): the targets (devices, k) of `cells`.

        Also returns which of them hit the device's range.
        """
        # A read is partly noise, so the error to expect lies between it and the known mean.
        trust = 1 / (1 + self.read_noise**2)
        expected = self.error_mean + trust * (self.read_errors(readback) - self.error_mean)
        wanted, start = self.targets.effective[self.cells].astype(float), 0
        for column in self._shifts:
            wanted[column.steps] += column.matrix @ expected[start : start + len(column.others)]
            start += len(column.others)
        return self.targets.aim(wanted, self.cells)

    def table(self, cells: np.ndarray, conductances: np.ndarray) -> Table:
        """`layer`, `row`, `column`, and each device's conductance in siemens."""
        siemens = conductances * self.targets.g_max[cells]
        devices = dict(zip(self.targets.core.device_names, siemens, strict=True))
        return cell_table(self._layers, cells) | devices

    def table_of_reads(self) -> Table:
        """The cells to read, with the targets that they were written to."""
        return self.table(self.cells_to_read, self.targets.conductances[:, self.cells_to_read])
