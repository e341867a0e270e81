"""python -m benchmarks.results [FOLDER]: tables and figures of docs/results.md, from the runs.

FOLDER (by default runs) holds the run folders that the page's commands write. A table whose runs
are not there stays as it is.
"""

import sys
from pathlib import Path

from analog_gsa.programming.procedures.registry import PLAN
from analog_gsa.report.style import styled
from analog_gsa.report.verification_figures import cost_curves, verification_curves
from analog_gsa.report.wording import percent
from analog_gsa.results.folder import RunFolder
from analog_gsa.results.verification import ALL_WEIGHTS, NO_WEIGHTS, Cost

from .publish import publish, save_figure, table

PAGE = "results.md"


def _cost_cells(cost: Cost | None) -> list[str]:
    if cost is None:
        return [""] * 4
    counts = (cost.writes, cost.reads, cost.products or 0)
    return [*(f"{count:,.0f}" for count in counts), percent(cost.share)]


def _verification(study: str, folder: RunFolder, in_rounds: RunFolder) -> None:
    """`in_rounds` may hold a verified plan of rounds, on the same chips."""
    rows = [row for row in folder.verification() if row.is_on_budget_curve]
    plan = folder.plan_summary()
    if not rows or not plan:
        return
    with styled():
        save_figure(f"verify-{study}", verification_curves(rows[0].output, rows))
        if study == "cifar10":
            save_figure(f"cost-{study}", cost_curves(rows[0].output, rows, "mean"))
    of_lists = {row.weights for row in rows if row.screened_list}
    shown = [
        (row.ranking, row)
        for row in rows
        if row.ranking in (NO_WEIGHTS, ALL_WEIGHTS)
        or "calibration" in row.ranking
        or (row.weights not in of_lists if row.ranking == PLAN else row.weights == plan.cells)
    ]
    shown += [("plan, in rounds", row) for row in in_rounds.verification() if row.whole_plan]
    lines = [
        [name, f"{row.weights:,}", f"{row.mean:.4f} ± {row.mean_interval[1] - row.mean:.4f}"]
        + [f"{row.std:.4f}", f"{row.p5:.4f}", *_cost_cells(row.cost)]
        + ([f"{row.held_out.std:.4f}"] if row.held_out else [])
        for name, row in shown
    ]
    headings = ["Ranking", "Precise cells", "Mean", "Standard deviation", "5th percentile"]
    headings += ["Further writes", "Reads", "Products", "Time", "Deviation on unseen images"]
    publish(PAGE, f"verify-{study}", table(headings[: len(lines[0])], lines))


def _explanation(study: str, folder: RunFolder) -> None:
    found = folder.explanation()
    if found is None:
        return

    def ranged(value: float, interval: tuple[float, float]) -> str:
        return f"{value:z.2f} ({interval[0]:z.2f} to {interval[1]:z.2f})"

    layers = [
        (
            f"{layer.layer} `{layer.layer_name}`",
            ranged(layer.closed, layer.closed_interval),
            ranged(layer.total, layer.total_interval),
            f"{layer.first_order_sum:.2f}",
            f"{layer.mean_without_its_errors:.3f}",
            f"{layer.peak_over_rms:.1f}",
        )
        for layer in sorted(found.layers, key=lambda layer: -layer.total)[:4]
    ]
    remedies = [
        (
            f"`{row.change}`",
            f"{row.nominal:.3f}",
            f"{row.mean:.3f} ± {row.mean_interval[1] - row.mean:.3f}",
            f"{row.std:.4f}",
        )
        for row in found.remedies
    ]
    of_layers = ("Layer", "Closed", "Total", "Sum of its weights' indices")
    of_layers_too = ("Mean without its errors", "Largest weight / root mean square")
    of_remedies = ("Change", "Without errors", "Mean", "Standard deviation")
    tables = table((*of_layers, *of_layers_too), layers), table(of_remedies, remedies)
    publish(PAGE, f"explain-{study}", "\n\n".join(tables))


def main(parent: Path) -> None:
    for study in ("satellite", "cifar10"):
        folder = RunFolder(parent / f"{study}-gradient")
        _verification(study, folder, RunFolder(parent / f"{study}-gradient-plan"))
        _explanation(study, folder)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "runs"))
