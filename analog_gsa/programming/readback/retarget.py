"""From what a chip's columns read to new targets for the plan's cells. See docs/readback.md."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...results.plan import StoredPlan
from ...results.tables import Table, cell_table
from ..chip.device_errors import DeviceErrors
from .expected import ExpectedReads


@dataclass(frozen=True)
class ColumnShift:
    """How one column's chosen cells answer the errors of its other cells."""

    steps: np.ndarray
    """The chosen cells' places in the plan's order, (k,), the least sensitive cell first."""
    others: np.ndarray
    """The other cells' weight numbers, (m,)."""
    matrix: np.ndarray
    """(k, m): -inverse(F[S, S]) @ F[S, O], which takes their errors to the shifts."""
    feedback: np.ndarray
    """(k, k), upper triangular: how far cell i should move when cell j ends up off its mark."""


def column_shifts(plan: StoredPlan, length: int) -> list[ColumnShift]:
    """Return how each column's chosen cells answer its errors, for a plan of `length` cells."""
    assert plan.factors
    factors, shifts = plan.factors, []
    starts = np.cumsum(factors.depth) - factors.depth
    for first in np.unique(factors.first[:length]):
        steps = np.flatnonzero(factors.first[:length] == first)
        depth, stride = factors.depth[steps[0]], factors.stride[steps[0]]
        rows = factors.values[starts[steps, None] + np.arange(depth)].astype(float)
        chosen = (plan.order[steps] - first) // stride
        others = np.delete(np.arange(depth), chosen)
        by_sensitivity = np.argsort((rows[:, chosen] ** 2).sum(axis=0), kind="stable")
        factor = rows[:, chosen[by_sensitivity]]
        # F[S, :] is factor.T @ rows, so factor.T cancels.
        matrix = -np.linalg.solve(factor, rows[:, others])
        root = np.linalg.qr(factor).R  # F[S, S] is root.T @ root
        feedback = np.linalg.inv(root) * root.diagonal()
        shifts.append(ColumnShift(steps[by_sensitivity], first + stride * others, matrix, feedback))
    return shifts


@dataclass(frozen=True)
class _Round:
    """The cells that get their final targets together, one per column."""

    steps: np.ndarray
    receivers: np.ndarray
    """The steps that are settled later, and make up for what these miss."""
    sources: np.ndarray
    """For each receiver, the place in `steps` of the cell that is in its column."""
    shares: np.ndarray


def _rounds(shifts: list[ColumnShift]) -> list[_Round]:
    rounds = []
    for j in reversed(range(max((len(shift.steps) for shift in shifts), default=0))):
        taking_part = [shift for shift in shifts if len(shift.steps) > j]
        rounds.append(
            _Round(
                steps=np.array([shift.steps[j] for shift in taking_part]),
                receivers=np.concatenate([shift.steps[:j] for shift in taking_part]),
                sources=np.repeat(np.arange(len(taking_part)), j),
                shares=np.concatenate([shift.feedback[:j, j] for shift in taking_part]),
            )
        )
    return rounds


class Retargeter:
    """Turns a chip's reads into new targets for the first `length` cells of a plan.

    Conductances are shares of Gmax. `read_noise` is a multiple of the standard deviation of each
    device's programming error.
    """

    def __init__(self, plan: StoredPlan, length: int, read_noise: float) -> None:
        self.targets = plan.layout.targets
        self.layers = plan.layers
        self._shifts = column_shifts(plan, length)
        self._rounds = _rounds(self._shifts)
        self.cells = plan.order[:length]
        self.cells_to_read = np.concatenate([np.arange(0), *(s.others for s in self._shifts)])
        self._errors = DeviceErrors.of(plan.errors, plan.layout)
        self.error_mean, self.error_variance = self._errors.of_weights(self.cells_to_read)
        """The errors to expect in the effective conductances of `cells_to_read`, before a read."""
        if plan.defects:
            cells, written = self.cells_to_read, self.targets.conductances[:, self.cells_to_read]
            held = self.targets.effective_of(plan.defects.over(written, cells), cells)
            is_defective = np.isin(cells, plan.defects.weight)
            self.error_mean[is_defective] = (held - self.targets.effective[cells])[is_defective]
        self.read_noise = read_noise

    @cached_property
    def expected_reads(self) -> ExpectedReads:
        """What the checks hold a read-back against. It is worked out once for all chips."""
        return ExpectedReads(self.layers, self._errors, self.cells_to_read, self.read_noise)

    def read_errors(self, readback: np.ndarray) -> np.ndarray:
        """How far from its target each cell reads, in effective conductance."""
        cells = self.cells_to_read
        return self.targets.effective_of(readback, cells) - self.targets.effective[cells]

    def new_targets(self, readback: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the new targets (devices, k) of `cells`, and which of them hit the range.

        `readback` (devices, m) has what the devices of `cells_to_read` read.
        """
        # A read is partly noise, so the error to expect lies between it and the known mean.
        trust = 1 / (1 + self.read_noise**2)
        expected = self.error_mean + trust * (self.read_errors(readback) - self.error_mean)
        wanted, start = self.targets.effective[self.cells].astype(float), 0
        for column in self._shifts:
            wanted[column.steps] += column.matrix @ expected[start : start + len(column.others)]
            start += len(column.others)
        # A target is clipped and rounded to a level. So a column's cells are settled in turn, the
        # most sensitive first, and those still open make up for what each one misses.
        for turn in self._rounds:
            cells = self.cells[turn.steps]
            settled, _ = self.targets.aim(wanted[turn.steps], cells)
            missed = self.targets.effective_of(settled, cells) - wanted[turn.steps]
            wanted[turn.receivers] += turn.shares * missed[turn.sources]
        return self.targets.aim(wanted, self.cells)

    def table(self, cells: np.ndarray, conductances: np.ndarray) -> Table:
        """`layer`, `row`, `column`, and each device's conductance in siemens."""
        siemens = conductances * self.targets.g_max[cells]
        devices = dict(zip(self.targets.core.device_names, siemens, strict=True))
        return cell_table(self.layers, cells) | devices

    def table_of_reads(self) -> Table:
        """The cells to read, with the targets that they were written to."""
        return self.table(self.cells_to_read, self.targets.conductances[:, self.cells_to_read])
