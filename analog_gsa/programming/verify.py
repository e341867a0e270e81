"""Measuring what lists and plans buy, and what they cost, on fresh realizations."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._progress import say
from ..errors import InputError
from ..experiment.schema import VerifySection
from ..networks.data import Examples
from ..results.plan import StoredPlan
from ..results.verification import ALL_WEIGHTS, NO_WEIGHTS, Cost, Measurement, TargetOutcome
from ..sobol.screen import benjamini_hochberg
from ..subject.streams import Stream
from . import statistics
from .chip import Chip, Process
from .rankings import BASELINES, PLAN, RANKINGS, SOBOL, Evidence
from .search import Ladder, Target, shortest
from .trial import Outcome, Trial, precise_list

BUDGETS = (0.001, 0.003, 0.01, 0.03, 0.1)
"""Shares of all weights."""

_NOTHING = np.arange(0)

_Key = tuple[str, int]
"""A list's ranking and length."""


class Verification:
    """Of one output. `plan` is that output's, if it has one."""

    def __init__(
        self, evidence: Evidence, settings: VerifySection, plan: StoredPlan | None, shown: bool
    ) -> None:
        assert evidence.subject is not None
        self._evidence, self._subject, self._plan = evidence, evidence.subject, plan
        self._settings, self._size = settings, len(evidence.subject.targets)
        self._arrays = evidence.results.arrays(evidence.output)
        self._process = Process(evidence.subject, settings)
        self._trial = Trial(self._process, evidence.results.output_number(evidence.output), shown)

    def curves(self) -> list[Measurement]:
        """Every ranking, and the plan, at several budgets."""
        listed, budgets = self._arrays.listed(), self._budgets()
        lists = {(NO_WEIGHTS, 0): _NOTHING, (ALL_WEIGHTS, self._size): np.arange(self._size)}
        for name, order in self._orders(list(RANKINGS)).items():
            lists |= {(name, budget): order[:budget] for budget in budgets}
        if len(listed):
            lists[SOBOL, len(listed)] = listed
        outcomes = self._outcomes(lists)
        none, every = outcomes[NO_WEIGHTS, 0], outcomes[ALL_WEIGHTS, self._size]
        rows = []
        for (name, budget), outcome in outcomes.items():
            row = self._row(name, lists[name, budget], outcome, none)
            if name in RANKINGS:
                row = replace(row, screened_list=budget == len(listed))
            if name in RANKINGS and name != SOBOL:
                beats = self._wins(outcome, outcomes[SOBOL, budget], none, every)
                row = replace(row, beats_sobol=beats)
            rows.append(row)
        return rows + self._plan_curve(outcomes)

    def _outcomes(self, lists: dict[_Key, np.ndarray]) -> dict[_Key, Outcome]:
        """Of the lists, in their order.

        A baseline is measured at the budgets that the report quotes, and at the largest. If the
        Sobol' ranking beats it at all of those, its other budgets are left out.
        """
        first = self._quoted_budgets() | {self._budgets()[-1]}
        found = self._measure(lists, [k for k in lists if k[0] not in BASELINES or k[1] in first])
        none, every = found[NO_WEIGHTS, 0], found[ALL_WEIGHTS, self._size]
        contenders = {
            name
            for (name, budget), outcome in found.items()
            if name in BASELINES
            and (
                self._wins(outcome, found[SOBOL, budget], none, every)
                or not self._wins(found[SOBOL, budget], outcome, none, every)
            )
        }
        if more := [key for key in lists if key[0] in contenders and key not in found]:
            found |= self._measure(lists, more)
        return {key: found[key] for key in lists if key in found}

    def _measure(self, lists: dict[_Key, np.ndarray], keys: list[_Key]) -> dict[_Key, Outcome]:
        recipes = [precise_list(lists[key]) for key in keys]
        measured = self._trial.measure(recipes, Stream.VERIFY, self._image_sets())
        return dict(zip(keys, measured, strict=True))

    def search(self, rankings: list[str], target: Target) -> list[Measurement]:
        """Per ranking: find the length on one set of realizations, and measure it on another."""
        orders = self._orders([name for name in rankings if name != PLAN], len(rankings) > 1)
        ladders = {name: Ladder.of_ranking(order) for name, order in orders.items()}
        if PLAN in rankings and self._plan:
            ladders[PLAN] = Ladder.of_plan(self._plan, self._settings.read_noise)
        rows = []
        for name, ladder in ladders.items():
            length, reached = shortest(self._trial, ladder, target)
            recipes = [ladder.recipe(length), precise_list(_NOTHING)]
            outcome, none = self._trial.measure(recipes, Stream.VERIFY, self._image_sets(name))
            row = self._row(name, ladder.order[:length], outcome, none)
            rows.append(replace(row, target=TargetOutcome(target.statistic, target.value, reached)))
        return _with_cheapest_marked(rows) if len(rows) > 1 else rows

    def _quoted_budgets(self) -> set[int]:
        """The lengths of the priority list and of the plan."""
        return {len(self._arrays.listed()), self._plan.summary.cells if self._plan else 0} - {0}

    def _budgets(self) -> list[int]:
        shares = {max(1, round(share * self._size)) for share in BUDGETS}
        return sorted(shares | self._quoted_budgets())

    def _orders(self, names: list[str], may_leave_out: bool = True) -> dict[str, np.ndarray]:
        orders = {}
        for name in names:
            try:
                orders[name] = RANKINGS[name](self._evidence)
            except InputError as error:
                if not may_leave_out:
                    raise
                say(f"Leaving out the {name} ranking. {error}", True)
        return orders

    def _image_sets(self, ranking: str = SOBOL) -> list[Examples]:
        """The study's images, and then any that the ranking has not seen."""
        subject = self._subject
        if subject.held_out:
            return [subject.examples, subject.held_out]
        seen = self._plan.summary.study_images_seen if self._plan and ranking == PLAN else 0
        return [subject.examples, subject.examples[seen:]] if seen else [subject.examples]

    def _plan_curve(self, lists: dict[_Key, Outcome]) -> list[Measurement]:
        if self._plan is None:
            return []
        plan, ladder = self._plan, Ladder.of_plan(self._plan, self._settings.read_noise)
        fitting = [budget for budget in self._budgets() if budget <= len(plan.order)]
        # Two budgets may hold the same whole rows; the smaller is the fair one to compare at.
        budget_of = {plan.length_within(budget): budget for budget in reversed(fitting)}
        lengths = sorted(budget_of.keys() - {0})
        recipes = [ladder.recipe(length) for length in lengths]
        outcomes = self._trial.measure(recipes, Stream.VERIFY, self._image_sets(PLAN))
        none, every = lists[NO_WEIGHTS, 0], lists[ALL_WEIGHTS, self._size]
        rows = []
        for length, outcome in zip(lengths, outcomes, strict=True):
            rivals = {
                name: rival
                for (name, budget), rival in lists.items()
                if name in RANKINGS and budget == budget_of[length]
            }
            losses = {name: self._wins(one, outcome, none, every) for name, one in rivals.items()}
            row = replace(
                self._row(PLAN, plan.order[:length], outcome, none),
                beats_sobol=self._wins(outcome, rivals[SOBOL], none, every),
                whole_plan=length == plan.summary.cells,
                behind={name: lost for name, lost in losses.items() if lost},
            )
            rows.append(row)
        return rows

    def _wins(self, ours: Outcome, rival: Outcome, none: Outcome, every: Outcome) -> list[str]:
        direction = self._trial.direction(none.main, every.main)
        has_own_direction = self._subject.metrics[self._trial.output].better != 0
        lists_gain_nothing = self._settings.factor == 1 and self._settings.tolerance is None
        precision_moves_mean = "mean" in statistics.wins(every.main, none.main, direction)
        if not (precision_moves_mean or (has_own_direction and lists_gain_nothing)):
            direction = 0  # so that no ranking wins on the mean by chance
        return statistics.wins(ours.main, rival.main, direction)

    def _row(self, ranking: str, cells: np.ndarray, outcome: Outcome, none: Outcome) -> Measurement:
        settings = self._settings
        fall, fall_interval = statistics.variance_fall(outcome.main, none.main)
        return Measurement(
            **vars(statistics.spread(outcome.main)),
            output=self._evidence.output,
            ranking=ranking,
            weights=len(cells),
            variance_fall=fall,
            variance_fall_interval=fall_interval,
            predicted_variance_fall=None if ranking == PLAN else self._predicted_fall(cells),
            held_out=statistics.spread(outcome.values[1]) if len(outcome.values) > 1 else None,
            screened_list=False,
            factor=settings.factor if settings.tolerance is None else None,
            precision=settings.precision_keys(),
            cost=self._cost(outcome),
            samples=settings.samples,
            run_samples=self._evidence.results.summary.samples,
        )

    def _predicted_fall(self, cells: np.ndarray) -> float | None:
        """From the indices, which holds only where all of a precise weight's error is divided."""
        settings = self._settings
        if settings.tolerance is not None or settings.relaxation or self._subject.sampler.drifts:
            return None
        explained = 1.0 if len(cells) == self._size else min(self._real_indices[cells].sum(), 1.0)
        return float(explained * (1 - settings.factor**-2))

    @cached_property
    def _real_indices(self) -> np.ndarray:
        """Summed over a long list, the indices that are mere noise would swamp the real ones."""
        columns = self._arrays.columns
        return columns.first_order.clip(0) * benjamini_hochberg(columns.p_value, 0.05)

    def _cost(self, outcome: Outcome) -> Cost:
        all_writes, all_reads = self._cost_of_everything
        read_cost = self._settings.read_cost
        ours, whole = outcome.writes + read_cost * outcome.reads, all_writes + read_cost * all_reads
        return Cost(
            writes=outcome.writes,
            reads=outcome.reads,
            write_share=outcome.writes / all_writes if all_writes else None,
            share=ours / whole if whole else None,
        )

    @cached_property
    def _cost_of_everything(self) -> tuple[float, float]:
        """The writes and reads of verifying every cell. Over so many, one chip gives the mean."""
        (seed,) = Stream.VERIFY.seeds(self._subject.experiment.seed, [0])
        programmed = Chip(self._process, seed).with_precise(np.arange(self._size))
        return programmed.writes, programmed.reads


