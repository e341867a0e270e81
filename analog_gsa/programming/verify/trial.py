"""Measuring one output on fresh chips, for several ways of programming them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from threadpoolctl import threadpool_limits

from ..._support import _memory, _threads
from ..._support._progress import counting
from ...data.examples import Examples
from ...errors import InputError
from ...networks.metrics.metric import Metric
from ...subject.streams import Stream
from ...subject.subject import Subject
from ..chip.model import ChipModel
from ..chip.simulated import OperationCounts
from ..procedures.calibration import finished
from ..procedures.procedure import Procedure
from .programmed_chip import AgedChip, ChipRealization, Finish, ProgrammedChip, Renewal

_WORTH_RELEASING = 2**25
"""Weights. With fewer, collecting garbage after each chip would take longer than the chip."""


@dataclass(frozen=True)
class Candidate:
    """A procedure, and what is measured of its chips besides the metric as programmed."""

    procedure: Procedure
    renewal: Renewal | None = None
    """With it, each chip is scored once more, calibrated again at its age."""
    losses: Sequence[Metric] = ()
    only_renewed: bool = False
    """Whether its chips are scored only once they are calibrated again."""


@dataclass
class Outcome:
    values: np.ndarray
    """The metric, (sets of examples, realizations)."""
    spent: OperationCounts = field(default_factory=OperationCounts)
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

    def count(self, finish: Finish) -> None:
        self.spent.add(finish.spent, 1 / self.values.shape[1])
        self.warnings += [finish.warnings] if finish.warnings else []


@dataclass(frozen=True)
class AgedOutcome:
    days: float | None
    """None for the age in the devices' settings."""
    as_programmed: Outcome
    calibrated_again: Outcome | None
    """Its `spent` is that of calibrating again. None for a candidate without a renewal."""


@dataclass(frozen=True)
class Trial:
    chip_model: ChipModel
    output: int
    shown: bool
    always_counts: bool = False
    """Whether progress is shown even for a small network with few procedures."""

    def measure(
        self, procedures: Sequence[Procedure], stream: Stream, scored: Sequence[Examples]
    ) -> list[Outcome]:
        """An outcome per procedure, on each set of examples. All get the same realizations."""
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
        candidates = [
            replace(c, procedure=finished(self.chip_model, c.procedure)) for c in candidates
        ]
        total = self.chip_model.settings.samples

        def empty() -> Outcome:
            return Outcome(np.empty((len(scored), total)))

        outcomes = [
            [AgedOutcome(days, empty(), empty() if candidate.renewal else None) for days in ages]
            for candidate in candidates
        ]
        layout, sections = self.chip_model.layout, len(self.chip_model.subject.sampler.parts)
        is_long = len(candidates) > 2 or ages[0] is not None or not layout.is_small
        is_long |= self.always_counts
        steps = len(candidates) * total * len(ages)
        with counting("Chips", steps, self.shown and is_long, sections) as advance:
            for part, chips in self.batches(stream):
                for candidate, by_age in zip(candidates, outcomes, strict=True):
                    try:
                        if by_age[0].as_programmed.refusal is None:
                            self._add(by_age, part, chips, candidate, scored, advance)
                    except InputError as error:
                        by_age[0].as_programmed.refusal = error
        return outcomes

    def batches(self, stream: Stream) -> Iterator[tuple[slice, list[ChipRealization]]]:
        """A few chips at a time, with their places among all."""
        subject, total = self.chip_model.subject, self.chip_model.settings.samples
        step = chips_at_once(subject)
        for start in range(0, total, step):
            part = slice(start, min(start + step, total))
            seeds = stream.seeds(subject.experiment.seed, range(total)[part])
            yield part, [ChipRealization(self.chip_model, seed) for seed in seeds]

    def _add(
        self,
        by_age: Sequence[AgedOutcome],
        part: slice,
        realizations: Sequence[ChipRealization],
        candidate: Candidate,
        scored: Sequence[Examples],
        advance: Callable[[int], None],
    ) -> None:
        with threadpool_limits(1, user_api="blas"):
            chips = _threads.mapped(
                lambda chip: ProgrammedChip(chip, candidate.procedure), realizations
            )
        for outcome in by_age:
            self._add_age(outcome, part, chips, candidate, scored, advance)
            self._release_memory()

    def _release_memory(self) -> None:
        if self.chip_model.layout.size >= _WORTH_RELEASING:
            _memory.release(self.chip_model.layout.size)

    def _add_age(
        self,
        outcome: AgedOutcome,
        part: slice,
        chips: Sequence[ProgrammedChip],
        candidate: Candidate,
        scored: Sequence[Examples],
        advance: Callable[[int], None],
    ) -> None:
        again = outcome.calibrated_again
        renewal = candidate.renewal if again and not again.refusal else None
        with threadpool_limits(1, user_api="blas"):
            aged = _threads.mapped(lambda chip: chip.at_age(outcome.days, renewal, advance), chips)
        self._release_memory()
        if not candidate.only_renewed:
            finishes = [chip.as_programmed for chip in aged]
            self._score(outcome.as_programmed, part, aged, finishes, scored, candidate.losses)
        if again and renewal:
            try:
                finishes = [_accepted(chip.calibrated_again) for chip in aged]
                self._score(again, part, aged, finishes, scored, candidate.losses)
            except InputError as error:  # the chip may be too far gone at this age alone
                again.refusal = error

    def _score(
        self,
        outcome: Outcome,
        part: slice,
        chips: Sequence[AgedChip],
        finishes: Sequence[Finish],
        scored: Sequence[Examples],
        losses: Sequence[Metric],
    ) -> None:
        """Run the network on `chips`, and enter them at `part` of the `outcome`."""
        subject = self.chip_model.subject
        held = list(map(AgedChip.with_corrections, chips, finishes))
        for finish in finishes:
            outcome.count(finish)
        for k, examples in enumerate(scored):
            metrics = [subject.metrics[self.output], *(() if k else losses)]
            scores = np.array([found.scores for found in subject.evaluate(held, examples, metrics)])
            outcome.values[k, part] = scores[:, 0]
            outcome.losses += [] if k else scores[:, 1:].tolist()

    def direction(self, without: np.ndarray, precise: np.ndarray) -> int:
        """Which way the mean improves: the metric's own way, or else toward the precise network."""
        better = self.chip_model.subject.metrics[self.output].better
        return better or int(np.sign(precise.mean() - without.mean()))


def chips_at_once(subject: Subject) -> int:
    """Threads take a small network's chips in turn, and a large one's sections."""
    return min(8, subject.batch_limit()) if subject.layout.is_small else 1


def _accepted(finish: Finish | InputError | None) -> Finish:
    if isinstance(finish, InputError):
        raise finish
    assert finish is not None
    return finish
