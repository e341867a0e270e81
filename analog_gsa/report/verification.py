"""What verification.json says, in words."""

from collections.abc import Sequence

from ..programming.procedures.registry import CALIBRATION, PROCEDURES, noun_of
from ..results.verification import ALL_WEIGHTS, NO_WEIGHTS, Measurement
from .ageing import age_verdict
from .decision import quoted_procedures, recalibrated_first, title_of
from .wording import STATISTICS, capitalized, goal_of, price


def verdict(rows: Sequence[Measurement]) -> list[str]:
    """Sentences on one output's rows: what each procedure buys, and which beats which."""
    curves = [row for row in rows if row.is_on_budget_curve]
    none = next((row for row in curves if row.ranking == NO_WEIGHTS), None)
    lines = []
    if none:
        quoted = quoted_procedures(curves)
        lines += [_buys(row, none) for row in quoted]
        lines += _against_calibration(quoted) + _against_sobol(curves) + _behind_lists(curves)
        lines += _failures(curves)
    searches = recalibrated_first(row for row in rows if row.target)
    return lines + [_search(row) for row in searches] + age_verdict(rows)


def _failures(rows: Sequence[Measurement]) -> list[str]:
    """What write-verify could not mend, as on stuck devices."""
    return [
        f"With {title}, write-verify gives up on {row.cost.failures:,.1f} devices per chip."
        for row in rows
        if row.cost and row.cost.failures and (title := _quoted_title(row))
    ]


def _quoted_title(row: Measurement) -> str | None:
    if row.ranking == ALL_WEIGHTS:
        return "every cell precise"
    title = PROCEDURES[row.ranking].title if row.ranking in PROCEDURES else None
    return title(row.weights) if title and row.is_quoted else None


def _price(row: Measurement) -> str:
    return f" That takes {price(row.cost)}." if row.cost else ""


def _buys(row: Measurement, none: Measurement) -> str:
    unseen = f" On unseen examples its mean is {row.held_out.mean:.4g}." if row.held_out else ""
    return (
        f"With {title_of(row)}, the mean goes from {none.mean:.4g} to {row.mean:.4g}, and the "
        f"standard deviation from {none.std:.3g} to {row.std:.3g}.{unseen}{_price(row)}"
    )


def _where(rows: Sequence[Measurement], among: Sequence[Measurement]) -> str:
    """Say at which of a ranking's budgets a comparison holds."""
    counts = [f"{row.weights:,}" for row in rows]
    if len(rows) > 1 and len(rows) == sum(row.ranking == rows[0].ranking for row in among):
        return "at every budget"
    listed = f"{', '.join(counts[:-1])} and {counts[-1]}" if len(counts) > 1 else counts[0]
    return f"with {listed} precise weights"


def _against_calibration(quoted: Sequence[Measurement]) -> list[str]:
    others = [r for r in quoted if r.ranking != CALIBRATION and r.beats_calibration == []]
    return [
        f"{capitalized(noun_of(row.ranking))} does not beat calibration alone." for row in others
    ]


def _against_sobol(rows: Sequence[Measurement]) -> list[str]:
    compared, lines = [row for row in rows if row.beats_sobol is not None], []
    for ranking in dict.fromkeys(row.ranking for row in compared):
        for key, statistic in STATISTICS.items():
            if won := [
                r for r in compared if r.ranking == ranking and key in (r.beats_sobol or ())
            ]:
                lines.append(
                    f"{capitalized(noun_of(ranking))} beats the Sobol' ranking on the {statistic} "
                    f"{_where(won, compared)}."
                )
    if compared and not lines:
        return ["Nothing beats the Sobol' ranking beyond sampling error."]
    return lines


def _behind_lists(rows: Sequence[Measurement]) -> list[str]:
    lost: dict[tuple[str, str, str], list[Measurement]] = {}
    for row in rows:
        for rival, keys in (row.behind or {}).items():
            for key in keys:
                lost.setdefault((row.ranking, rival, key), []).append(row)
    return [
        f"{capitalized(noun_of(ranking))} is behind {noun_of(rival)} on the {STATISTICS[key]} "
        f"{_where(losing, rows)}."
        for (ranking, rival, key), losing in lost.items()
    ]


def _search(row: Measurement) -> str:
    target, noun = row.target, capitalized(noun_of(row.ranking))
    assert target
    goal = goal_of(target)
    found, weights = f"{row.value(target.statistic):.4g}", f"{row.weights:,} precise weights"
    if not target.reached:
        return f"{noun} does not reach {goal}: with {weights} it gives {found}."
    return (
        f"{noun} reaches {goal} with {weights} ({found} on fresh "
        f"realizations).{_price(row)}{' This is the cheapest.' if target.cheapest else ''}"
    )
