"""What verification.json says about time: a table, and sentences."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

from .._support._durations import DAY, in_words
from ..programming.procedures.registry import PROCEDURES
from ..results.verification import NO_WEIGHTS, AtAge, Measurement
from .decision import best_procedure
from .findings import Findings
from .wording import goal_of, price


@dataclass(frozen=True)
class AgeCurve:
    """One procedure against time, with or without calibrating again."""

    ranking: str
    calibrated_again: bool
    points: list[tuple[AtAge, Measurement]]

    @property
    def title(self) -> str:
        weights, procedure = self.points[0][1].weights, PROCEDURES.get(self.ranking)
        if self.ranking == NO_WEIGHTS:
            return "no remedy"
        if procedure and procedure.title:
            return procedure.title(weights)
        return f"the {self.ranking} list of {weights:,} precise weights"

    @property
    def ages_met(self) -> int:
        """At how many of the ages, from the first on, the target is met."""
        return len(list(takewhile(lambda p: p[0].target and p[0].target.reached, self.points)))

    @property
    def seconds(self) -> float:
        """The time to program a chip, beyond one write of each device, and to calibrate it once."""
        age, row = self.points[0]
        return sum(cost.seconds or 0 for cost in (row.cost, age.again_cost) if cost)


def age_curves(rows: Sequence[Measurement]) -> list[AgeCurve]:
    points: dict[tuple[str, bool], list[tuple[AtAge, Measurement]]] = {}
    for row in rows:
        if row.age:
            points.setdefault((row.ranking, row.age.calibrated_again), []).append((row.age, row))
    return [AgeCurve(*key, of_curve) for key, of_curve in points.items()]


def age_table(rows: Sequence[Measurement]) -> tuple[list[str], list[list[str]]]:
    """Headings and lines. Each entry is a mean, with the half width of its 95% interval."""
    ages = sorted({row.age.days for row in rows if row.age})
    lines = []
    for curve in age_curves(rows):
        means = {
            age.days: f"{row.mean:.4g} ± {row.mean_interval[1] - row.mean:.2g}"
            for age, row in curve.points
        }
        again = "yes" if curve.calibrated_again else "no"
        lines.append([curve.ranking, again, *(means.get(days, "") for days in ages)])
    return ["Ranking", "Calibrated again", *(in_words(days * DAY) for days in ages)], lines


def age_verdict(rows: Sequence[Measurement]) -> list[str]:
    curves = age_curves(rows)
    again = {curve.ranking: curve for curve in curves if curve.calibrated_again}
    lines = []
    for curve in curves:
        if not curve.calibrated_again:
            line = f"With {curve.title}, {_course(curve)}."
            if renewed := again.get(curve.ranking):
                cost = renewed.points[0][0].again_cost
                line += f" Calibrated again at each age, {_course(renewed)}."
                line += f" Each time takes {price(cost)}." if cost else ""
            lines.append(line)
    warned = (f"With {c.title}, {w}" for c in curves for _, r in c.points for w in r.warnings or ())
    return lines + list(dict.fromkeys(warned))[:3]


def best_over_time(findings: Findings, rows: Sequence[Measurement]) -> list[str]:
    """Name the best procedure, with its cost.

    With a target, it is the cheapest of those that meet it longest. Without one, it is the best at
    the last age.
    """
    curves = age_curves(rows)
    if curves[0].points[0][0].target:
        best = min(curves, key=lambda curve: (-curve.ages_met, curve.seconds))
        if not best.ages_met:
            return ["None of these ways meets the target, even at the earliest age."]
        opening = "The cheapest of the procedures that last longest"
    else:
        unaided = next(c for c in curves if c.ranking == NO_WEIGHTS and not c.calibrated_again)
        last_age, none = unaided.points[-1]
        ends = [(c, c.points[-1][1]) for c in curves if c.points[-1][0].days == last_age.days]
        chosen = best_procedure(findings, [row for _, row in ends], none, every=None)
        best = next(curve for curve, row in ends if row is chosen)
        opening = "Best at the last age"
    age, row = best.points[0]
    how = ", calibrated again at each age" * best.calibrated_again
    costs = [f"Cost: {price(row.cost)}."] if row.cost else []
    costs += [f"Each calibration takes {price(age.again_cost)}."] if age.again_cost else []
    return [f"{opening} is {best.title}{how}: {_course(best)}.", " ".join(costs)]


def _course(curve: AgeCurve) -> str:
    """Say when the target is first missed or, if there is no target, where the mean ends."""
    (last_age, last), met = curve.points[-1], None
    if last_age.target is None:
        return f"the mean is {last.mean:.4g} after {in_words(last_age.days * DAY)}"
    statistic, goal = last_age.target.statistic, goal_of(last_age.target)
    for age, row in curve.points:
        when = in_words(age.days * DAY)
        if age.target and not age.target.reached:
            before = f", and was still met after {met}" if met else ", the earliest age measured"
            return f"{goal} is first missed after {when} ({row.value(statistic):.4g}){before}"
        met = when
    return f"{goal} is met at every age, up to {met}"
