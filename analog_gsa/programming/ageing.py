"""Measuring procedures against time, with and without calibrating again at each age."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._progress import counting
from ..errors import InputError
from ..subject.inference import Programmed
from ..subject.streams import Stream
from .chips.simulated import Specimen
from .procedures.procedure import Procedure
from .trial import Handled, Outcome, Renewal, Trial, on_threads, programmed, renewed


@dataclass(frozen=True)
class AgedOutcome:
    days: float
    as_programmed: Outcome
    calibrated_again: Outcome | None
    """Its `spent` is that of calibrating again. None for a chip that has no corrections."""


def over_time(
    trial: Trial, procedures: Sequence[tuple[Procedure, Renewal | None]], ages: Sequence[float]
) -> list[list[AgedOutcome]]:
    """Measure each procedure at each age.

    A chip is programmed once, and then followed through the ages.
    """
    total = trial.process.settings.samples
    outcomes = [
        [AgedOutcome(days, _empty(total), _empty(total) if renewal else None) for days in ages]
        for _, renewal in procedures
    ]
    with counting("Chips", total * len(procedures), trial.shown) as advance:
        for part, specimens in trial.batches(Stream.VERIFY):
            for (procedure, renewal), own in zip(procedures, outcomes, strict=True):
                try:
                    if own[0].as_programmed.refusal is None:
                        _follow(trial, part, specimens, procedure, renewal, own)
                except InputError as error:
                    own[0].as_programmed.refusal = error
                advance(len(specimens))
    return outcomes


def _empty(total: int) -> Outcome:
    return Outcome(np.empty((1, total)))


def _follow(
    trial: Trial,
    part: slice,
    specimens: Sequence[Specimen],
    procedure: Procedure,
    renewal: Renewal | None,
    outcomes: Sequence[AgedOutcome],
) -> None:
    examples = [trial.process.subject.examples]
    chips = on_threads(lambda specimen: programmed(specimen, procedure), specimens)
    for outcome in outcomes:
        aged = [
            Handled(
                Programmed(specimen.seed, one.chip.running(outcome.days), one.corrections),
                one.chip.spent,
                one.warnings,
            )
            for specimen, one in zip(specimens, chips, strict=True)
        ]
        trial.score(outcome.as_programmed, part, aged, examples)
        again = outcome.calibrated_again
        if renewal and again and again.refusal is None:
            try:
                fresh = [
                    renewed(one.chip, held.programmed, outcome.days, renewal)
                    for one, held in zip(chips, aged, strict=True)
                ]
            except InputError as error:  # the chip may be too far gone at this age alone
                again.refusal = error
            else:
                trial.score(again, part, fresh, examples)
