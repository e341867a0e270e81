"""From a subject to its plan, for a budget of cells or for a target."""

import hashlib
from contextlib import suppress
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from ..._support import _memory
from ..._support._progress import say
from ..._version import __version__
from ...data.contents import content_hashes, is_among, without_repeats
from ...data.examples import Examples
from ...errors import InputError, suggest
from ...experiment.schema import VerifySection
from ...mapping.coverage import coverage_warnings, with_varied_inputs
from ...networks.curvature.fisher import random_directions
from ...networks.signals import NoSignals
from ...results.folder import RunFolder
from ...results.plan import PlanSummary, StoredPlan
from ...results.records import digest_of_arrays
from ...results.tables import cell_table
from ...results.verification import TargetOutcome
from ...subject.calibration_data import CalibrationData, calibration_for
from ...subject.streams import Stream
from ...subject.subject import Subject
from ..chip.model import ChipModel
from ..chip.real_inputs import real_inputs
from ..procedures.plans import PlanProcedures, family_of
from ..readback.design import design_by_reads
from ..rounds.design import design_by_rounds
from ..rounds.procedure import Rounds
from ..verify.search import shortest
from ..verify.trial import Trial
from .design import DAMPINGS, Design, PlanInputs, Request

UNITS = ("cell", "row")
_USUAL_SHARE = 0.005
"""Of all weights: the budget of a plan without rounds, if neither one nor a target is given."""
_HELD_BACK = 0.2
_FEW_IMAGES = 100
_USUAL_REPEATS = 0.1
"""A smaller share of repeated calibration examples is left out without a warning."""


def check_request(request: Request, weights: int) -> None:
    cells, fewest = request.cells, 0 if request.rounds else 1
    if request.by not in UNITS:
        raise InputError(f"--by is '{request.by}'. {suggest(request.by, UNITS)}")
    if request.rounds and request.by == "row":
        raise InputError(
            "--by row is for a plan without --rounds, as rounds are whole rows already."
        )
    if cells is not None and request.target is not None:
        raise InputError("Give --cells or --target, not both.")
    if cells is not None and not (fewest <= cells <= weights and cells == int(cells)):
        raise InputError(f"--cells is {cells}; give a whole number from {fewest} to {weights:,}.")


def plan_for(
    subject: Subject,
    output: int,
    request: Request,
    settings: VerifySection,
    calibration: Examples | None,
    folder: RunFolder,
    shown: bool,
) -> StoredPlan:
    """Make a plan for the metric numbered `output`.

    `settings` says how the chips are written and read. Its drafts are kept in `folder`.
    """
    check_request(request, subject.layout.size)
    chip_model, data = ChipModel(subject, settings), calibration_for(subject, calibration)
    examples = without_repeats(data.examples)  # or copies of the fitted ones would judge the fit
    held = max(1, round(_HELD_BACK * len(examples)))
    if len(examples) < 2:
        raise InputError(
            "A plan needs at least two calibration examples that differ, and had better get 1,000."
        )
    usual = 0 if request.rounds else max(1, round(_USUAL_SHARE * subject.layout.size))
    budget = usual if request.cells is None else int(request.cells)
    rng = np.random.default_rng(Stream.PLAN.seeds(subject.experiment.seed, [1])[0])
    # The products are small and many, and BLAS's threads would wait for them by spinning.
    with threadpool_limits(1, user_api="blas"):
        say("Finding each layer's ranges.", shown and not subject.layout.is_small)
        blank = _blank(chip_model, output, request, data)
        warnings: list[str] = []
        if blank.inputs:
            examples, warnings = with_varied_inputs(
                examples, subject.layers[0], blank.inputs[0].vectors
            )
        drafts = folder.plan_drafts(_key_of(blank, subject, request, examples))
        given = PlanInputs(
            chip_model, output, examples[:-held], examples[-held:], rng, drafts, shown
        )
        _memory.release(subject.layout.size)
        _require_gradients(given)
        designer = design_by_rounds if request.rounds else design_by_reads
        design = designer(blank, given, request, budget)
    _memory.release(subject.layout.size)
    plan, outcome = design.plan, None
    if target := request.target:
        length, reached = shortest(Trial(chip_model, output, shown), family_of(plan), target)
        outcome = TargetOutcome(target.statistic, target.value, reached)
    else:
        length = _length_for_budget(plan, budget, asked=request.cells is not None)
    summary = replace(
        _with_counts(plan, chip_model, length),
        longest=len(plan.order),
        loss_without=design.loss_without + design.loss_in_gaps,
        loss_with=design.loss_with(length) + design.loss_in_gaps,
        prediction_images=held,
        damping=design.damping,
        target=outcome,
    )
    warnings += [*_gaps(design), *_warnings(summary, request, len(examples))]
    warnings += [*_overlap(subject, plan), *data.warnings]
    return replace(plan, summary=replace(summary, warnings=warnings))


def _key_of(blank: StoredPlan, subject: Subject, request: Request, examples: Examples) -> str:
    """A digest of all that a layer's plan follows from."""
    marks = sorted(subject.fingerprint.marks.items())
    settings = __version__, marks, request, blank.summary, examples.digest()
    fitted = digest_of_arrays(
        gains for mapped in blank.layout.mapped for gains in (mapped.row_gain, mapped.column_gain)
    )
    return hashlib.sha256(repr((settings, fitted)).encode()).hexdigest()[:16]


