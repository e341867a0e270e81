"""What verification.json says, in words."""

from collections.abc import Sequence

from ..programming.rankings import PLAN, SOBOL
from ..results.verification import NO_WEIGHTS, Measurement
from .wording import STATISTICS, percent


def verdict(rows: Sequence[Measurement]) -> list[str]:
    """Sentences on one output's rows: what the list and the plan buy, and where they are beaten."""
    curves = [row for row in rows if row.target is None]
    none = next((row for row in curves if row.ranking == NO_WEIGHTS), None)
    lines = []
    if none:
        lines += [
            _list_buys(row, none) for row in curves if row.ranking == SOBOL and row.screened_list
        ]
        lines += _beating_sobol(curves) or [
            "No other ranking beats the Sobol' ranking beyond sampling error."
        ]
        lines += [_plan_buys(row, none) for row in curves if row.whole_plan]
        if plans := [row for row in curves if row.ranking == PLAN]:
            lines += _beating_plan(plans) or [
                "No ranking beats the plan beyond sampling error, at any budget."
            ]
    return lines + [_search(row) for row in rows if row.target]


def _change(row: Measurement, none: Measurement) -> str:
    return (
        f"takes the mean from {none.mean:.4g} to {row.mean:.4g}, and the standard deviation from "
        f"{none.std:.3g} to {row.std:.3g}."
    )


def _price(row: Measurement) -> str:
    if row.cost is None:
        return ""
    share = f", {percent(row.cost.share)} of verifying every cell" if row.cost.share else ""
    return f" That takes {row.cost.writes:,.0f} more writes and {row.cost.reads:,.0f} reads{share}."


def _list_buys(row: Measurement, none: Measurement) -> str:
    how = "with write-verify" if row.factor is None else f"{row.factor:g} times more precisely"
    return (
        f"Programming the listed weights ({row.weights:,}) {how} {_change(row, none)}{_price(row)}"
    )


def _plan_buys(row: Measurement, none: Measurement) -> str:
    unseen = f" On unseen images its mean is {row.held_out.mean:.4g}." if row.held_out else ""
    return f"The plan ({row.weights:,} cells) {_change(row, none)}{unseen}{_price(row)}"


def _budgets(rows: Sequence[Measurement]) -> str:
    return "; ".join(f"{row.weights:,}" for row in rows)


def _beating_sobol(rows: Sequence[Measurement]) -> list[str]:
    lines = []
    for ranking in dict.fromkeys(row.ranking for row in rows):
        subject = "plan" if ranking == PLAN else f"{ranking} ranking"
        for key, statistic in STATISTICS.items():
            if won := [r for r in rows if r.ranking == ranking and key in (r.beats_sobol or ())]:
                lines.append(
                    f"The {subject} beats the Sobol' ranking on the {statistic} at these budgets: "
                    f"{_budgets(won)}."
                )
    return lines


def _beating_plan(plans: Sequence[Measurement]) -> list[str]:
    lost: dict[tuple[str, str], list[Measurement]] = {}
    for row in plans:
        for ranking, keys in (row.behind or {}).items():
            for key in keys:
                lost.setdefault((ranking, key), []).append(row)
    return [
        f"The plan is behind the {ranking} ranking on the {STATISTICS[key]} at these budgets: "
        f"{_budgets(rows)}."
        for (ranking, key), rows in lost.items()
    ]


def _search(row: Measurement) -> str:
    target = row.target
    assert target
    goal = f"a {STATISTICS[target.statistic]} of {target.value:g}"
    found = f"{row.value(target.statistic):.4g}"
    if not target.reached:
        kind = "plan" if row.ranking == PLAN else "list"
        return f"No {kind} reaches {goal}: all {row.weights:,} weights give {found}."
    subject = "plan" if row.ranking == PLAN else f"{row.ranking} ranking"
    return (
        f"The {subject} reaches {goal} with {row.weights:,} weights ({found} on fresh "
        f"realizations).{_price(row)}{' This is the cheapest.' if target.cheapest else ''}"
    )
