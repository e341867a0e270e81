"""What a good laboratory does already: it ends any programming with the usual calibration."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ...corrections import Corrections
from ..chips.bench import Bench
from ..chips.calibration import UsualCalibration
from .lists import PreciseList
from .procedure import Evidence, Ladder, Procedure, Unavailable

if TYPE_CHECKING:
    from ..chips.process import Process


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

    def program(self, bench: Bench) -> Corrections:
        self.first.program(bench)
        return self.calibration.calibrate(bench)


def finished(process: "Process", procedure: Procedure) -> Procedure:
    """Add the usual calibration, if the device is always calibrated and `procedure` has none."""
    if procedure.adc_ranges or process.subject.experiment.device.calibration in (None, "none"):
        return procedure
    return Calibrated(procedure, process.calibration)


def then_calibrated(first: Callable[[Evidence], Ladder]) -> Callable[[Evidence], Ladder]:
    def ladder(evidence: Evidence) -> Ladder:
        if evidence.process and evidence.process.readout.corrections == "none":
            raise Unavailable("With 'corrections: none', a chip cannot be calibrated.")
        own = first(evidence)

        def procedure(process: "Process", cells: np.ndarray) -> Calibrated:
            return Calibrated(own.procedure(process, cells), process.calibration)

        return replace(
            own,
            procedure=procedure,
            fitted_on=lambda process: process.calibration_hashes,
            works_without_cells=True,
        )

    return ladder


def _nothing(_: Evidence) -> Ladder:
    return Ladder(np.arange(0), lambda _, cells: PreciseList(cells), np.arange(0))


alone = then_calibrated(_nothing)
