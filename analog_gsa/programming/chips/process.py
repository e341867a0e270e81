"""How a subject's devices are written and read."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...experiment.schema import VerifySection
from ...networks.data import Examples
from ...subject.calibration_data import calibration_for
from ...subject.streams import Stream
from ...subject.subject import Subject
from ..device_errors import DeviceErrors, tabulate, with_stuck
from .calibration import UsualCalibration
from .precision import Factor, Precision, WriteVerify
from .readout import Readout
from .real_inputs import PRODUCTS, real_inputs
from .wiring import Wiring


class Process:
    """What all simulated chips of one subject have in common."""

    def __init__(self, subject: Subject, settings: VerifySection) -> None:
        settings = subject.handling(settings)
        self.subject, self.settings = subject, settings
        self.wiring = Wiring(subject.layers, subject.targets, subject.sampler.tilings)
        self.readout = Readout.of(settings)

    @cached_property
    def errors(self) -> DeviceErrors:
        """The errors that a plan expects. They include the chance that a device is stuck."""
        sound = self.sound_errors
        return replace(sound, table=with_stuck(sound.table, self.subject.sampler))

    @cached_property
    def sound_errors(self) -> DeviceErrors:
        """The errors of devices that are not stuck. Read noise is given as a multiple of these."""
        subject = self.subject
        (seed,) = Stream.PLAN.seeds(subject.experiment.seed, [0])
        table = tabulate(subject.sampler, subject.layers, seed)
        return DeviceErrors(table, subject.layers, subject.targets)

    @cached_property
    def precision(self) -> Precision:
        sampler, keys = self.subject.sampler, self.settings
        if keys.tolerance is None:
            return Factor(sampler, keys.factor)
        return WriteVerify(sampler, self.sound_errors, keys.tolerance, keys.tries, keys.read_noise)

    @cached_property
    def calibration_examples(self) -> Examples:
        """The examples whose inputs the usual calibration multiplies."""
        return calibration_for(self.subject, None).examples[:PRODUCTS]

    @cached_property
    def calibration(self) -> UsualCalibration:
        inputs = real_inputs(self.subject, self.wiring, self.calibration_examples)
        return UsualCalibration.of(inputs, self.errors.table, self.settings)

    @cached_property
    def read_deviation(self) -> np.ndarray:
        """The standard deviation of a read, (devices, weights), as a share of Gmax."""
        targets = self.subject.targets
        _, variance = self.sound_errors.of_devices(targets.conductances, np.arange(len(targets)))
        return self.settings.read_noise * np.sqrt(variance)

    @cached_property
    def error_variances(self) -> list[np.ndarray]:
        """For each layer, the variance (rows, columns) of its cells after one write."""
        own = self.subject.targets.conductances
        return [
            one.layer.spread_out(self.sound_errors.in_layer(k, own[:, one.span])[1])
            for k, one in enumerate(self.wiring.mapped)
        ]
