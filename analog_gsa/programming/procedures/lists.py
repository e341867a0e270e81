"""Lists: the cells that a ranking puts first are precise, and nothing else is done."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...corrections import Corrections
from ...results.lists import best_first
from ..chips.bench import Bench
from .procedure import Evidence, Ladder, Unavailable

if TYPE_CHECKING:
    from ..chips.process import Process

Ranking = Callable[[Evidence], np.ndarray]
"""Returns the weights' numbers, best first. It raises `InputError` if it lacks something."""


@dataclass(frozen=True, eq=False)
class PreciseList:
    """Write `cells` precisely, and all others once. With no cells, nothing is done about errors."""

    cells: np.ndarray
    adc_ranges = ()

    def program(self, bench: Bench) -> Corrections:
        bench.write_all_but(self.cells)
        bench.write(self.cells, bench.wiring.targets.conductances[:, self.cells], precise=True)
        return bench.wiring.uncorrected()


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
    return best_first(curvature_of(evidence, then_calibrated))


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
        subject = evidence.require_process("The curvature ranking").subject

        from .curvature import curvature_scores  # which loads SciPy and Numba

        scores = curvature_scores(subject, output, after_offset)
        folder.save_curvature(key, scores, made_from)
    return scores


def magnitude(evidence: Evidence) -> np.ndarray:
    weights = np.concatenate([layer.weights.ravel() for layer in evidence.results.layers])
    return best_first(np.abs(weights))


def random(evidence: Evidence) -> np.ndarray:
    rng = np.random.default_rng(evidence.results.experiment.seed)
    return best_first(rng.random(evidence.results.summary.inputs))
