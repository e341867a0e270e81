"""Measuring what each procedure buys, and what it costs, on fresh chips."""

from collections.abc import Container, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._support._durations import DAY, in_words
from ..._support._progress import say
from ...data.contents import is_among
from ...data.examples import Examples
from ...errors import InputError
from ...results.verification import (
    ALL_WEIGHTS,
    NO_WEIGHTS,
    RECALIBRATED,
    AtAge,
    Cost,
    Measurement,
    TargetOutcome,
)
from ...sobol.screen import benjamini_hochberg
from ...subject.streams import Stream
from ..chip.calibration import UsualCalibration
from ..chip.simulated import OperationCounts, verifying_all
from ..procedures.layer_gain import LayerGain
from ..procedures.lists import PreciseList
from ..procedures.procedure import (
    BUDGETS,
    BudgetFamily,
    Budgets,
    Procedure,
    RunContext,
    Unavailable,
)
from ..procedures.registry import (
    CALIBRATION,
    CURVATURE,
    LAYER_GAIN,
    PLAN,
    PROCEDURES,
    SOBOL,
    noun_of,
)
from . import statistics
from .cost import Prices
from .prediction import Prediction
from .programmed_chip import Renewal, is_calibrated_at_age, renewal_of
from .search import Target, shortest
from .trial import AgedOutcome, Candidate, Outcome, Trial


@dataclass(frozen=True, eq=False)
class _Entry:
    """One procedure that is measured."""

    ranking: str
    budget: int
    """The number of precise weights at which it is compared with others."""
    procedure: Procedure
    unseen: Examples | None
    is_advised: bool = False


