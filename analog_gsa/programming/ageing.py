"""Measuring procedures against time, with and without calibrating again at each age."""

from collections.abc import Sequence

from ..subject.streams import Stream
from .procedures.procedure import Procedure
from .trial import AgedOutcome, Candidate, Renewal, Trial


def over_time(
    trial: Trial, procedures: Sequence[tuple[Procedure, Renewal | None]], ages: Sequence[float]
) -> list[list[AgedOutcome]]:
    """Measure each procedure at each age, on the chips and examples of a verification."""
    candidates = [Candidate(*pair) for pair in procedures]
    return trial.follow(candidates, Stream.VERIFY, [trial.process.subject.examples], ages)
