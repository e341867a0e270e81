"""Measuring a few procedures on one subject, for the tables that compare them."""

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from analog_gsa.api.requests import chip_settings
from analog_gsa.api.settings import ExperimentLike, resolve
from analog_gsa.data.examples import Examples
from analog_gsa.programming.chip.model import ChipModel
from analog_gsa.programming.planning.design import Request
from analog_gsa.programming.planning.planner import plan_for
from analog_gsa.programming.procedures.calibration import Calibrated
from analog_gsa.programming.procedures.lists import PreciseList
from analog_gsa.programming.procedures.plans import family_of
from analog_gsa.programming.procedures.procedure import Procedure
from analog_gsa.programming.verify import statistics
from analog_gsa.programming.verify.trial import Outcome, Trial
from analog_gsa.results.folder import RunFolder
from analog_gsa.results.plan import StoredPlan
from analog_gsa.subject.streams import Stream
from analog_gsa.subject.subject import Subject

_NOTHING = PreciseList(np.arange(0))


@cache
def _drafts() -> tempfile.TemporaryDirectory[str]:
    """A large plan reads its layers from its drafts, so they are kept until the program ends."""
    return tempfile.TemporaryDirectory()


def subject_of(experiment: ExperimentLike, overrides: Mapping[str, object]) -> Subject:
    """With the built-in simulator."""
    settings, _, supplied = resolve(experiment, {"simulator": "builtin", **overrides}, None)
    return Subject(settings, supplied)


@dataclass(frozen=True)
class Chips:
    """The chips that `verify` would simulate, scored on the subject's first metric."""

    chip_model: ChipModel

    @classmethod
    def of(cls, subject: Subject, **keys: object) -> "Chips":
        """`keys` are those of `verify`."""
        return cls(ChipModel(subject, chip_settings(subject.experiment.verify, keys, "benchmark")))

    def plan(self, request: Request, calibration: Examples | None = None) -> StoredPlan:
        subject, settings = self.chip_model.subject, self.chip_model.settings
        folder = RunFolder.at(tempfile.mkdtemp(dir=_drafts().name))
        return plan_for(subject, 0, request, settings, calibration, folder, shown=False)

    def measure(self, procedure: Procedure) -> Outcome:
        examples = [self.chip_model.subject.examples]
        (outcome,) = Trial(self.chip_model, 0, False).measure([procedure], Stream.VERIFY, examples)
        if outcome.refusal:
            raise outcome.refusal
        return outcome

    def untreated(self) -> Outcome:
        return self.measure(_NOTHING)

    def calibrated(self) -> Outcome:
        return self.measure(Calibrated(_NOTHING, self.chip_model.calibration))

    def planned(self, plan: StoredPlan, cells: int | None = None) -> Outcome:
        family = family_of(plan)
        length = plan.summary.cells if cells is None else family.length_within(cells)
        return self.measure(family.procedure(self.chip_model, family.order[:length]))


def accuracy(outcome: Outcome) -> str:
    """With half of its 95% interval."""
    spread = statistics.spread(outcome.main)
    return f"{spread.mean:.1%} ± {100 * (spread.mean_interval[1] - spread.mean):.1f}"
