"""Measuring a few procedures on one subject, for the tables that compare them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from analog_gsa.api.requests import chip_settings
from analog_gsa.api.settings import ExperimentLike, resolve
from analog_gsa.programming.chip.model import ChipModel
from analog_gsa.programming.planning.design import Request
from analog_gsa.programming.planning.planner import plan_for
from analog_gsa.programming.procedures.calibration import Calibrated
from analog_gsa.programming.procedures.lists import PreciseList
from analog_gsa.programming.procedures.plans import ladder_of
from analog_gsa.programming.procedures.procedure import Procedure
from analog_gsa.programming.verify import statistics
from analog_gsa.programming.verify.trial import Outcome, Trial
from analog_gsa.results.plan import StoredPlan
from analog_gsa.subject.streams import Stream
from analog_gsa.subject.subject import Subject

_NOTHING = PreciseList(np.arange(0))


def subject_of(experiment: ExperimentLike, overrides: Mapping[str, object]) -> Subject:
    """With the built-in simulator."""
    settings, _, supplied = resolve(experiment, {"simulator": "builtin", **overrides}, None)
    return Subject(settings, supplied)


@dataclass(frozen=True)
class Chips:
    """The chips that `verify` would simulate, scored on the subject's first metric."""

    process: ChipModel

    @classmethod
    def of(cls, subject: Subject, **keys: object) -> "Chips":
        """`keys` are those of `verify`."""
        return cls(ChipModel(subject, chip_settings(subject.experiment.verify, keys, "benchmark")))

    def plan(self, request: Request) -> StoredPlan:
        return plan_for(self.process.subject, 0, request, self.process.settings, None, shown=False)

    def measure(self, procedure: Procedure) -> Outcome:
        examples = [self.process.subject.examples]
        (outcome,) = Trial(self.process, 0, False).measure([procedure], Stream.VERIFY, examples)
        if outcome.refusal:
            raise outcome.refusal
        return outcome

    def untreated(self) -> Outcome:
        return self.measure(_NOTHING)

    def calibrated(self) -> Outcome:
        return self.measure(Calibrated(_NOTHING, self.process.calibration))

    def planned(self, plan: StoredPlan, cells: int | None = None) -> Outcome:
        ladder = ladder_of(plan)
        own = ladder.own if cells is None else ladder.order[: ladder.length_within(cells)]
        return self.measure(ladder.procedure(self.process, own))


def accuracy(outcome: Outcome) -> str:
    """With half of its 95% interval."""
    spread = statistics.spread(outcome.main)
    return f"{spread.mean:.1%} ± {100 * (spread.mean_interval[1] - spread.mean):.1f}"
