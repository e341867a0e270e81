"""From a study to its plan, for a budget of cells or for a target."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from ...errors import InputError, suggest
from ...experiment.schema import VerifySection
from ...networks.data import Examples
from ...results.plan import PlanSummary, StoredPlan, StoredTargets
from ...results.tables import cell_table
from ...results.verification import TargetOutcome
from ...subject.calibration_data import calibration_for
from ...subject.streams import Stream
from ...subject.subject import Subject
from ..chip import Process
from ..retarget import Retargeter
from ..search import Ladder, Target, shortest
from ..trial import Trial
from ..verify import BUDGETS
from .choosing import choose
from .fisher import fisher_blocks
from .noise import CellNoise, cell_noise
from .prediction import loss_with_plan, loss_without_plan

UNITS = ("cell", "row")
_USUAL_SHARE = 0.005
"""Of all weights: the budget, if neither one nor a target is given."""
_SPARE_FACTOR_VALUES = 2**24
"""The order goes on beyond the budget, for `verify` and `--target`, while its factors fit this."""


def check_request(
    cells: int | None, target: Target | None, by: str, overrides: Iterable[str], weights: int
) -> None:
    for key in overrides:
        if key.split(".")[0] != "plan":
            raise InputError(f"--set {key}: only the keys under 'plan' can change here.")
    if by not in UNITS:
        raise InputError(f"--by is '{by}'. {suggest(by, UNITS)}")
    if cells is not None and target is not None:
        raise InputError("Give --cells or --target, not both.")
    if cells is not None and not (1 <= cells <= weights and cells == int(cells)):
        raise InputError(f"--cells is {cells}; give a whole number from 1 to {weights:,}.")


def _one_blas_thread() -> threadpool_limits:
    """The products are small and many, and BLAS's threads would wait for them by spinning."""
    return threadpool_limits(1, user_api="blas")


class Planner:
    """Makes plans for the metric numbered `output`. Making the planner is what takes the time."""

    def __init__(
        self, subject: Subject, output: int, calibration: Examples | None, shown: bool
    ) -> None:
        self._subject, self._output, self._shown = subject, output, shown
        _, probe_seed, self._noise_seed = Stream.PLAN.seeds(subject.experiment.seed, range(3))
        self._calibration = calibration_for(subject, calibration)
        rng = np.random.default_rng(probe_seed)
        try:
            with _one_blas_thread():
                self._blocks = fisher_blocks(subject, output, self._calibration.images, rng, shown)
        except InputError as error:
            raise InputError(
                f"A plan needs gradients, whatever the run's method. {error}"
            ) from None

    def plan(
        self,
        settings: VerifySection,
        cells: int | None = None,
        target: Target | None = None,
        by: str = "cell",
    ) -> StoredPlan:
        """For chips that are written and read as `settings` says."""
        process = Process(self._subject, settings)
        noise = cell_noise(process, self._noise_seed)
        budget = cells or max(1, round(_USUAL_SHARE * len(self._subject.targets)))
        plan, outcome = self._whole_order(process, noise, budget, by), None
        if target is None:
            length = _length_for_budget(plan, budget, asked=cells is not None)
        else:
            trial = Trial(process, self._output, self._shown)
            length, reached = shortest(trial, Ladder.of_plan(plan, settings.read_noise), target)
            outcome = TargetOutcome(target.statistic, target.value, reached)
        read = cell_table(plan.layers, Retargeter(plan, length, settings.read_noise).cells_to_read)
        summary = replace(
            plan.summary,
            cells=length,
            rows=int(np.searchsorted(plan.stops, length)) if by == "row" else None,
            columns_read=np.unique([read["layer"], read["column"]], axis=1).shape[1],
            cells_read=len(read["layer"]),
            loss_with=loss_with_plan(self._blocks, noise, plan, length),
            target=outcome,
        )
        return replace(plan, summary=replace(summary, warnings=_warnings(summary, cells)))

    def _whole_order(self, process: Process, noise: CellNoise, budget: int, by: str) -> StoredPlan:
        """A plan whose length is not settled yet."""
        subject, calibration = self._subject, self._calibration
        deepest = max(blocks.cells.shape[1] for blocks in self._blocks)
        spare = min(round(max(BUDGETS) * len(subject.targets)), _SPARE_FACTOR_VALUES // deepest)
        with _one_blas_thread():
            choice = choose(self._blocks, noise, max(budget, spare), by_rows=by == "row")
        if not len(choice.order):
            raise InputError(
                f"No {by} would lower the loss: the errors that can be read are no larger than "
                "those of writing again. Allow more precision (--factor), or less --read-noise."
            )
        summary = PlanSummary(
            output=subject.experiment.metrics[self._output].label,
            by=by,
            longest=len(choice.order),
            loss_without=loss_without_plan(self._blocks, noise),
            calibration=calibration.description,
            calibration_images=len(calibration.images),
            study_images_seen=calibration.study_images_seen,
            precision=process.settings,
        )
        targets, errors = StoredTargets.of(subject.targets), process.errors.table
        return StoredPlan(
            summary, choice.order, choice.stops, choice.factors, subject.layers, targets, errors
        )


def _length_for_budget(plan: StoredPlan, budget: int, asked: bool) -> int:
    first_step = int(plan.stops[1])
    if asked and budget < first_step:
        raise InputError(
            f"--cells {budget} is less than the best row, which has {first_step:,} cells. Give at "
            "least that many, or use --by cell."
        )
    return plan.length_within(max(budget, first_step))


def _warnings(summary: PlanSummary, cells: int | None) -> list[str]:
    found = []
    if cells is not None and summary.longest < cells:
        found.append(f"The plan has only {summary.cells:,} cells, as no further one would gain.")
    if summary.study_images_seen:
        found.append(
            f"The plan was fitted on {summary.study_images_seen:,} of the study's own images, for "
            "want of others, so judge it by its figures for unseen images. Give plan.source, such "
            "as training images, to avoid this."
        )
    return found