class Verification:
    """Measures the ways of programming a chip, by what they do to one output."""

    def __init__(self, context: RunContext, shown: bool) -> None:
        assert context.chip_model is not None
        self._context, self._chip_model = context, context.chip_model
        self._subject, self._settings = context.chip_model.subject, context.chip_model.settings
        if context.plan and not context.results.has_indices and self._subject.random_stream > 1:
            self._chip_model.calibrate_as(context.plan)
        self._size = self._subject.layout.size
        self._trial = Trial(self._chip_model, context.results.output_number(context.output), shown)
        self._none = self._bound(NO_WEIGHTS, 0)
        self._outcomes: dict[_Entry, Outcome] = {}
        self._recalibrated: dict[_Entry, Outcome] = {}
        """Of the same chips as in `_outcomes`, calibrated again after their drift."""

    def curves(self, ranking: str | None = None, quick: bool = False) -> list[Measurement]:
        """Every way of programming, at several budgets; or with `ages`, against time.

        With a `ranking`, only that one is measured, beside `none`. With `quick`, each procedure is
        measured only at its own length, and those that know nothing of the output are left out.
        Every row that is measured has all the chips, so its figures do not depend on either.
        On a drifting device, each procedure at its own length gets a second row, calibrated again.
        """
        if self._settings.ages:
            return self._against_time(ranking, None)
        families = self._chosen(ranking) if ranking or quick else self._families(PROCEDURES)
        quoted = {len(family.advised) for family in families.values()} - {0}
        budgets = sorted(quoted | {max(1, round(share * self._size)) for share in BUDGETS})
        measured = [
            e for name, family in families.items() for e in self._entries(name, family, budgets)
        ]
        measured = [entry for entry in measured if entry.is_advised or not quick]
        if ranking:
            return self._alone(ranking, measured)
        every = self._bound(ALL_WEIGHTS, self._size)
        entries = [self._none, every, *measured]
        reference = SOBOL if SOBOL in families else CURVATURE
        judge = _Judge(self._trial, self._outcomes, self._none, every)
        # A ranking that knows nothing of the output gets more budgets only if it holds its own.
        first = quoted | {budgets[-1]}
        later = [e for e in entries if _budgets_of(e) is Budgets.FEWER and e.budget not in first]
        self._measure([entry for entry in entries if entry not in later])
        contenders = {e.ranking for e in self._outcomes if not judge.is_beaten(e, reference)}
        self._measure([entry for entry in later if entry.ranking in contenders])
        rows = [judge.compared(self._row(e), e) for e in entries if e in self._outcomes]
        return rows + self._recalibrated_rows(entries)

    def _alone(self, ranking: str, entries: list[_Entry]) -> list[Measurement]:
        if not entries:
            raise InputError(
                f"There is nothing to measure: {noun_of(ranking)} has no list of its own here. "
                "Choose another --ranking, or search along this one with --target."
            )
        entries = [self._none, *entries]
        if ranking != LAYER_GAIN:  # the usual remedy for drift, which any other has to beat
            for name, family in self._families([LAYER_GAIN]).items():
                entries += self._entries(name, family, [])
        self._measure(entries)
        rows = [self._row(entry) for entry in entries if entry in self._outcomes]
        return rows + self._recalibrated_rows(entries)

    def search(self, ranking: str | None, target: Target) -> list[Measurement]:
        """Find each ranking's shortest list that reaches `target`, and measure it on other chips.

        Without a `ranking`, that is done for all but those that know nothing of the output.
        On a drifting device, each is searched once more, with its chips calibrated again.
        With `ages` nothing is searched: each age is held against the target.
        """
        if self._settings.ages:
            return self._against_time(ranking, target)
        found: dict[_Entry, TargetOutcome] = {}
        found_again: dict[_Entry, TargetOutcome] = {}
        for name, family in self._chosen(ranking).items():
            entry, outcome = self._shortest(name, family, target, again=False)
            found[entry] = outcome
            if self._renewal_after_drift(name, entry.procedure):
                try:
                    other, outcome = self._shortest(name, family, target, again=True)
                except InputError as error:
                    say(f"Leaving out {noun_of(RECALIBRATED + name)}. {error}", True)
                else:
                    found_again[entry if other.budget == entry.budget else other] = outcome
        self._measure(list(dict.fromkeys([self._none, *found, *found_again])), found_again)
        rows = [replace(self._row(e), target=found[e]) for e in found if e in self._outcomes]
        return (_with_cheapest_marked(rows) if len(rows) > 1 else rows) + [
            replace(self._recalibrated_row(entry), target=outcome)
            for entry, outcome in found_again.items()
            if entry in self._recalibrated
        ]

    def _shortest(
        self, name: str, family: BudgetFamily, target: Target, again: bool
    ) -> tuple[_Entry, TargetOutcome]:
        renewal_for = partial(self._renewal, name) if again else None
        length, reached = shortest(self._trial, family, target, renewal_for)
        procedure = family.procedure(self._chip_model, family.order[:length])
        entry = _Entry(name, length, procedure, self._unseen(family))
        return entry, TargetOutcome(target.statistic, target.value, reached)

    def _against_time(self, ranking: str | None, target: Target | None) -> list[Measurement]:
        """Each procedure at its own length, but for those that know nothing of the output."""
        chip_model, ages = self._chip_model, self._settings.ages or []
        for caution in self._subject.sampler.check_ages(ages):
            say(f"Warning: {caution}", True)
        entries = [self._none]
        for name, family in self._chosen(ranking).items():
            if len(family.advised) or not len(family.order) or name == PLAN:
                procedure = family.procedure(chip_model, family.advised)
                entries.append(_Entry(name, len(family.advised), procedure, None))
        candidates = [self._candidate(e, self._renewal(e.ranking, e.procedure)) for e in entries]
        outcomes = self._trial.follow(candidates, Stream.VERIFY, [self._subject.examples], ages)
        if refusal := outcomes[0][0].as_programmed.refusal:
            raise refusal
        rows = []
        for entry, by_age in zip(entries, outcomes, strict=True):
            if refusal := by_age[0].as_programmed.refusal:
                say(f"Leaving out {noun_of(entry.ranking)}. {refusal}", True)
                continue
            for aged, baseline in zip(by_age, outcomes[0], strict=True):
                rows += self._rows_at_age(entry, aged, baseline.as_programmed, target)
        return rows

    def _renewal(self, ranking: str, procedure: Procedure) -> Renewal | None:
        """For the plan, this is what `Plan.calibrate` does."""
        chip_model, plan = self._chip_model, self._context.plan
        if chip_model.readout.corrections == "none" and not isinstance(procedure, LayerGain):
            return None
        if ranking == PLAN and plan and plan.inputs and not plan.rounds:
            return UsualCalibration.of(plan.inputs, plan.errors, chip_model.settings)
        return renewal_of(chip_model, procedure)

    def _renewal_after_drift(self, ranking: str, procedure: Procedure) -> Renewal | None:
        """None if the chips do not drift, are calibrated at their age anyway, or cannot be."""
        if not self._subject.sampler.drifts or is_calibrated_at_age(self._chip_model, procedure):
            return None
        try:
            return self._renewal(ranking, procedure)
        except InputError as error:
            say(f"Leaving out {noun_of(RECALIBRATED + ranking)}. {error}", True)
            return None

    def _candidate(self, entry: _Entry, renewal: Renewal | None) -> Candidate:
        prediction = self._prediction_for(entry)
        return Candidate(entry.procedure, renewal, prediction.losses if prediction else ())

    def _prediction_for(self, entry: _Entry) -> Prediction | None:
        """A plan predicts the loss at its own length only."""
        plan = self._context.plan if entry.ranking == PLAN else None
        if plan is None or len(entry.procedure.cells) != plan.summary.cells:
            return None
        return Prediction(plan.summary, self._chip_model, self._trial.output)

    def _rows_at_age(
        self, entry: _Entry, aged: AgedOutcome, baseline: Outcome, target: Target | None
    ) -> list[Measurement]:
        days = aged.days
        assert days is not None

        def row(outcome: Outcome, again_cost: Cost | None) -> Measurement:
            verdict = None
            if target:
                reached = target.is_reached(outcome.main, self._way_to(target))
                verdict = TargetOutcome(target.statistic, target.value, reached)
            return replace(
                self._measurement(entry, outcome, baseline, again_cost is not None, days),
                predicted_variance_fall=None,
                cost=self._cost(aged.as_programmed.spent),
                age=AtAge(days, again_cost is not None, again_cost, verdict),
            )

        entry, again = replace(entry, unseen=None), aged.calibrated_again
        rows = [row(aged.as_programmed, None)]
        if again and again.refusal:
            when = in_words(days * DAY)
            say(f"After {when}, a chip cannot be calibrated again. {again.refusal}", True)
        elif again:
            rows.append(row(again, self._again_cost(again)))
        return rows

    def _way_to(self, target: Target) -> int:
        """The metric's own better way, or else from the target toward the error-free network."""
        output = self._trial.output
        toward_nominal = int(np.sign(self._subject.nominal[output] - target.value))
        return self._subject.metrics[output].better or toward_nominal

    def _bound(self, name: str, cells: int) -> _Entry:
        return _Entry(
            name, cells, PreciseList(range(cells) or np.arange(0)), self._subject.held_out
        )

    def _family(self, name: str) -> BudgetFamily:
        family = PROCEDURES[name].family(self._context)
        family.procedure(self._chip_model, family.advised)  # so that whatever it lacks shows now
        return family

    def _families(self, names: Iterable[str]) -> dict[str, BudgetFamily]:
        families = {}
        for name in names:
            try:
                families[name] = self._family(name)
            except Unavailable:
                continue
            except InputError as error:
                say(f"Leaving out {PROCEDURES[name].noun}. {error}", True)
        return families

    def _chosen(self, ranking: str | None) -> dict[str, BudgetFamily]:
        """That of `ranking`, or else all but those that know nothing of the output."""
        if ranking:
            return {ranking: self._family(ranking)}
        return self._families(
            name for name in PROCEDURES if PROCEDURES[name].budgets is not Budgets.FEWER
        )

    def _entries(self, name: str, family: BudgetFamily, budgets: list[int]) -> list[_Entry]:
        if PROCEDURES[name].budgets is Budgets.OWN:
            budgets = [len(family.advised)] if len(family.advised) or not len(family.order) else []
        elif family.works_without_cells:
            budgets = [0, *budgets]
        # Two budgets may hold the same whole rows; the smaller is the fair one to compare at.
        fitting = [budget for budget in reversed(budgets) if budget <= len(family.order)]
        budget_of = {family.length_within(budget): budget for budget in fitting}
        unseen, entries = self._unseen(family), []
        for length, budget in sorted(budget_of.items()):
            if length or (family.works_without_cells and not budget):
                procedure = family.procedure(self._chip_model, family.beginning(length))
                entries.append(
                    _Entry(name, budget, procedure, unseen, length == len(family.advised))
                )
        return entries

    def _unseen(self, family: BudgetFamily) -> Examples | None:
        """Return the examples that a family has not seen.

        Those are held-out ones, or else the rest of the study's if it saw some.
        """
        subject = self._subject
        if family.fitted_on is None:
            return subject.held_out
        hashes = family.fitted_on(self._chip_model)
        if subject.held_out:
            is_new = ~is_among(subject.held_out, hashes)
            if is_new.any():
                return subject.held_out if is_new.all() else subject.held_out[is_new]
        is_new = ~is_among(subject.examples, hashes)
        is_telling = is_new.any() and (subject.held_out or not is_new.all())
        return subject.examples[is_new] if is_telling and not family.saw_the_study else None

    def _measure(self, entries: list[_Entry], again: Container[_Entry] | None = None) -> None:
        """After a drift, those in `again` are calibrated again too.

        By default those are the bounds, and each procedure at its own length.
        """
        if again is None:
            again = [
                entry for entry in entries if entry.is_advised or entry.ranking not in PROCEDURES
            ]
        for key in dict.fromkeys(id(entry.unseen) for entry in entries):
            alike = [entry for entry in entries if id(entry.unseen) == key]
            scored = [self._subject.examples, *filter(None, [alike[0].unseen])]
            renewals = [
                self._renewal_after_drift(e.ranking, e.procedure) if e in again else None
                for e in alike
            ]
            candidates = list(map(self._candidate, alike, renewals))
            followed = self._trial.follow(candidates, Stream.VERIFY, scored)
            for entry, (aged,) in zip(alike, followed, strict=True):
                self._keep(entry, aged)

    def _keep(self, entry: _Entry, aged: AgedOutcome) -> None:
        refusal, again = aged.as_programmed.refusal, aged.calibrated_again
        is_bound = entry.ranking not in PROCEDURES  # which all others are measured against
        if refusal and is_bound:
            raise refusal
        if refusal:
            say(f"Leaving out {noun_of(entry.ranking)}. {refusal}", True)
            return
        self._outcomes[entry] = aged.as_programmed
        if again and again.refusal:
            say(f"Leaving out {noun_of(RECALIBRATED + entry.ranking)}. {again.refusal}", True)
        elif again:
            self._recalibrated[entry] = again

    def _row(self, entry: _Entry) -> Measurement:
        at_age = is_calibrated_at_age(self._chip_model, entry.procedure)
        row = self._measurement(entry, self._outcomes[entry], self._outcomes[self._none], at_age)
        return replace(row, calibrated_again=at_age if self._subject.sampler.drifts else None)

    def _recalibrated_rows(self, entries: list[_Entry]) -> list[Measurement]:
        return [self._recalibrated_row(entry) for entry in entries if entry in self._recalibrated]

    def _recalibrated_row(self, entry: _Entry) -> Measurement:
        """It has a `ranking` of its own, and no mark that singles out the procedure's row."""
        first, again = self._outcomes[entry].spent, self._recalibrated[entry]
        usual, beats = self._recalibrated.get(self._none), None
        if usual and entry.is_advised and entry.ranking != CALIBRATION:
            better = self._subject.metrics[self._trial.output].better
            beats = statistics.wins(again.main, usual.main, better)
        return replace(
            self._measurement(entry, again, self._outcomes[self._none], calibrated_again=True),
            ranking=RECALIBRATED + entry.ranking,
            screened_list=False,
            whole_plan=None,
            beats_calibration=beats,
            cost=self._cost(replace(first, products=first.products + again.spent.products)),
            calibrated_again=True,
            again_cost=self._again_cost(again),
        )

    def _again_cost(self, again: Outcome) -> Cost:
        return replace(self._cost(again.spent), whole_seconds=None)

    def _cost(self, spent: OperationCounts) -> Cost:
        devices = self._subject.layout.devices * self._size
        return Prices.of(self._settings).cost(spent, self._verifying_all, devices)

    def _measurement(
        self,
        entry: _Entry,
        outcome: Outcome,
        baseline: Outcome,
        calibrated_again: bool,
        days: float | None = None,
    ) -> Measurement:
        settings, cells, spec = self._settings, entry.procedure.cells, PROCEDURES.get(entry.ranking)
        fall, fall_interval = statistics.variance_fall(outcome.main, baseline.main)
        is_list, mark = (spec.is_list, spec.mark) if spec else (True, None)
        warnings, prediction = _summed_up(outcome), self._prediction_for(entry)
        if prediction and (gap := prediction.warning(outcome, days, calibrated_again)):
            warnings.append(gap)
        return Measurement(
            **vars(statistics.spread(outcome.main)),
            output=self._context.output,
            ranking=entry.ranking,
            weights=len(cells),
            variance_fall=fall,
            variance_fall_interval=fall_interval,
            predicted_variance_fall=self._predicted_fall(cells) if is_list else None,
            held_out=statistics.spread(outcome.values[1]) if entry.unseen else None,
            screened_list=mark == "screened_list" and entry.is_advised and self._has_indices,
            whole_plan=entry.is_advised if mark == "whole_plan" else None,
            quoted=entry.is_advised or None,
            factor=settings.factor if settings.tolerance is None else None,
            precision=settings.precision_keys(),
            cost=self._cost(outcome.spent),
            samples=settings.samples,
            run_samples=self._context.results.summary.samples,
            warnings=warnings or None,
        )

    @property
    def _has_indices(self) -> bool:
        return self._context.results.has_indices

    def _predicted_fall(self, cells: np.ndarray | range) -> float | None:
        """Predict the fall in variance from the indices.

        That holds only where precision divides all of a weight's error.
        """
        settings = self._settings
        is_divided = settings.tolerance is None and not settings.relaxation
        sampler = self._subject.sampler
        stays = sampler.drifts or any(map(any, sampler.stuck_shares))
        if not is_divided or stays or not self._has_indices:
            return None
        explained = 1.0 if len(cells) == self._size else min(self._real_indices[cells].sum(), 1.0)
        return float(explained * (1 - settings.factor**-2))

    @cached_property
    def _real_indices(self) -> np.ndarray:
        """Return the indices without those that are mere noise, which would swamp a long sum."""
        columns = self._context.results.arrays(self._context.output).columns
        return columns.first_order.clip(0) * benjamini_hochberg(columns.p_value, 0.05)

    @cached_property
    def _verifying_all(self) -> OperationCounts:
        """Over so many cells, one chip gives the mean."""
        (seed,) = Stream.VERIFY.seeds(self._subject.experiment.seed, [0])
        return verifying_all(self._chip_model, seed)


