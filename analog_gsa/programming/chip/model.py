"""How a subject's devices are written and read."""

from functools import cached_property

import numpy as np

from ...data.contents import content_hashes
from ...data.examples import Examples
from ...experiment.schema import VerifySection
from ...hardware.layout import ChipSection
from ...hardware.sampler import Sampler
from ...results.plan import ErrorTable, RealInputs, StoredPlan
from ...subject.calibration_data import calibration_for
from ...subject.streams import Stream
from ...subject.subject import Subject
from .calibration import UsualCalibration
from .device_errors import DeviceErrors, tabulate, with_stuck
from .precision import Factor, Precision, WriteVerify
from .readout import Readout
from .real_inputs import PRODUCTS, real_inputs


class ChipModel:
    """What all simulated chips of one subject have in common."""

    def __init__(self, subject: Subject, settings: VerifySection) -> None:
        settings = subject.handling(settings)
        self.subject, self.settings, self.layout = subject, settings, subject.layout
        self.readout = Readout.of(settings)
        self._plan_inputs: list[RealInputs] | None = None
        self._plan_hashes = np.arange(0)
        self._sections: dict[ChipSection | None, SectionModel] = {}

    def calibrate_as(self, plan: StoredPlan) -> None:
        """Let the usual calibration multiply the plan's inputs, which may be all that there are."""
        if plan.fitted_on is not None:
            self._plan_inputs, self._plan_hashes = plan.inputs, plan.fitted_on

    @cached_property
    def errors(self) -> ErrorTable:
        """The errors that a plan expects. They include the chance that a device is stuck."""
        return with_stuck(self.sound_errors, self.subject.sampler.stuck_shares)

    @cached_property
    def sound_errors(self) -> ErrorTable:
        """The errors of devices that are not stuck. Read noise is given as a multiple of these."""
        (seed,) = Stream.PLAN.seeds(self.subject.experiment.seed, [0])
        return tabulate(self.subject.sampler, seed)

    @cached_property
    def calibration_examples(self) -> Examples:
        """The examples whose inputs the usual calibration multiplies."""
        return calibration_for(self.subject, None).examples[:PRODUCTS]

    @property
    def calibration_hashes(self) -> np.ndarray:
        """The `content_hashes` of the examples that the usual calibration learns from."""
        return self._plan_hashes if self._plan_inputs else content_hashes(self.calibration_examples)

    @cached_property
    def calibration(self) -> UsualCalibration:
        inputs = self._plan_inputs or real_inputs(self.subject, self.calibration_examples)
        return UsualCalibration.of(inputs, self.errors, self.settings)

    def of_part(self, part: ChipSection | None) -> "SectionModel":
        """For one of `ChipSampler.parts`. A large chip's is made anew each time."""
        model = self._sections.get(part) or SectionModel(self, self.subject.sampler.sampler(part))
        if self.layout.is_small or part is None:
            self._sections[part] = model
        return model


class SectionModel:
    """How the cells that one sampler serves are written and read, on any chip."""

    def __init__(self, chip_model: ChipModel, sampler: Sampler) -> None:
        self.chip_model = chip_model
        self.settings, self.readout = chip_model.settings, chip_model.readout
        self.sampler, self.layout = sampler, sampler.layout

    @cached_property
    def sound_errors(self) -> DeviceErrors:
        return DeviceErrors.of(self.chip_model.sound_errors, self.layout)

    @cached_property
    def precision(self) -> Precision:
        sampler, keys = self.sampler, self.settings
        if keys.tolerance is None:
            return Factor(sampler, keys.factor)
        return WriteVerify(sampler, self.sound_errors, keys.tolerance, keys.tries, keys.read_noise)

    @cached_property
    def read_deviation(self) -> np.ndarray:
        """The standard deviation of a read, (devices, weights), as a share of Gmax."""
        targets = self.layout.targets
        _, variance = self.sound_errors.of_devices(targets.conductances, np.arange(len(targets)))
        return self.settings.read_noise * np.sqrt(variance)

    @cached_property
    def error_variances(self) -> list[np.ndarray]:
        """For each layer, the variance (rows, columns) of its cells after one write."""
        targets = self.layout.targets.conductances
        return [
            mapped.layer.spread_out(self.sound_errors.in_layer(k, targets[:, mapped.span])[1])
            for k, mapped in enumerate(self.layout.mapped)
        ]
