"""Every way to program a chip, by the name that it has as `ranking` in files and commands."""

from functools import partial

from ...errors import InputError, suggest
from ...results.results import Results
from ...results.verification import RECALIBRATED
from . import layer_gain, lists, plans
from .calibration import alone, then_calibrated
from .procedure import Budgets, ProcedureSpec

SOBOL, CURVATURE, CALIBRATION, PLAN = "sobol", "curvature", "calibration", "plan"
LAYER_GAIN = "layer-gain"

_curvature_list = lists.ranked_by(lists.curvature)
_curvature_after_offset = lists.ranked_by(partial(lists.curvature, then_calibrated=True))

PROCEDURES: dict[str, ProcedureSpec] = {
    SOBOL: ProcedureSpec(
        family=lists.sobol_list,
        noun="the Sobol' ranking",
        title="the list of {:,} precise weights".format,
        is_list=True,
        mark="screened_list",
    ),
    CURVATURE: ProcedureSpec(
        family=_curvature_list, noun="the curvature ranking", is_list=True, mark="screened_list"
    ),
    # These two know nothing of the network's output, so `verify` spends less on them.
    **{
        ranking.__name__: ProcedureSpec(
            family=lists.ranked_by(ranking),
            noun=f"the {ranking.__name__} ranking",
            budgets=Budgets.FEWER,
            is_list=True,
            mark="screened_list",
        )
        for ranking in (lists.magnitude, lists.random)
    },
    LAYER_GAIN: ProcedureSpec(
        family=layer_gain.family,
        noun="one gain per layer",
        title=lambda _: "one gain per layer",
        budgets=Budgets.OWN,
    ),
    CALIBRATION: ProcedureSpec(
        family=alone,
        noun="calibration alone",
        title=lambda _: "the usual calibration alone",
        budgets=Budgets.OWN,
    ),
    "sobol+calibration": ProcedureSpec(
        family=then_calibrated(lists.sobol_list),
        noun="the Sobol' ranking with calibration",
        title="the list of {:,} precise weights, then calibration".format,
        budgets=Budgets.OWN,
    ),
    "curvature+calibration": ProcedureSpec(
        family=then_calibrated(_curvature_after_offset),
        noun="the curvature ranking with calibration",
        title="a curvature list of {:,} precise weights, then calibration".format,
        budgets=Budgets.OWN,
    ),
    PLAN: ProcedureSpec(family=plans.family, noun="the plan", title=plans.title, mark="whole_plan"),
}


def require_known(ranking: str, results: Results) -> None:
    known = list(PROCEDURES) if results.layers else [SOBOL]
    if ranking not in known:
        raise InputError(f"There is no ranking '{ranking}' here. {suggest(ranking, known)}")


def noun_of(ranking: str) -> str:
    if ranking.startswith(RECALIBRATED):
        return f"{noun_of(ranking.removeprefix(RECALIBRATED))} (calibrated again)"
    return PROCEDURES[ranking].noun if ranking in PROCEDURES else f"the {ranking} ranking"