def _budgets_of(entry: _Entry) -> Budgets | None:
    return PROCEDURES[entry.ranking].budgets if entry.ranking in PROCEDURES else None


def _summed_up(outcome: Outcome) -> list[str]:
    if not outcome.warnings:
        return []
    chips = f"{len(outcome.warnings):,} of the {len(outcome.main):,} chips"
    return [f"{chips} gave warnings. The first: {outcome.warnings[0][0]}"]


@dataclass(frozen=True)
class _Judge:
    """Says which procedure beats which, on the same chips and beyond their sampling error."""

    trial: Trial
    outcomes: dict[_Entry, Outcome]
    none: _Entry
    every: _Entry

    def compared(self, row: Measurement, entry: _Entry) -> Measurement:
        if entry.ranking not in PROCEDURES:
            return row
        if entry.ranking != SOBOL and (sobol := self._at(SOBOL, entry.budget)):
            row = replace(row, beats_sobol=self._wins(entry, sobol))
        if (
            entry.is_advised
            and entry.ranking != CALIBRATION
            and (usual := self._at(CALIBRATION, 0))
        ):
            row = replace(row, beats_calibration=self._wins(entry, usual))
        if PROCEDURES[entry.ranking].is_list:
            return row
        lists = {
            name: self._at(name, entry.budget) for name in PROCEDURES if PROCEDURES[name].is_list
        }
        losses = {name: self._wins(rival, entry) for name, rival in lists.items() if rival}
        return replace(row, behind={name: lost for name, lost in losses.items() if lost})

    def is_beaten(self, entry: _Entry, ranking: str) -> bool:
        """Whether `ranking` is better at the same budget in some way, and worse in none."""
        rival = self._at(ranking, entry.budget)
        return bool(rival and self._wins(rival, entry) and not self._wins(entry, rival))

    def _at(self, ranking: str, budget: int) -> _Entry | None:
        return next((e for e in self.outcomes if (e.ranking, e.budget) == (ranking, budget)), None)

    def _wins(self, ours: _Entry, rival: _Entry) -> list[str]:
        return statistics.wins(self.outcomes[ours].main, self.outcomes[rival].main, self._direction)

    @cached_property
    def _direction(self) -> int:
        """Return 1 if a higher mean is better, and -1 if a lower one is.

        It is 0 where no procedure can be better on the mean, so that none wins there by chance.
        """
        trial = self.trial
        subject, settings = trial.chip_model.subject, trial.chip_model.settings
        none, every = self.outcomes[self.none].main, self.outcomes[self.every].main
        direction = trial.direction(none, every)
        if "mean" in statistics.wins(every, none, direction):
            return direction
        # Precision does not move the mean. Other remedies still may, as after drift.
        without_errors = np.full(len(none), subject.nominal[trial.output])
        errors_do_harm = "mean" in statistics.wins(without_errors, none, direction)
        lists_gain_nothing = settings.factor == 1 and settings.tolerance is None
        return subject.metrics[trial.output].better * (errors_do_harm or lists_gain_nothing)


def _with_cheapest_marked(rows: list[Measurement]) -> list[Measurement]:
    def price(row: Measurement) -> tuple[float, int]:
        assert row.cost
        return row.cost.seconds or 0.0, row.weights

    reaching = [row for row in rows if row.target and row.target.reached]
    cheapest = min(reaching, key=price, default=None)
    return [
        replace(row, target=row.target and replace(row.target, cheapest=row is cheapest))
        for row in rows
    ]
