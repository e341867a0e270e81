"""Measuring one output on fresh chips, for several ways of programming them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, TypeVar, runtime_checkable

import numpy as np
from threadpoolctl import threadpool_limits

from .. import _threads
from .._progress import counting
from ..corrections import Corrections
from ..errors import InputError
from ..networks.data import Examples
from ..subject.inference import Programmed
from ..subject.streams import Stream
from ..subject.subject import Subject
from .chips.bench import Bench
from .chips.circuit_chip import blank_chip
from .chips.process import Process
from .chips.simulated import SimulatedChip, Specimen, Spent
from .procedures.calibration import finished
from .procedures.layer_gain import LayerGain
from .procedures.procedure import Procedure

Done = TypeVar("Done")


@dataclass(frozen=True)
class Handled:
    """One simulated chip, once a procedure is done with it."""

    programmed: Programmed
    spent: Spent
    warnings: list[str]


@dataclass(frozen=True)
class JustProgrammed:
    """One simulated chip, before it has aged."""

    chip: SimulatedChip
    corrections: Corrections
    warnings: list[str]


@runtime_checkable
class Renewal(Protocol):
    """A way to find new corrections for a chip that holds the network already."""

    @property
    def adc_ranges(self) -> Sequence[float]: ...

    def calibrate(self, bench: Bench) -> Corrections: ...


def renewal_of(process: Process, procedure: Procedure) -> Renewal:
    """The procedure's own calibration, or else the usual one."""
    return procedure if isinstance(procedure, Renewal) else process.calibration


def programmed(specimen: Specimen, procedure: Procedure) -> JustProgrammed:
    chip = blank_chip(specimen, procedure.cells, procedure.adc_ranges)
    bench = Bench(chip, specimen.process.wiring)
    return JustProgrammed(chip, procedure.program(bench), bench.warnings)


def renewed(chip: SimulatedChip, aged: Programmed, days: float | None, renewal: Renewal) -> Handled:
    """The `aged` chip with new corrections. `spent` is what those took."""
    later = chip.later(aged.conductances, days, renewal.adc_ranges)
    bench = Bench(later, chip.wiring)
    return Handled(replace(aged, corrections=renewal.calibrate(bench)), later.spent, bench.warnings)


def handle(specimen: Specimen, procedure: Procedure) -> Handled:
    """The chip at the age in its settings.

    Its corrections date from its programming. Only a layer's gain, and a device that is always
    calibrated, are set again at that age.
    """
    process, first = specimen.process, programmed(specimen, procedure)
    chip, subject = first.chip, specimen.process.subject
    aged = Programmed(specimen.seed, chip.running(), first.corrections)
    if not subject.sampler.drifts or not (subject.calibrator or isinstance(procedure, LayerGain)):
        return Handled(aged, chip.spent, first.warnings)
    again = renewed(chip, aged, None, renewal_of(process, procedure))
    spent = replace(chip.spent, products=chip.spent.products + again.spent.products)
    return Handled(again.programmed, spent, first.warnings + again.warnings)


@dataclass
class Outcome:
    values: np.ndarray
    """The metric, (sets of examples, realizations)."""
    spent: Spent = field(default_factory=Spent)
    """The mean over realizations."""
    warnings: list[list[str]] = field(default_factory=list)
    """Those of each chip that had any."""
    refusal: InputError | None = None
    """Why the procedure gave up on a chip, if it did. The values are then of no use."""

    @property
    def main(self) -> np.ndarray:
        """The metric on the first set of examples."""
        return self.values[0]

    def count(self, chip: Handled) -> None:
        for name, amount in vars(chip.spent).items():
            vars(self.spent)[name] += amount / self.values.shape[1]
        self.warnings += [chip.warnings] if chip.warnings else []


@dataclass(frozen=True)
class Trial:
    process: Process
    output: int
    shown: bool

    def measure(
        self, procedures: Sequence[Procedure], stream: Stream, scored: Sequence[Examples]
    ) -> list[Outcome]:
        """An outcome per procedure, on each set of examples. All get the same specimens."""
        procedures = [finished(self.process, procedure) for procedure in procedures]
        total = self.process.settings.samples
        outcomes = [Outcome(np.empty((len(scored), total))) for _ in procedures]
        evaluations = len(procedures) * len(scored) * total
        with counting("Evaluations", evaluations, self.shown and len(procedures) > 2) as advance:
            for part, specimens in self.batches(stream):
                for procedure, outcome in zip(procedures, outcomes, strict=True):
                    if outcome.refusal is None:
                        self._add(outcome, part, specimens, procedure, scored)
                    advance(len(specimens) * len(scored))
        return outcomes

    def batches(self, stream: Stream) -> Iterator[tuple[slice, list[Specimen]]]:
        """A few specimens at a time, with their places among all."""
        subject, total = self.process.subject, self.process.settings.samples
        step = chips_at_once(subject)
        for start in range(0, total, step):
            part = slice(start, min(start + step, total))
            seeds = stream.seeds(subject.experiment.seed, range(total)[part])
            yield part, [Specimen(self.process, seed) for seed in seeds]

    def _add(
        self,
        outcome: Outcome,
        part: slice,
        specimens: Sequence[Specimen],
        procedure: Procedure,
        scored: Sequence[Examples],
    ) -> None:
        try:
            chips = on_threads(lambda specimen: handle(specimen, procedure), specimens)
        except InputError as error:
            outcome.refusal = error
            return
        self.score(outcome, part, chips, scored)

    def score(
        self, outcome: Outcome, part: slice, chips: Sequence[Handled], scored: Sequence[Examples]
    ) -> None:
        """Run the network on `chips`, and enter them at `part` of the `outcome`."""
        subject = self.process.subject
        for chip in chips:
            outcome.count(chip)
        for values, examples in zip(outcome.values, scored, strict=True):
            found = subject.evaluate(
                [chip.programmed for chip in chips], examples, [subject.metrics[self.output]]
            )
            values[part] = [evaluation.scores[0] for evaluation in found]

    def direction(self, without: np.ndarray, precise: np.ndarray) -> int:
        """Which way the mean improves: the metric's own way, or else toward the precise network."""
        own = self.process.subject.metrics[self.output].better
        return own or int(np.sign(precise.mean() - without.mean()))


def chips_at_once(subject: Subject) -> int:
    return min(8, subject.batch_limit())


def on_threads(step: Callable[[Specimen], Done], specimens: Sequence[Specimen]) -> list[Done]:
    chips: dict[int, Done] = {}

    def work(k: int) -> None:
        chips[k] = step(specimens[k])

    with threadpool_limits(1, user_api="blas"):
        _threads.each(work, len(specimens))
    return [chips[k] for k in range(len(specimens))]
