"""Measuring one output on fresh chips, for several ways of programming them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from threadpoolctl import threadpool_limits

from .. import _threads
from .._progress import counting
from ..errors import InputError
from ..networks.data import Examples
from ..subject.inference import Programmed
from ..subject.streams import Stream
from .chips.bench import Bench
from .chips.process import Process
from .chips.simulated import SimulatedChip, Specimen, Spent
from .procedures.calibration import finished
from .procedures.procedure import Procedure


@dataclass(frozen=True)
class Handled:
    """One simulated chip, once a procedure is done with it."""

    programmed: Programmed
    spent: Spent
    warnings: list[str]


def handle(specimen: Specimen, procedure: Procedure) -> Handled:
    chip = SimulatedChip(specimen, procedure.cells, procedure.adc_ranges)
    bench = Bench(chip, specimen.process.wiring)
    corrections = procedure.program(bench)
    return Handled(
        Programmed(specimen.seed, chip.running(), corrections), chip.spent, bench.warnings
    )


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
        subject, total = self.process.subject, self.process.settings.samples
        outcomes = [Outcome(np.empty((len(scored), total))) for _ in procedures]
        step, evaluations = min(8, subject.batch_limit()), len(procedures) * len(scored) * total
        with counting("Evaluations", evaluations, self.shown and len(procedures) > 2) as advance:
            for start in range(0, total, step):
                part = slice(start, min(start + step, total))
                seeds = stream.seeds(subject.experiment.seed, range(total)[part])
                specimens = [Specimen(self.process, seed) for seed in seeds]
                for procedure, outcome in zip(procedures, outcomes, strict=True):
                    if outcome.refusal is None:
                        self._add(outcome, part, specimens, procedure, scored)
                    advance(len(specimens) * len(scored))
        return outcomes

    def _add(
        self,
        outcome: Outcome,
        part: slice,
        specimens: Sequence[Specimen],
        procedure: Procedure,
        scored: Sequence[Examples],
    ) -> None:
        subject = self.process.subject
        try:
            chips = _handle_all(specimens, procedure)
        except InputError as error:
            outcome.refusal = error
            return
        for chip in chips:
            outcome.count(chip)
        for values, examples in zip(outcome.values, scored, strict=True):
            outputs = subject.inference.programmed([chip.programmed for chip in chips], examples)
            values[part] = subject.scores(outputs, examples)[:, self.output]

    def direction(self, without: np.ndarray, precise: np.ndarray) -> int:
        """Which way the mean improves: the metric's own way, or else toward the precise network."""
        own = self.process.subject.metrics[self.output].better
        return own or int(np.sign(precise.mean() - without.mean()))


def _handle_all(specimens: Sequence[Specimen], procedure: Procedure) -> list[Handled]:
    chips: dict[int, Handled] = {}

    def work(start: int, stop: int) -> None:
        chips.update({k: handle(specimens[k], procedure) for k in range(start, stop)})

    with threadpool_limits(1, user_api="blas"):
        _threads.split(work, len(specimens))
    return [chips[k] for k in range(len(specimens))]
