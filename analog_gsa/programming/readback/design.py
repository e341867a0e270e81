"""Designing a plan that reads single devices, and predicting the loss with and without it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._support._progress import counting
from ...crossbar import spans
from ...errors import InputError
from ...networks.curvature.curvature import Curvature
from ...results.plan import StoredPlan
from ...subject.streams import Stream
from ..planning.design import Design, Judgement, PlanInputs, Request, best_damping
from ..planning.gaps import drop_unseen_cells, loss_in_gaps
from ..procedures.procedure import BUDGETS
from .choosing import choose
from .columns import Blocks, column_blocks
from .noise import CellNoise, cell_noise
from .retarget import column_shifts

SPARE_FACTOR_VALUES = 2**24
"""The order goes on beyond the budget, for `verify` and `--target`, while its factors fit this."""


def design_by_reads(blank: StoredPlan, given: PlanInputs, request: Request, budget: int) -> Design:
    subject = given.chip_model.subject
    network, metric = subject.network, subject.metrics[given.output]
    gains = [(mapped.row_gain, mapped.column_gain) for mapped in given.chip_model.layout.mapped]
    samples = zip((given.fitting, given.held_back), given.rng.integers(2**63, size=2), strict=True)
    total = len(given.fitting) + len(given.held_back)
    with counting("Calibration examples", total, given.shown) as advance:
        blocks, held_back = (
            column_blocks(Curvature(network, metric, examples, seed, advance), gains, given.rng)
            for examples, seed in samples
        )
    noise = cell_noise(given.chip_model, Stream.PLAN.seeds(subject.experiment.seed, [2])[0])
    coverages, by_layer = [], []
    for k, (layer, span) in enumerate(zip(subject.layers, spans(subject.layers), strict=True)):
        fitted, judging = (
            [patch for patch in sample if span.start <= patch.cells[0, 0] < span.stop]
            for sample in (blocks, held_back)
        )
        inputs = blank.inputs[k].vectors if blank.inputs else None
        coverages.append(drop_unseen_cells(layer, span, inputs, fitted + judging))
        by_layer.append(loss_without_plan(judging, noise))
    deepest = max(patch.cells.shape[1] for patch in blocks)
    spare = min(round(max(BUDGETS) * subject.layout.size), SPARE_FACTOR_VALUES // deepest)
    longest = max(budget, spare)

    def chosen(wanted: int, damping: float) -> StoredPlan:
        choice = choose(blocks, noise, wanted, request.by == "row", damping)
        if not len(choice.order):
            raise InputError(
                f"No {request.by} would lower the loss: the errors that can be read are no larger "
                "than those of writing again. Allow more precision (--factor), or less "
                "--read-noise."
            )
        return replace(blank, order=choice.order, stops=choice.stops, factors=choice.factors)

    def loss_of(plan: StoredPlan, length: int, on: list[Blocks]) -> float:
        length = plan.length_within(max(length, int(plan.stops[1]))) if length else 0
        return loss_with_plan(on, noise, plan, length)

    without = [loss_without_plan(on, noise) for on in (blocks, held_back)]

    def fit(damping: float) -> tuple[StoredPlan, Judgement]:
        plan = chosen(budget, damping)
        losses = (loss_of(plan, budget, on) for on in (blocks, held_back))
        return plan, Judgement(*(a / (b or 1) for a, b in zip(losses, without, strict=True)))

    damping, judged = best_damping(fit)
    if request.target:  # the length may turn out to be any
        judged = chosen(longest, damping)
    for fitted_patch, held_back_patch in zip(blocks, held_back, strict=True):
        fitted_patch.blend(held_back_patch, given.held_back_share)
    plan = chosen(longest, damping)
    coverages = given.real_gaps(coverages)
    in_gaps = loss_in_gaps(coverages, by_layer)
    return Design(
        plan,
        without[1],
        lambda length: loss_of(judged, length, held_back),
        damping,
        coverages,
        in_gaps,
    )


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
        chosen_noise, other_noise = noise.at(chosen_cells), noise.at(shift.others)
        diagonal = column.scale[0] ** 2
        chosen_rows = np.array([column.row(i)[0] for i in chosen])
        # An error that is read comes with its shifts: t' F t, where t is 1 there and they on S.
        coupling = 2 * chosen_rows[:, others] + chosen_rows[:, chosen] @ shift.matrix
        per_read_error = diagonal[others] + (shift.matrix * coupling).sum(axis=0)
        per_rounding = (shift.feedback * (chosen_rows[:, chosen] @ shift.feedback)).sum(axis=0)
        bias = np.zeros(column.cells.shape)
        bias[0, others], bias[0, chosen] = other_noise.mean, shift.matrix @ other_noise.mean
        with_plan = (
            per_read_error @ other_noise.readable
            + diagonal[others] @ other_noise.unreadable
            + diagonal[chosen] @ chosen_noise.rewritten
            + per_rounding @ chosen_noise.rounding
            + (bias * column.times(bias)).sum()
        ) / 2
        loss += with_plan - _ordinary_loss(column, noise.at(column.cells))
    return float(loss)
