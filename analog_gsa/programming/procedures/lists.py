"""Lists: the cells that a ranking puts first are precise, and nothing else is done."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...corrections import Corrections
from ...results.lists import best_first
from ..chip.session import ChipSession
from .procedure import BUDGETS, BudgetFamily, RunContext, Unavailable

if TYPE_CHECKING:
    from ..chip.model import ChipModel

_AT_ONCE = 2**22

Ranking = Callable[[RunContext], np.ndarray]
"""Returns the weights' numbers, best first. It raises `InputError` if it lacks something."""


@dataclass(frozen=True, eq=False)
class PreciseList:
    """Write `cells` precisely, and all others once. With no cells, nothing is done about errors."""

    cells: np.ndarray | range
    adc_ranges = ()

    def program(self, session: ChipSession) -> Corrections:
        cells = session.layout.local(self.cells)
        session.write_all_but(cells)
        session.write(cells, session.layout.targets.conductances[:, cells], precise=True)
        return session.layout.uncorrected()


def _precise_list(_: "ChipModel", cells: np.ndarray) -> PreciseList:
    return PreciseList(cells)


def ranked_by(ranking: Ranking) -> Callable[[RunContext], BudgetFamily]:
    """Return the function that makes a family of lists from `ranking`.

    The family's own list is as long as the priority list, or as the plan if there is no study.
    """

    def family(context: RunContext) -> BudgetFamily:
        order, results = ranking(context), context.results
        if results.has_indices:
            length = int(results.arrays(context.output).retained.sum())
        else:
            length = context.plan.summary.cells if context.plan else 0
        return BudgetFamily(order, _precise_list, order[:length], saw_the_study=True)

    return family


def sobol_list(context: RunContext) -> BudgetFamily:
    """Return the family of lists by first-order index.

    Its own list is what passed the screen, which need not be a beginning of its order.
    """
    if not context.results.has_indices:
        raise Unavailable(context.results.no_indices())
    arrays = context.results.arrays(context.output)
    order = best_first(arrays.columns.first_order)
    return BudgetFamily(order, _precise_list, arrays.listed(), saw_the_study=True)


def curvature(context: RunContext, then_calibrated: bool = False) -> np.ndarray:
    scores = curvature_of(context, then_calibrated)
    return _ordered(context, np.array_split(scores, -(-len(scores) // _AT_ONCE)))


def curvature_of(context: RunContext, then_calibrated: bool) -> np.ndarray:
    """Scores (weights,) that allow for any offset that follows.

    They need the network, and are kept for as long as the examples are the same.
    """
    folder, output = context.folder, context.results.output_number(context.output)
    always = context.results.experiment.device.calibration in ("offset", "gain")
    after_offset = then_calibrated or always
    key = f"{output}+offset" if after_offset else output
    origin = context.results.origin  # a study's examples never change, and a plan's may
    made_from = (origin and origin.scored_on) or ""
    if context.chip_model:
        subject = context.chip_model.subject
        made_from = subject.examples.digest() + (subject.calibration_digest if after_offset else "")
    scores = folder.curvature(key, made_from)
    if scores is None:
        chip_model = context.require_chip_model("The curvature ranking")

        from .curvature import curvature_scores  # which loads SciPy and Numba

        scores = curvature_scores(
            chip_model, output, after_offset, chip_model.subject.supplied.shown
        )
        folder.save_curvature(key, scores, made_from)
    return scores


def magnitude(context: RunContext) -> np.ndarray:
    layers = context.chip_model.layout.layers if context.chip_model else context.results.layers
    return _ordered(context, (np.abs(layer.weights).ravel() for layer in layers))


def random(context: RunContext) -> np.ndarray:
    rng = np.random.default_rng(context.results.experiment.seed)
    size = context.results.summary.inputs
    starts = range(0, size, _AT_ONCE)
    return _ordered(context, (rng.random(min(_AT_ONCE, size - start)) for start in starts))


def _ordered(context: RunContext, scores: Iterable[np.ndarray]) -> np.ndarray:
    """Order the weights by their `scores`, which come a stretch at a time.

    For a large network, `verify` keeps only as many as its largest budget takes.
    """
    if context.chip_model is None or context.chip_model.layout.is_small:
        return best_first(np.concatenate(list(scores)))
    size, planned = context.chip_model.layout.size, context.plan and context.plan.summary.cells
    count, start = max(round(max(BUDGETS) * size), planned or 0), 0
    kept, cells, least = np.zeros(0, np.float32), np.zeros(0, np.min_scalar_type(-size)), -np.inf
    for stretch in scores:
        better = np.flatnonzero(stretch >= least)
        kept = np.concatenate([kept, stretch[better]], dtype=kept.dtype)
        cells = np.concatenate([cells, start + better], dtype=cells.dtype)
        start += len(stretch)
        if len(kept) > 2 * count:
            best = np.sort(np.argpartition(kept, -count)[-count:])
            kept, cells = kept[best], cells[best]
            least = kept.min()
    return cells[best_first(kept)[:count]]
