"""Measuring one output on fresh chips, for several ways of programming them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import Protocol, TypeVar, runtime_checkable

import numpy as np
from threadpoolctl import threadpool_limits

from .. import _threads
from .._progress import counting
from ..corrections import Corrections
from ..errors import InputError
from ..networks.data import Examples
from ..networks.metric import Metric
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


def renewed(chip: SimulatedChip, held: Programmed, days: float | None, renewal: Renewal) -> Handled:
    """The aged chip that `held` describes, with new corrections. `spent` is what those took."""
    later = chip.later(held.conductances, days, renewal.adc_ranges)
    bench = Bench(later, chip.wiring)
    return Handled(replace(held, corrections=renewal.calibrate(bench)), later.spent, bench.warnings)


def is_calibrated_at_age(process: Process, procedure: Procedure) -> bool:
    """Whether a drifting chip always gets new corrections when the network runs.

    That is so for one gain per layer, and on a device that is always calibrated.
    """
    subject = process.subject
    return subject.sampler.drifts and bool(subject.calibrator or isinstance(procedure, LayerGain))


def aged(
    specimen: Specimen, procedure: Procedure, first: JustProgrammed, days: float | None
) -> Handled:
    """The chip after `days`, with the corrections from its programming.

    Without `days` it has the age in its settings, and any corrections that are always set then.
    """
    process, chip = specimen.process, first.chip
    held = Programmed(specimen.seed, chip.running(days), first.corrections)
    if days is not None or not is_calibrated_at_age(process, procedure):
        return Handled(held, chip.spent, first.warnings)
    again = renewed(chip, held, None, renewal_of(process, procedure))
    spent = replace(chip.spent, products=chip.spent.products + again.spent.products)
    return Handled(again.programmed, spent, first.warnings + again.warnings)


def handle(specimen: Specimen, procedure: Procedure) -> Handled:
    """The chip at the age in its settings."""
    return aged(specimen, procedure, programmed(specimen, procedure), None)


@dataclass(frozen=True)
class Candidate:
    """A procedure, and what is measured of its chips besides the metric as programmed."""

    procedure: Procedure
    renewal: Renewal | None = None
    """With it, each chip is scored once more, calibrated again at its age."""
    losses: Sequence[Metric] = ()


@dataclass
class Outcome:
    values: np.ndarray
    """The metric, (sets of examples, realizations)."""
    spent: Spent = field(default_factory=Spent)
    """The mean over realizations."""
    warnings: list[list[str]] = field(default_factory=list)
    """Those of each chip that had any."""
    losses: list[list[float]] = field(default_factory=list)
    """For each chip, its `Candidate.losses` on the first set of examples."""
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
class AgedOutcome:
    days: float | None
    """None for the age in the devices' settings."""
    as_programmed: Outcome
    calibrated_again: Outcome | None
    """Its `spent` is that of calibrating again. None for a candidate without a renewal."""


@dataclass(frozen=True)
class Trial:
    process: Process
    output: int
    shown: bool

    def measure(
        self, procedures: Sequence[Procedure], stream: Stream, scored: Sequence[Examples]
    ) -> list[Outcome]:
        """An outcome per procedure, on each set of examples. All get the same specimens."""
        followed = self.follow([Candidate(procedure) for procedure in procedures], stream, scored)
        return [outcome.as_programmed for (outcome,) in followed]

    def follow(
        self,
        candidates: Sequence[Candidate],
        stream: Stream,
        scored: Sequence[Examples],
        ages: Sequence[float | None] = (None,),
    ) -> list[list[AgedOutcome]]:
        """An outcome per candidate and age. A chip is programmed once, and then left to age.

        If a candidate gives up on a chip, the first of its outcomes holds the refusal.
        """
        candidates = [replace(c, procedure=finished(self.process, c.procedure)) for c in candidates]
        total = self.process.settings.samples

        def empty() -> Outcome:
            return Outcome(np.empty((len(scored), total)))

        outcomes = [
            [AgedOutcome(days, empty(), empty() if candidate.renewal else None) for days in ages]
            for candidate in candidates
        ]
        is_long = len(candidates) > 2 or ages[0] is not None
        with counting("Chips", len(candidates) * total, self.shown and is_long) as advance:
            for part, specimens in self.batches(stream):
                for candidate, by_age in zip(candidates, outcomes, strict=True):
                    try:
                        if by_age[0].as_programmed.refusal is None:
                            self._add(by_age, part, specimens, candidate, scored)
                    except InputError as error:
                        by_age[0].as_programmed.refusal = error
                    advance(len(specimens))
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
        by_age: Sequence[AgedOutcome],
        part: slice,
        specimens: Sequence[Specimen],
        candidate: Candidate,
        scored: Sequence[Examples],
    ) -> None:
        procedure, renewal = candidate.procedure, candidate.renewal
        written = on_threads(programmed, specimens, repeat(procedure))
        for outcome in by_age:
            days, again = repeat(outcome.days), outcome.calibrated_again
            chips = on_threads(aged, specimens, repeat(procedure), written, days)
            self._score(outcome.as_programmed, part, chips, scored, candidate.losses)
            if again is None or again.refusal:
                continue
            devices, held = [first.chip for first in written], [chip.programmed for chip in chips]
            try:
                chips = on_threads(renewed, devices, held, days, repeat(renewal))
                self._score(again, part, chips, scored, candidate.losses)
            except InputError as error:  # the chip may be too far gone at this age alone
                again.refusal = error

    def _score(
        self,
        outcome: Outcome,
        part: slice,
        chips: Sequence[Handled],
        scored: Sequence[Examples],
        losses: Sequence[Metric],
    ) -> None:
        """Run the network on `chips`, and enter them at `part` of the `outcome`."""
        subject, held = self.process.subject, [chip.programmed for chip in chips]
        for chip in chips:
            outcome.count(chip)
        for k, examples in enumerate(scored):
            metrics = [subject.metrics[self.output], *(() if k else losses)]
            scores = np.array([found.scores for found in subject.evaluate(held, examples, metrics)])
            outcome.values[k, part] = scores[:, 0]
            outcome.losses += [] if k else scores[:, 1:].tolist()

    def direction(self, without: np.ndarray, precise: np.ndarray) -> int:
        """Which way the mean improves: the metric's own way, or else toward the precise network."""
        own = self.process.subject.metrics[self.output].better
        return own or int(np.sign(precise.mean() - without.mean()))


def chips_at_once(subject: Subject) -> int:
    return min(8, subject.batch_limit())


def on_threads(step: Callable[..., Done], *arguments: Iterable[object]) -> list[Done]:
    """Do as `map` does, with a chip on each thread."""
    calls, chips = list(zip(*arguments, strict=False)), {}

    def work(k: int) -> None:
        chips[k] = step(*calls[k])

    with threadpool_limits(1, user_api="blas"):
        _threads.each(work, len(calls))
    return [chips[k] for k in range(len(calls))]
