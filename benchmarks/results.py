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
from analog_gsa.results.verification import ALL_WEIGHTS, NO_WEIGHTS

from .publish import publish, save_figure, table

PAGE = "results.md"


def _verification(study: str, folder: RunFolder) -> None:
    rows = [row for row in folder.verification() if row.target is None]
    if not rows:
        return
    with styled():
        save_figure(f"verify-{study}", verification_curves(rows[0].output, rows))
        if study == "cifar10":
            save_figure(f"cost-{study}", cost_curves(rows[0].output, rows, "mean"))
    plan = folder.plan_summary()
    list_sizes = {row.weights for row in rows if row.screened_list}
    sizes = {plan.cells} if plan else list_sizes
    lines = []
    for row in rows:
        on_plans_curve = row.ranking == PLAN and row.weights not in list_sizes
        if row.ranking in (NO_WEIGHTS, ALL_WEIGHTS) or on_plans_curve or row.weights in sizes:
            (low, high), cost = row.mean_interval, row.cost
            lines.append(
                [row.ranking, f"{row.weights:,}", f"{row.mean:.4f} ± {(high - low) / 2:.4f}"]
                + [f"{row.std:.4f}", f"{row.p5:.4f}"]
                + ([percent(cost.write_share), percent(cost.share)] if cost else ["", ""])
                + ([f"{row.held_out.std:.4f}"] if row.held_out else [])
            )
    headings = ["Ranking", "Cells", "Mean", "Standard deviation", "5th percentile"]
    headings += ["Writes", "Writes and reads", "Deviation on unseen images"]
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
        _verification(study, folder)
        _explanation(study, folder)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "runs"))
