"""What verification.json says, in words."""

from typing import Any

from .results import RANKINGS

STATISTICS = {"mean": "mean", "std": "standard deviation", "p5": "5th percentile"}


def verdict(rows: list[dict[str, Any]]) -> list[str]:
    """Sentences on one output's rows: what the list buys, and where it is beaten."""
    lines = []
    none = next((row for row in rows if row["ranking"] == "none"), None)
    for row in rows:
        if none and row["ranking"] == "sobol" and row["screened_list"] and "target" not in row:
            lines.append(
                f"Programming the listed weights ({row['weights']:,}) {row['factor']:g} times more "
                f"precisely takes the mean from {none['mean']:.4g} to {row['mean']:.4g}, and the "
                f"standard deviation from {none['std']:.3g} to {row['std']:.3g}."
            )
    wins = []
    for ranking in RANKINGS[1:]:
        for key in ("mean", "std"):
            own = [r for r in rows if r["ranking"] == ranking and key in r.get("beats_sobol", ())]
            if own:
                sizes = "; ".join(f"{row['weights']:,}" for row in own)
                wins.append(
                    f"The {ranking} ranking beats the Sobol' ranking on the {STATISTICS[key]} at "
                    f"these budgets: {sizes}."
                )
    if none:
        lines += wins or ["No other ranking beats the Sobol' ranking beyond sampling error."]
    for row in rows:
        if target := row.get("target"):
            goal = f"a {STATISTICS[target['statistic']]} of {target['value']:g}"
            found = f"{row[target['statistic']]:.4g}"
            lines.append(
                f"The {row['ranking']} ranking reaches {goal} with {row['weights']:,} weights "
                f"({found} on fresh realizations)."
                if target["reached"]
                else f"No list reaches {goal}: all {row['weights']:,} weights give {found}."
            )
    return lines
