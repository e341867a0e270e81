"""The rise in loss that the Fisher blocks predict, without a plan and with one."""

from collections.abc import Sequence

import numpy as np

from ...results.plan import StoredPlan
from .columns import Blocks
from .noise import CellNoise
from .retarget import column_shifts


def loss_without_plan(all_blocks: Sequence[Blocks], noise: CellNoise) -> float:
    return sum(_ordinary_loss(blocks, noise.at(blocks.cells)) for blocks in all_blocks)


def _ordinary_loss(blocks: Blocks, noise: CellNoise) -> float:
    scatter = blocks.scale**2 * (noise.readable + noise.unreadable)
    return float((scatter + noise.mean * blocks.times(noise.mean)).sum() / 2)


def loss_with_plan(
    all_blocks: Sequence[Blocks], noise: CellNoise, plan: StoredPlan, length: int
) -> float:
    """Predict the rise in loss with the first `length` cells of the plan's order.

    This assumes that no target hits the device's range.
    """
    columns = {
        first: blocks.column(c)
        for blocks in all_blocks
        for c, first in enumerate(blocks.cells[:, 0].tolist())
    }
    assert plan.factors
    loss = loss_without_plan(all_blocks, noise)
    for shift in column_shifts(plan, length):
        first = int(plan.factors.first[shift.steps[0]])
        column, chosen_cells = columns[first], plan.order[shift.steps]
        chosen, others = (
            (cells - first) // column.stride for cells in (chosen_cells, shift.others)
        )
        own, rest = noise.at(chosen_cells), noise.at(shift.others)
        diagonal = column.scale[0] ** 2
        chosen_rows = np.array([column.row(i)[0] for i in chosen])
        # An error that is read comes with its shifts: t' F t, where t is 1 there and they on S.
        coupling = 2 * chosen_rows[:, others] + chosen_rows[:, chosen] @ shift.matrix
        per_read_error = diagonal[others] + (shift.matrix * coupling).sum(axis=0)
        per_rounding = (shift.feedback * (chosen_rows[:, chosen] @ shift.feedback)).sum(axis=0)
        bias = np.zeros(column.cells.shape)
        bias[0, others], bias[0, chosen] = rest.mean, shift.matrix @ rest.mean
        with_plan = (
            per_read_error @ rest.readable
            + diagonal[others] @ rest.unreadable
            + diagonal[chosen] @ own.rewritten
            + per_rounding @ own.rounding
            + (bias * column.times(bias)).sum()
        ) / 2
        loss += with_plan - _ordinary_loss(column, noise.at(column.cells))
    return float(loss)
