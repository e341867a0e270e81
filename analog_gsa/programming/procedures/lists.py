"""Lists: the cells that a ranking puts first are precise, and nothing else is done."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...corrections import Corrections
from ...results.lists import best_first
from ..chips.bench import Bench
from .procedure import BUDGETS, Evidence, Ladder, Unavailable

if TYPE_CHECKING:
    from ..chips.process import Process

_AT_ONCE = 2**22

Ranking = Callable[[Evidence], np.ndarray]
"""Returns the weights' numbers, best first. It raises `InputError` if it lacks something."""


@dataclass(frozen=True, eq=False)
class PreciseList:
    """Write `cells` precisely, and all others once. With no cells, nothing is done about errors."""

    cells: np.ndarray | range
    adc_ranges = ()

    def program(self, bench: Bench) -> Corrections:
        cells = bench.layout.local(self.cells)
        bench.write_all_but(cells)
        bench.write(cells, bench.layout.targets.conductances[:, cells], precise=True)
        return bench.layout.uncorrected()


def _precise_list(_: "Process", cells: np.ndarray) -> PreciseList:
    return PreciseList(cells)


def ranked_by(ranking: Ranking) -> Callable[[Evidence], Ladder]:
    """Return the function that makes a ladder of lists from `ranking`.

    The ladder's own list is as long as the priority list, or as the plan if there is no study.
    """

    def ladder(evidence: Evidence) -> Ladder:
        order, results = ranking(evidence), evidence.results
        if results.has_indices:
            length = int(results.arrays(evidence.output).retained.sum())
        else:
            length = evidence.plan.summary.cells if evidence.plan else 0
        return Ladder(order, _precise_list, order[:length], saw_the_study=True)

    return ladder


def sobol_list(evidence: Evidence) -> Ladder:
    """Return the ladder of lists by first-order index.

    Its own list is what passed the screen, which need not be a beginning of its order.
    """
    if not evidence.results.has_indices:
        raise Unavailable(evidence.results.no_indices())
    arrays = evidence.results.arrays(evidence.output)
    order = best_first(arrays.columns.first_order)
    return Ladder(order, _precise_list, arrays.listed(), saw_the_study=True)


def curvature(evidence: Evidence, then_calibrated: bool = False) -> np.ndarray:
    scores = curvature_of(evidence, then_calibrated)
    return _ordered(evidence, np.array_split(scores, -(-len(scores) // _AT_ONCE)))


def curvature_of(evidence: Evidence, then_calibrated: bool) -> np.ndarray:
    """Scores (weights,) that allow for any offset that follows.

    They need the network, and are kept for as long as the examples are the same.
    """
    folder, output = evidence.folder, evidence.results.output_number(evidence.output)
    always = evidence.results.experiment.device.calibration in ("offset", "gain")
    after_offset = then_calibrated or always
    key = f"{output}+offset" if after_offset else output
    origin = evidence.results.origin  # a study's examples never change, and a plan's may
    made_from = (origin and origin.scored_on) or ""
    if evidence.process:
        subject = evidence.process.subject
        made_from = subject.examples.digest() + (subject.calibration_digest if after_offset else "")
    scores = folder.curvature(key, made_from)
    if scores is None:
        process = evidence.require_process("The curvature ranking")

        from .curvature import curvature_scores  # which loads SciPy and Numba

        scores = curvature_scores(process, output, after_offset, process.subject.supplied.shown)
        folder.save_curvature(key, scores, made_from)
    return scores


def magnitude(evidence: Evidence) -> np.ndarray:
    layers = evidence.process.layout.layers if evidence.process else evidence.results.layers
    return _ordered(evidence, (np.abs(layer.weights).ravel() for layer in layers))


def random(evidence: Evidence) -> np.ndarray:
    rng = np.random.default_rng(evidence.results.experiment.seed)
    size = evidence.results.summary.inputs
    starts = range(0, size, _AT_ONCE)
    return _ordered(evidence, (rng.random(min(_AT_ONCE, size - start)) for start in starts))


def _ordered(evidence: Evidence, scores: Iterable[np.ndarray]) -> np.ndarray:
    """Order the weights by their `scores`, which come a stretch at a time.

    For a large network, `verify` keeps only as many as its largest budget takes.
    """
    if evidence.process is None or evidence.process.layout.is_small:
        return best_first(np.concatenate(list(scores)))
    size, planned = evidence.process.layout.size, evidence.plan and evidence.plan.summary.cells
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
