"""The orders in which weights can be given precise programming.

To add one, write a function of `Evidence` and name it in `RANKINGS`. It can then be exported,
and `verify` measures it beside the others.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError, suggest
from ..results.folder import RunFolder
from ..results.lists import best_first
from ..results.results import Results

if TYPE_CHECKING:
    from ..subject.subject import Subject

SOBOL, PLAN = "sobol", "plan"


@dataclass(frozen=True)
class Evidence:
    """What a ranking may use."""

    folder: RunFolder
    results: Results
    output: str
    subject: "Subject | None" = None
    """The network and its sampler, which `verify` has and `export` has not."""


Ranking = Callable[[Evidence], np.ndarray]
"""Returns the weights' numbers, best first. It raises `InputError` if it lacks something."""


def sobol(evidence: Evidence) -> np.ndarray:
    return best_first(evidence.results.arrays(evidence.output).columns.first_order)


def curvature(evidence: Evidence) -> np.ndarray:
    """It needs the network once, and is then stored."""
    folder, output = evidence.folder, evidence.results.output_number(evidence.output)
    scores = folder.curvature(output)
    if scores is None:
        if evidence.subject is None:
            raise InputError(
                f"The curvature ranking of '{evidence.output}' needs the network. Run "
                f"`analog-gsa verify {folder.path} --output {evidence.output}` first."
            )
        from .curvature import curvature_scores  # which loads SciPy and Numba

        scores = curvature_scores(evidence.subject, output)
        folder.save_curvature(output, scores)
    return best_first(scores)


def magnitude(evidence: Evidence) -> np.ndarray:
    weights = np.concatenate([layer.weights.ravel() for layer in evidence.results.layers])
    return best_first(np.abs(weights))


def random(evidence: Evidence) -> np.ndarray:
    rng = np.random.default_rng(evidence.results.experiment.seed)
    return best_first(rng.random(evidence.results.summary.inputs))


RANKINGS: dict[str, Ranking] = {
    SOBOL: sobol,
    "curvature": curvature,
    "magnitude": magnitude,
    "random": random,
}
"""The plan is not among them: it also moves its cells' targets, and may stop short."""

BASELINES = ("magnitude", "random")
"""They know nothing of the network's output, so `verify` spends fewer evaluations on them."""


def require_known(ranking: str, results: Results) -> None:
    known = [*RANKINGS, PLAN] if results.layers else [SOBOL]
    if ranking not in known:
        raise InputError(f"There is no ranking '{ranking}' here. {suggest(ranking, known)}")
