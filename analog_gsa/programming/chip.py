"""One simulated chip: programmed, perhaps read and programmed again, and then left to age."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from ..experiment.schema import VerifySection
from ..subject.streams import Stream, branch
from ..subject.subject import Subject
from .device_errors import DeviceErrors, tabulate
from .precision import Factor, Precision, WriteVerify, Written
from .retarget import Retargeter


class _Step(IntEnum):
    """Branches of a realization's seed."""

    READ = 0
    SECOND_ROUND = 1
    DRIFT = 2
    RELAXATION = 3


class Process:
    """How a study's devices are written and read."""

    def __init__(self, subject: Subject, settings: VerifySection) -> None:
        self.subject, self.settings = subject, settings

    @cached_property
    def errors(self) -> DeviceErrors:
        subject = self.subject
        (seed,) = Stream.PLAN.seeds(subject.experiment.seed, [0])
        return DeviceErrors(
            tabulate(subject.sampler, subject.layers, seed), subject.layers, subject.targets
        )

    @cached_property
    def precision(self) -> Precision:
        sampler, keys = self.subject.sampler, self.settings
        if keys.tolerance is None:
            return Factor(sampler, keys.factor)
        return WriteVerify(sampler, self.errors, keys.tolerance, keys.tries, keys.read_noise)

    @cached_property
    def read_deviation(self) -> np.ndarray:
        """The standard deviation of a read, (devices, weights), as a share of Gmax."""
        targets = self.subject.targets
        _, variance = self.errors.of_devices(targets.conductances, np.arange(len(targets)))
        return self.settings.read_noise * np.sqrt(variance)


@dataclass(frozen=True)
class Programmed:
    conductances: np.ndarray
    """(devices, weights), when the network runs."""
    writes: float
    """Of devices, beyond one each."""
    reads: float


class Chip:
    """Every way of programming it starts from the same errors, so that they compare in pairs."""

    def __init__(self, process: Process, seed: np.random.SeedSequence) -> None:
        self._process, self._seed = process, seed
        self._sampler, self._targets = process.subject.sampler, process.subject.targets
        self._ordinary = self._sampler.write(seed, self._targets.conductances)

    def with_precise(self, cells: np.ndarray) -> Programmed:
        """`cells` are programmed precisely, to their own targets."""
        if not len(cells):
            return Programmed(self._aged(self._ordinary), 0.0, 0.0)
        every = self._precise
        own = Written(every.conductances[:, cells], every.writes[cells], every.reads[cells])
        return self._finished(cells, own, read_back=0)

    def with_plan(self, retargeter: Retargeter) -> Programmed:
        """The plan's cells are written last, to targets that cancel what their columns read."""
        if not len(retargeter.cells):
            return self.with_precise(retargeter.cells)
        readback = self._readback[:, retargeter.cells_to_read]
        targets, _ = retargeter.new_targets(readback)
        seed = branch(self._seed, _Step.SECOND_ROUND)
        written = self._process.precision.write(seed, targets, retargeter.cells)
        return self._finished(retargeter.cells, written, read_back=readback.size)

    @cached_property
    def _precise(self) -> Written:
        return self._process.precision.write(self._seed, self._targets.conductances, None)

    @cached_property
    def _readback(self) -> np.ndarray:
        return self._ordinary + self._process.read_deviation * self._normal(_Step.READ)

    @cached_property
    def _relaxation(self) -> np.ndarray:
        return np.float32(self._process.settings.relaxation) * self._normal(_Step.RELAXATION)

    def _normal(self, step: _Step) -> np.ndarray:
        rng = np.random.default_rng(branch(self._seed, step))
        return rng.standard_normal(self._ordinary.shape, np.float32)

    def _finished(self, cells: np.ndarray, written: Written, read_back: int) -> Programmed:
        conductances = self._ordinary.copy()
        conductances[:, cells] = written.conductances
        extra_writes = float(written.writes.sum()) - written.conductances.size
        reads = float(written.reads.sum()) + read_back
        return Programmed(self._aged(conductances), extra_writes, reads)

    def _aged(self, conductances: np.ndarray) -> np.ndarray:
        """What comes after programming: no read has seen it, and no precision shrinks it."""
        if self._sampler.drifts:
            conductances = self._sampler.age(branch(self._seed, _Step.DRIFT), conductances)
        if self._process.settings.relaxation:
            conductances = (conductances + self._relaxation).clip(0)
        return conductances
