"""What a good laboratory does already: it ends any programming with the usual calibration."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ...corrections import Corrections
from ..chip.calibration import UsualCalibration
from ..chip.session import ChipSession
from .lists import PreciseList
from .procedure import BudgetFamily, Procedure, RunContext, Unavailable

if TYPE_CHECKING:
    from ..chip.model import ChipModel


@dataclass(frozen=True, eq=False)
class Calibrated:
    """Another procedure, and then the usual calibration."""

    first: Procedure
    calibration: UsualCalibration

    @property
    def cells(self) -> np.ndarray | range:
        return self.first.cells

    @property
    def adc_ranges(self) -> Sequence[float]:
        return self.calibration.adc_ranges

    def program(self, session: ChipSession) -> Corrections:
        self.first.program(session)
        return self.calibration.calibrate(session)


def finished(chip_model: "ChipModel", procedure: Procedure) -> Procedure:
    """Add the usual calibration, if the device is always calibrated and `procedure` has none."""
    if procedure.adc_ranges or chip_model.subject.experiment.device.calibration in (None, "none"):
        return procedure
    return Calibrated(procedure, chip_model.calibration)


def then_calibrated(
    first: Callable[[RunContext], BudgetFamily],
) -> Callable[[RunContext], BudgetFamily]:
    def family(context: RunContext) -> BudgetFamily:
        if context.chip_model and context.chip_model.readout.corrections == "none":
            raise Unavailable("With 'corrections: none', a chip cannot be calibrated.")
        uncalibrated = first(context)

        def procedure(chip_model: "ChipModel", cells: np.ndarray) -> Calibrated:
            return Calibrated(uncalibrated.procedure(chip_model, cells), chip_model.calibration)

        return replace(
            uncalibrated,
            procedure=procedure,
            fitted_on=lambda chip_model: chip_model.calibration_hashes,
            works_without_cells=True,
        )

    return family


def _nothing(_: RunContext) -> BudgetFamily:
    return BudgetFamily(np.arange(0), lambda _, cells: PreciseList(cells), np.arange(0))


alone = then_calibrated(_nothing)
