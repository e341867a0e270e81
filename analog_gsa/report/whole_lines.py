"""Lists of whole columns or rows, for chips that can make only a whole line precise."""

import numpy as np

from ..errors import InputError
from ..programming.procedures.lists import curvature_of
from ..programming.procedures.procedure import BudgetFamily, RunContext
from ..programming.procedures.registry import CURVATURE, SOBOL
from ..results.lists import Limits, best_first
from ..results.sums import Lines

_SCORED = (SOBOL, CURVATURE, "magnitude", "random")
"""The rankings that give every weight a score."""


def choose_lines(
    context: RunContext, ranking: str, family: BudgetFamily, lines: Lines, limits: Limits
) -> np.ndarray:
    """Places in `lines`, best first.

    `top` counts lines. `fraction` is a budget of weights, as is the length of the ranking's own
    list if no limit is given. The list holds the best lines that fit it, and at least one.
    """
    scores = _scores(context, ranking, family, lines)
    order = best_first(scores)
    if ranking.partition("+")[0] not in _SCORED:
        order = order[scores[order] > 0]
    if limits.top is not None and not 1 <= limits.top <= len(order):
        raise InputError(
            f"--top is {limits.top:,}, and counts {lines.line}s here. This ranking has "
            f"{len(order):,} of them."
        )
    budget = (
        limits.length(context.results.summary.inputs) if limits != Limits() else len(family.own)
    )
    if limits.top is not None:
        order = order[: limits.top]
    elif budget is not None:
        fitting = int(np.count_nonzero(np.cumsum(lines.weights[order]) <= budget))
        order = order[: max(fitting, 1) if budget else 0]
    if limits.min_index:
        order = order[scores[order] >= limits.min_index]
    if limits.variance_share:
        reached = np.cumsum(scores[order])
        if not (reached >= limits.variance_share).any():
            raise InputError(
                f"These {lines.line}s explain {reached.max(initial=0):.1%} of the variance, short "
                f"of the {limits.variance_share:.1%} asked for. Ask for a smaller --variance-share."
            )
        order = order[: (reached >= limits.variance_share).argmax() + 1]
    return order


def _scores(context: RunContext, ranking: str, family: BudgetFamily, lines: Lines) -> np.ndarray:
    """A ranking that gives no score to single weights counts the cells that it makes precise."""
    results, scored_by = context.results, ranking.partition("+")[0]
    if scored_by == SOBOL:
        return lines.sums(results.arrays(context.output).columns.first_order)
    if scored_by == CURVATURE:
        return lines.sums(curvature_of(context, then_calibrated="+" in ranking))
    if scored_by == "magnitude":
        weights = np.concatenate([layer.weights.ravel() for layer in results.layers])
        return lines.sums(np.abs(weights)) / lines.weights
    if scored_by == "random":
        return np.random.default_rng(results.experiment.seed).random(len(lines.weights))
    is_precise = np.zeros(results.summary.inputs, bool)
    is_precise[family.own] = True
    return lines.sums(is_precise)