def rankings_to_search(
    ranking: str | None, settings: VerifySection, plan: StoredPlan | None
) -> list[str]:
    """The one that is named. Else the Sobol' ranking, with its rivals where costs can differ."""
    if ranking == PLAN and plan is None:
        raise InputError("This output has no plan to search along. Run `analog-gsa plan` first.")
    if ranking:
        return [ranking]
    if plan is None and settings.tolerance is None:
        return [SOBOL]
    return [SOBOL, "curvature", *([PLAN] if plan else [])]


def _with_cheapest_marked(rows: list[Measurement]) -> list[Measurement]:
    def price(row: Measurement) -> tuple[float, int]:
        assert row.cost
        return row.cost.share or 0.0, row.weights

    reaching = [row for row in rows if row.target and row.target.reached]
    cheapest = min(reaching, key=price, default=None)
    return [
        replace(row, target=row.target and replace(row.target, cheapest=row is cheapest))
        for row in rows
    ]


def merged(old: list[Measurement], new: list[Measurement]) -> list[Measurement]:
    """New measurements replace the old ones on the same subject: curves, or one search."""

    def subject(row: Measurement) -> tuple[object, ...]:
        search = (row.ranking, row.target.statistic, row.target.value) if row.target else ()
        return row.output, *search

    replaced = set(map(subject, new))
    return [row for row in old if subject(row) not in replaced] + new
