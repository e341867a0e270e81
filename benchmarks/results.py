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
        f"{check['slope']:.2f} ± {check['slope_error']:.2g}; "
        f"{check['r_squared']:.2f} against {check['index_sum']:.2f}"
        if check
        else "",
    ]


def _agreeing(first: Run, second: Run, chosen: np.ndarray) -> int:
    """How many of the chosen indices differ by less than their joint 95% error."""
    a, b = (next(iter(run._arrays.values()))["columns"] for run in (first, second))
    error = np.hypot(a["standard_error"], b["standard_error"])
    return int((abs(a["first_order"] - b["first_order"]) < 1.96 * error)[chosen].sum())


def _subsets(part: Run, full: Run, gradient: Run) -> None:
    top = best_first(gradient.first_order())[:100]  # chosen by neither, which would favour noise
    corrected, exact = (run.summary["outputs"]["amplitude"]["std"] for run in (part, full))
    text = (
        f"With 500 of the 5,000 images, the corrected standard deviation is {corrected:.4f} "
        f"against {exact:.4f}. The gradient run's top 100 weights have indices that sum to "
        f"{part.first_order()[top].sum():.2f} against {full.first_order()[top].sum():.2f}, and "
        f"{_agreeing(part, full, top)} of them agree within their joint 95% error."
    )
    publish(PAGE, "subsets", text)


def _comparison(study: str, binned: Run, gradient: Run) -> None:
    paper = PAPER[study] + [""] * (len(HEADINGS) - len(PAPER[study]))
    rows = zip(HEADINGS, paper, _column(binned), _column(gradient), strict=True)
    names = [f"`{run.summary['name']}`" for run in (binned, gradient)]
    top = best_first(gradient.first_order())[:100]
    shared = len(set(top) & set(best_first(binned.first_order())[:100]))
    agreement = (
        f"Of the gradient run's top 100, {shared} are in the binned run's top 100, and "
        f"{_agreeing(gradient, binned, top)} have indices that agree within their joint 95% error."
    )
    publish(PAGE, study, f"{table(('', 'Paper', *names), rows)}\n\n{agreement}")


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
                + [f"{row[key]:z.0%}" for key in ("predicted_variance_fall", "variance_fall")]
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
    _subsets(*(load_run(folder / f"satellite{end}") for end in ("-subsets", "", "-gradient")))