def _require_gradients(given: PlanInputs) -> None:
    subject = given.chip_model.subject
    directions = random_directions(subject.metrics[given.output], 1, np.random.default_rng(0))
    few = given.fitting[: min(8, subject.network.chunk)]
    try:
        if subject.layout.is_small:
            subject.network.gradients(None, few, directions)
        else:  # its gradient would take as much memory as its weights
            with suppress(NoSignals):
                subject.network.signals(None, few[:1], directions, layers=[0])
    except InputError as error:
        raise InputError(f"A plan needs gradients, whatever the run's method. {error}") from None


def _blank(
    chip_model: ChipModel, output: int, request: Request, data: CalibrationData
) -> StoredPlan:
    """All that a plan holds before it is designed."""
    subject, hashes = chip_model.subject, content_hashes(data.examples)
    try:
        inputs = real_inputs(subject, data.examples)
    except NoSignals:
        if request.rounds:
            raise
        inputs = None
    summary = PlanSummary(
        output=subject.experiment.metrics[output].label,
        by=request.by,
        rounds=request.rounds,
        probes=request.rounds and request.probes,
        longest=0,
        loss_without=0.0,
        calibration=data.description,
        calibration_images=len(data.examples),
        study_images_seen=0
        if subject.supplied.only_calibration
        else int(is_among(subject.examples, hashes).sum()),
        precision=chip_model.settings,
    )
    return StoredPlan(
        summary,
        order=np.arange(0),
        stops=np.arange(1),
        layers=subject.layers,
        mappings=subject.layout.mappings,
        errors=chip_model.errors,
        inputs=inputs,
        fitted_on=hashes,
        defects=subject.layout.defects or None,
        is_calibrated=subject.experiment.device.calibration in ("offset", "gain") or None,
    )


def _length_for_budget(plan: StoredPlan, budget: int, asked: bool) -> int:
    if plan.rounds:
        return plan.length_within(budget)
    first_step = int(plan.stops[1])
    if asked and budget < first_step:
        raise InputError(
            f"--cells {budget} is less than the best row, which has {first_step:,} cells. Give at "
            "least that many, or use --by cell."
        )
    return plan.length_within(max(budget, first_step))


def _with_counts(plan: StoredPlan, chip_model: ChipModel, length: int) -> PlanSummary:
    """Return the plan's summary, with what it writes and reads at this length."""
    summary = replace(plan.summary, cells=length)
    procedure = PlanProcedures(plan, chip_model.settings).of_length(length)
    if isinstance(procedure, Rounds):
        return replace(summary, products=procedure.products)
    read = cell_table(plan.layers, procedure.retargeter.cells_to_read)
    return replace(
        summary,
        rows=int(np.searchsorted(plan.stops, length)) if summary.by == "row" else None,
        columns_read=np.unique([read["layer"], read["column"]], axis=1).shape[1],
        cells_read=len(read["layer"]),
    )


def _gaps(design: Design) -> list[str]:
    return coverage_warnings(
        design.coverages,
        "The plan leaves those rows' errors as they are, and both predicted losses include a "
        f"guess of {design.loss_in_gaps:.2g} for them.",
    )


def _warnings(summary: PlanSummary, request: Request, distinct: int) -> list[str]:
    found, examples = [], f"{distinct:,} calibration examples"
    more = "Give more, with plan.source or `calibration`."
    if distinct < (1 - _USUAL_REPEATS) * summary.calibration_images:
        found.append(
            f"Only {distinct:,} of the {summary.calibration_images:,} calibration examples are "
            "distinct. The others repeat them, or nearly so, and were left out of the fit."
        )
    if request.cells is not None and summary.longest < request.cells:
        found.append(f"The plan has only {summary.cells:,} cells, as no further one would gain.")
    if summary.loss_with >= summary.loss_without and (summary.cells or summary.rounds):
        found.append(f"The plan gains nothing on the examples that its fit did not see. {more}")
    elif summary.damping and summary.damping > DAMPINGS[1]:
        found.append(
            f"What was fitted to the {examples} held only in part on other examples, so the plan "
            f"is damped by {summary.damping:g}, and cancels less. {more}"
        )
    elif distinct < _FEW_IMAGES:
        found.append(f"With only {examples}, the predicted losses are rough. {more}")
    return found


def _overlap(subject: Subject, plan: StoredPlan) -> list[str]:
    """A warning if the plan has seen examples that it will be scored on."""
    assert plan.fitted_on is not None
    if subject.supplied.only_calibration:
        return []
    held_out = int(is_among(subject.held_out, plan.fitted_on).sum()) if subject.held_out else 0
    counts = {"studied": plan.summary.study_images_seen, "held-out": held_out}
    seen = " and ".join(f"{count:,} of the {kind}" for kind, count in counts.items() if count)
    if not seen:
        return []
    return [
        f"The plan was fitted on {seen} examples, so judge it by its figures for unseen examples, "
        "which leave those out. Give others as plan.source, such as training data, to avoid this."
    ]
