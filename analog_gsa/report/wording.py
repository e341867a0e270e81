"""The sentences that the page and the terminal share."""

from typing import Any

from .results import Run

SIMULATORS = {"crosssim": "CrossSim", "builtin": "the built-in simulator"}


def rule_name(entry: dict[str, Any], rule: str) -> str:
    level = entry["screens"][rule]["level"]
    return f"{level:g} sigma" if rule == "sigmas" else f"false-discovery rate {level * 100:g}%"


def answer(run: Run, output: str) -> str:
    entry = run.summary["outputs"][output]
    things = "weights" if entry["layers"] else "inputs"
    count, total = entry["retained"], entry["retained_sum"]
    if not count:
        return (
            f"None of the {run._size:,} {things} has an effect on {output} that passes the screen "
            f"after {run.summary['samples']:,} samples."
        )
    false = entry["expected_false"]
    text = f"{count:,} of the {run._size:,} {things}"
    if total > 1 or false > count / 4:  # the sum is too noisy to be called a share
        text += (
            f" stand{'s' * (count == 1)} out in {output}, with indices that sum to {total:.2f}"
            + (f" (up to {false:,.0f} are there by chance)" if false >= 0.5 else "")
        )
    else:
        text += f" explain{'s' * (count == 1)} {total:.0%} of the variance of {output}"
    if len(entry["layers"]) > 1:
        top = max(entry["layers"], key=lambda layer: layer["retained_sum"])
        text += f"; layer {top['layer']} ({top['layer_name']}) matters most"
    return f"{text}."


def provenance(run: Run) -> str:
    summary = run.summary
    if summary["simulator"] is None:
        return f"{summary['samples']:,} rows from {len(summary['settings']['files'])} file(s)."
    subset = summary["settings"]["data"].get("subset")
    images = f"{f'{subset:,} of ' if subset else ''}{summary['images']:,} images each"
    return (
        f"{summary['samples']:,} realizations from {SIMULATORS[summary['simulator']]}, "
        f"on {images}; {summary['method']} estimator."
    )


def cautions(run: Run) -> list[str]:
    """Everything that the reader should know before trusting the numbers."""
    summary = run.summary
    found = list(summary.get("warnings", ()))
    if not summary["complete"]:
        found.append(
            f"This run is unfinished: {summary['samples']:,} of "
            f"{summary['settings']['samples']:,} realizations."
        )
    if any(row["run_samples"] != summary["samples"] for row in run.verification):
        found.append("The run has grown since it was verified. Verify it again.")
    return found + [line for entry in summary["outputs"].values() for line in entry["warnings"]]
