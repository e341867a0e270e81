"""python -m benchmarks.results [FOLDER]: tables and figures of docs/results.md, from the runs.

FOLDER (by default runs) holds the run folders that the page's commands write. A table whose runs
are not there stays as it is.
"""

import sys
from pathlib import Path

import numpy as np

from analog_gsa.programming.procedures.registry import PLAN
from analog_gsa.report.style import styled
from analog_gsa.report.verification import verdict
from analog_gsa.report.verification_figures import cost_curves, verification_curves
from analog_gsa.report.wording import percent
from analog_gsa.results.folder import RESULTS, RunFolder
from analog_gsa.results.lists import best_first
from analog_gsa.results.results import Results
from analog_gsa.results.summary import OutputSummary
from analog_gsa.results.tables import cell_table
from analog_gsa.results.verification import ALL_WEIGHTS, NO_WEIGHTS

from .publish import publish, save_figure, table

PAGE = "results.md"
HEADINGS = (
    "Realizations",
    "Without errors",
    "Mean ± standard deviation",
    "Skewness",
    "Threshold",
    "Weights listed",
    "Sum of their indices",
    "Sums at 3 and 5 sigma",
    "Leading layer",
    "Top ten",
    "Expected false entries, at most",
    "Pass a 5% false-discovery rate",
    "Self-check: slope; R² against the sum of all indices",
)
PAPER = {
    "satellite": [
        "50,000",
        "",
        "",
        "-0.34",
        "6.5e-4",
        "209",
        "0.96",
        "1.14, 0.90",
        "layer 0",
        "sum 0.52; 8 in that layer",
    ],
    "cifar10": [
        *("750,000", "0.889", "about 0.68", "-1.2", "4.84e-5", "1,205", "0.28", "0.34, 0.26"),
        *("layer 1: 768 weights, sum 0.24", "10 in that layer"),
    ],
}


def _entry(run: Results) -> OutputSummary:
    return next(iter(run.summary.outputs.values()))


def _index(run: Results) -> np.ndarray:
    return run.outputs[0].columns.first_order


def _column(run: Results) -> list[str]:
    entry, top = _entry(run), run.outputs[0].listed()[:10]
    lead = max(entry.layers, key=lambda layer: layer.retained_sum)
    sums, fdr, check = entry.retained_sums, entry.screens["fdr"], entry.check
    interval = entry.retained_sum_interval
    in_lead = (cell_table(run.layers, top)["layer"] == lead.layer).sum()
    return [
        f"{run.summary.samples:,}",
        f"{entry.nominal:.3f}",
        f"{entry.mean:.3f} ± {entry.std:.3f}",
        f"{entry.skewness:.2f}",
        f"{entry.threshold:.2e}".replace("e-0", "e-"),
        f"{entry.retained:,}",
        f"{entry.retained_sum:.2f}" + (" ({:.2f} to {:.2f})".format(*interval) if interval else ""),
        f"{sums['3']:.2f}, {sums['5']:.2f}",
        f"layer {lead.layer}: {lead.retained:,} weights, sum {lead.retained_sum:.2f}",
        f"sum {_index(run)[top].sum():.2f}; {in_lead} in that layer",
        f"{entry.expected_false:.0f}",
        f"{fdr.retained:,} weights, sum {fdr.retained_sum:.2f}",
        f"{check.slope:.2f} ± {check.slope_error:.2g}; "
        f"{check.r_squared:.2f} against {check.index_sum:.2f}"
        if check
        else "",
    ]


def _agreeing(first: Results, second: Results, chosen: np.ndarray) -> int:
    """How many of the chosen indices differ by less than their joint 95% error."""
    error = np.hypot(*(run.outputs[0].columns.standard_error for run in (first, second)))
    return int((abs(_index(first) - _index(second)) < 1.96 * error)[chosen].sum())


def _shared(run: Results, top: np.ndarray) -> int:
    """How many of another run's top weights are among as many of this one's."""
    return len(set(top) & set(best_first(_index(run))[: len(top)]))


