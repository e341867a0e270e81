"""A stored plan as a procedure: one that reads single devices, or one of rounds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from ...corrections import Corrections
from ...data.contents import content_hashes
from ...errors import InputError
from ...experiment.schema import VerifySection
from ...results.plan import StoredPlan
from ..chip.calibration import UsualCalibration
from ..chip.session import ChipSession
from ..readback.checks import GainError, checked_reads
from ..readback.retarget import Retargeter
from ..rounds.procedure import Rounds, layer_steps, precise_share
from .procedure import BudgetFamily, RunContext, Unavailable

if TYPE_CHECKING:
    from ..chip.model import ChipModel


@dataclass(frozen=True, eq=False)
class ReadAndRetarget:
    """The plan's cells are written last, to targets that cancel what their columns read."""

    retargeter: Retargeter
    gain_error: GainError | None = None
    calibration: UsualCalibration | None = None
    """It comes last, on a chip that is always calibrated."""

    @property
    def adc_ranges(self) -> Sequence[float]:
        return self.calibration.adc_ranges if self.calibration else ()

    @property
    def cells(self) -> np.ndarray:
        return self.retargeter.cells

    def program(self, session: ChipSession) -> Corrections:
        session.require("write", "read")
        if self.calibration:
            session.require("multiply")
        retargeter = self.retargeter
        session.write_all_but(self.cells)
        reads = session.read(retargeter.cells_to_read)
        checked = checked_reads(retargeter, reads, "The chip's reads", gain_error=self.gain_error)
        session.warn(*checked.warnings)
        targets, _ = retargeter.new_targets(checked.conductances)
        session.write(self.cells, targets, precise=True)
        return (
            self.calibration.calibrate(session)
            if self.calibration
            else session.layout.uncorrected()
        )


class PlanProcedures:
    """Makes the procedure for any number of a plan's precise cells.

    `settings` says how the chips are written and read.
    """

    def __init__(self, plan: StoredPlan, settings: VerifySection) -> None:
        self._plan, self._settings = plan, settings
        self._steps = layer_steps(plan, settings) if plan.rounds else None

    def of_length(
        self,
        length: int,
        gain_error: GainError | None = None,
        earlier: Sequence[VerifySection] = (),
    ) -> Rounds | ReadAndRetarget:
        """`earlier` has the settings of each set of answers that a chip has given so far."""
        plan, settings = self._plan, self._settings
        if self._steps is None:
            read_with = earlier[0] if earlier else settings
            retargeter = Retargeter(plan, length, read_with.read_noise)
            calibrates = plan.is_calibrated and settings.corrections != "none"
            return ReadAndRetarget(retargeter, gain_error, self._usual() if calibrates else None)
        shares = [precise_share(settings, variance.mean()) for variance in plan.errors.variance]
        taken_with = [
            self._steps if other == settings else layer_steps(plan, other) for other in earlier
        ]
        return Rounds(self._steps, plan.order[:length], shares, taken_with)

    def calibrate(self, session: ChipSession) -> Corrections:
        """Find new corrections for a chip that holds the network already, with no write."""
        plan, settings = self._plan, self._settings
        if settings.corrections == "none":
            raise InputError("With 'corrections: none', a chip has nothing to calibrate.")
        if self._steps is not None:
            return Rounds(self._steps, plan.order[:0], ()).calibrate(session)
        return self._usual().calibrate(session)

    def _usual(self) -> UsualCalibration:
        plan = self._plan
        if plan.inputs is None:
            raise InputError("This plan holds no inputs to calibrate a chip with. Plan again.")
        return UsualCalibration.of(plan.inputs, plan.errors, self._settings)


def family_of(plan: StoredPlan) -> BudgetFamily:
    @cache
    def procedures(chip_model: "ChipModel") -> PlanProcedures:
        return PlanProcedures(plan, chip_model.settings)

    def fitted_on(chip_model: "ChipModel") -> np.ndarray:
        if plan.fitted_on is not None:
            return plan.fitted_on
        # A plan that stores no hashes saw the first of the study's examples, if any.
        return content_hashes(chip_model.subject.examples[: plan.summary.study_images_seen])

    return BudgetFamily(
        plan.order,
        lambda chip_model, cells: procedures(chip_model).of_length(len(cells)),
        plan.order[: plan.summary.cells],
        plan.stops,
        fitted_on,
        works_without_cells=bool(plan.rounds),
    )


def family(context: RunContext) -> BudgetFamily:
    if context.plan:
        return family_of(context.plan)
    command = f"analog-gsa plan {context.folder.path}"
    if other := context.folder.plan_summary():
        raise Unavailable(
            f"The plan is for '{other.output}'. Make one for '{context.output}' with "
            f"`{command} --output {context.output}`."
        )
    raise Unavailable(f"{context.folder.path} has no plan. Run `{command}` first.")


def title(cells: int) -> str:
    return f"the plan of {cells:,} cells" if cells else "the plan, with no precise cell"
