"""python -m benchmarks.results [FOLDER]: tables and figures of docs/results.md, from the runs.

FOLDER (by default runs) holds the run folders that the page's commands write.
"""

import sys
from pathlib import Path

import numpy as np

from analog_gsa import load_run
from analog_gsa.report.figures import verification_curves
from analog_gsa.report.ranking import best_first
from analog_gsa.report.results import RANKINGS, Run
from analog_gsa.report.style import styled
from analog_gsa.report.verification import verdict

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
    "Leading layer: weights listed, and their sum",
    "Top ten: sum, and number in that layer",
    "Expected false entries, at most",
    "Pass a 5% false-discovery rate, and their sum",
    "Self-check: slope; R² against the sum of all indices",
)
PAPER = {
    "satellite": ["50,000", "", "", "-0.34", "6.5e-4", "209", "0.96", "1.14, 0.90", "0", "0.52, 8"],
    "cifar10": [
        *("750,000", "0.889", "about 0.68", "-1.2", "4.84e-5", "1,205", "0.28", "0.34, 0.26"),
        *("1: 768, 0.24", "–, 10"),
    ],
}


def _column(run: Run) -> list[str]:
    (entry,) = run.summary["outputs"].values()
    lead, top = max(entry["layers"], key=lambda layer: layer["retained_sum"]), run.priority()
    sums, fdr, check = entry["retained_sums"], entry["screens"]["fdr"], entry.get("check")
    return [
        f"{run.summary['samples']:,}",
        f"{entry['nominal']:.3f}",
        f"{entry['mean']:.3f} ± {entry['std']:.3f}",
        f"{entry['skewness']:.2f}",
        f"{entry['threshold']:.2e}".replace("e-0", "e-"),
        f"{entry['retained']:,}",
        f"{entry['retained_sum']:.2f}",
        f"{sums['3']:.2f}, {sums['5']:.2f}",
        f"{lead['layer']}: {lead['retained']:,}, {lead['retained_sum']:.2f}",
        f"{top['first_order'][:10].sum():.2f}, {(top['layer'][:10] == lead['layer']).sum()}",
        f"{entry['expected_false']:.0f}",
        f"{fdr['retained']:,}, {fdr['retained_sum']:.2f}",
        f"{check['slope']:.2f} ± {check['slope_error']:.2f}; "
        f"{check['r_squared']:.2f} against {check['index_sum']:.2f}"
        if check
        else "",
    ]


def _agreement(run: Run, label: str, reference: Run) -> str:
    top = best_first(run.first_order())[:100]
    ours, theirs = (next(iter(one._arrays.values()))["columns"] for one in (run, reference))
    gap = abs(ours["first_order"] - theirs["first_order"])[top]
    within = (gap < 1.96 * np.hypot(ours["standard_error"], theirs["standard_error"])[top]).sum()
    shared = len(set(top) & set(best_first(reference.first_order())[:100]))
    return (
        f"Of the {label}'s top 100, {shared} are in the top 100 of `{reference.summary['name']}`, "
        f"and {within} have indices that agree with it within their joint 95% error."
    )


def _subsets(part: Run, full: Run) -> None:
    top = best_first(full.first_order())[:10]
    spreads = (run.summary["outputs"]["amplitude"]["std"] for run in (part, full))
    publish(
        PAGE,
        "subsets",
        "The corrected standard deviation is {:.4f}, against {:.4f} on all images. ".format(
            *spreads
        )
        + f"The ten largest indices sum to {part.first_order()[top].sum():.3f}, against "
        + f"{full.first_order()[top].sum():.3f}. {_agreement(part, 'subset run', full)}",
    )


def _comparison(study: str, binned: Run, gradient: Run) -> None:
    paper = PAPER[study] + [""] * (len(HEADINGS) - len(PAPER[study]))
    rows = zip(HEADINGS, paper, _column(binned), _column(gradient), strict=True)
    names = [f"`{run.summary['name']}`" for run in (binned, gradient)]
    text = f"{table(('', 'Paper', *names), rows)}\n\n{_agreement(gradient, 'gradient run', binned)}"
    publish(PAGE, study, text)


def _verification(study: str, run: Run) -> None:
    rows = [row for row in run.verification if "target" not in row]
    with styled():
        save_figure(f"verify-{study}", verification_curves(rows[0]["output"], rows))
    lines = []
    for row in rows:
        if row["screened_list"] or row["ranking"] not in RANKINGS:
            unseen = row["held_out"]
            lines.append(
                [row["ranking"], f"{row['weights']:,}"]
                + [f"{row[key]:.4f}" for key in ("mean", "std", "p5")]
                + [f"{row[key]:.0%}" for key in ("predicted_variance_fall", "variance_fall")]
                + ([f"{unseen['std']:.4f}"] if unseen else [])
            )
    headings = ["Ranking", "Weights", "Mean", "Standard deviation", "5th percentile"]
    headings += ["Fall in variance, predicted", "Measured", "Deviation on unseen images"]
    wins = " ".join(verdict(rows)[1:])
    publish(PAGE, f"verify-{study}", f"{table(headings[: len(lines[0])], lines)}\n\n{wins}")


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "runs")
    for study, binned in (("satellite", "satellite"), ("cifar10", "cifar10-subsets")):
        gradient = load_run(folder / f"{study}-gradient")
        _comparison(study, load_run(folder / binned), gradient)
        _verification(study, gradient)
    _subsets(load_run(folder / "satellite-subsets"), load_run(folder / "satellite"))