def _subsets(part: Results, full: Results, gradient: Results) -> None:
    top = best_first(_index(gradient))[:100]  # chosen by neither, which would favour noise
    text = (
        f"With 500 of the 5,000 images, the corrected standard deviation is {_entry(part).std:.4f} "
        f"against {_entry(full).std:.4f}. The gradient run's top 100 weights have indices that sum "
        f"to {_index(part)[top].sum():.2f} against {_index(full)[top].sum():.2f}, and "
        f"{_agreeing(part, full, top)} of them agree within their joint 95% error."
    )
    publish(PAGE, "subsets", text)


def _comparison(study: str, binned: Results, gradient: Results) -> None:
    paper = PAPER[study] + [""] * (len(HEADINGS) - len(PAPER[study]))
    rows = zip(HEADINGS, paper, _column(binned), _column(gradient), strict=True)
    names = [f"`{run.summary.name}`" for run in (binned, gradient)]
    figures = table(("", "Paper", *names), rows)
    publish(PAGE, study, f"{figures}\n\n{_top_weights(binned, gradient)}")


def _top_weights(binned: Results, gradient: Results) -> str:
    """Chosen by the gradient run, so that the binned run's sums hold none of its own luck."""
    rows = []
    for count in (10, 100, 1000):
        top = best_first(_index(gradient))[:count]
        sums = [f"{_index(run)[top].sum():.3f}" for run in (gradient, binned)]
        rows.append([f"{count:,}", _shared(binned, top), _agreeing(gradient, binned, top), *sums])
    headings = (
        "The gradient run's top",
        "Also in the binned run's",
        "Indices that agree within their joint 95% error",
        "Their sum, by gradients",
        "By bins",
    )
    return table(headings, rows)


def _layers(binned: Results, gradient: Results) -> None:
    pairs = zip(_entry(binned).layers, _entry(gradient).layers, strict=True)
    leading = sorted(pairs, key=lambda pair: -pair[1].retained_sum)[:5]
    rows = [
        [f"{pair[0].layer} `{pair[0].layer_name}`"]
        + [f"{layer.retained:,} weights, sum {layer.retained_sum:.3f}" for layer in pair]
        for pair in leading
    ]
    names = [f"`{run.summary.name}`" for run in (binned, gradient)]
    publish(PAGE, "layers-cifar10", table(("Layer", *names), rows))


def _verification(study: str, folder: RunFolder) -> None:
    rows = [row for row in folder.verification() if row.target is None]
    if not rows:
        return
    with styled():
        save_figure(f"verify-{study}", verification_curves(rows[0].output, rows))
        if study == "cifar10":
            save_figure(f"cost-{study}", cost_curves(rows[0].output, rows, "mean"))
    plan = folder.plan_summary()
    sizes = {plan.cells} if plan else {row.weights for row in rows if row.screened_list}
    lines = []
    for row in rows:
        if row.ranking in (NO_WEIGHTS, ALL_WEIGHTS, PLAN) or row.weights in sizes:
            (low, high), cost = row.mean_interval, row.cost
            lines.append(
                [row.ranking, f"{row.weights:,}", f"{row.mean:.4f} ± {(high - low) / 2:.4f}"]
                + [f"{row.std:.4f}", f"{row.p5:.4f}"]
                + ([percent(cost.write_share), percent(cost.share)] if cost else ["", ""])
                + ([f"{row.held_out.std:.4f}"] if row.held_out else [])
            )
    headings = ["Ranking", "Cells", "Mean", "Standard deviation", "5th percentile"]
    headings += ["Writes", "Writes and reads", "Deviation on unseen images"]
    wins = " ".join(line for line in verdict(rows) if "beats" in line or "behind" in line)
    publish(PAGE, f"verify-{study}", f"{table(headings[: len(lines[0])], lines)}\n\n{wins}")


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
    def results(*names: str) -> list[Results]:
        folders = [RunFolder(parent / name) for name in names]
        return [one.results() for one in folders] if all(f.has(RESULTS) for f in folders) else []

    for study, binned in (("satellite", "satellite"), ("cifar10", "cifar10-subsets")):
        if runs := results(binned, f"{study}-gradient"):
            _comparison(study, runs[0], runs[1])
        _verification(study, RunFolder(parent / f"{study}-gradient"))
        _explanation(study, RunFolder(parent / f"{study}-gradient"))
    if runs := results("cifar10-subsets", "cifar10-gradient"):
        _layers(*runs)
    if runs := results("satellite-subsets", "satellite", "satellite-gradient"):
        _subsets(*runs)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "runs"))
