"""The sentences that the page, the notebook and the terminal share."""

import math

from ..programming.procedures.registry import noun_of
from ..results.plan import PlanSummary
from ..results.summary import CheckFigures, DigitalShare, OutputSummary, Summary
from ..results.verification import Cost, TargetOutcome
from .findings import Findings

SIMULATORS = {"crosssim": "CrossSim", "builtin": "the built-in simulator"}
STATISTICS = {"mean": "mean", "std": "standard deviation", "p5": "5th percentile"}
_TIME_UNITS = ((1.0, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"))
NO_INTERACTIONS = (
    "A sum of first-order indices leaves out the interactions of its inputs, so the group may "
    "matter more than its sum."
)


def percent(share: float | None) -> str:
    """Write a share in percent, with two significant digits below 10%."""
    if share is None:
        return "–"
    return f"{share:.0%}" if share >= 0.0995 or share == 0 else f"{100 * share:.2g}%"


def capitalized(text: str) -> str:
    return text[:1].upper() + text[1:]


def duration(seconds: float | None) -> str:
    if not seconds:
        return "–" if seconds is None else "0"
    size, unit = next((pair for pair in _TIME_UNITS if seconds >= pair[0]), _TIME_UNITS[-1])
    return f"{float(f'{seconds / size:.3g}'):,g} {unit}"


def price(cost: Cost) -> str:
    """What is spent beyond writing each device once."""
    counts = {"more writes": cost.writes, "reads": cost.reads, "products": cost.products}
    spent = ", ".join(f"{count:,.0f} {what}" for what, count in counts.items() if count)
    time = f", or {duration(cost.seconds)}" if cost.seconds else ""
    share = f": {percent(cost.share)} of verifying every cell" if cost.share else ""
    return f"{spent}{time}{share}" if spent else "nothing beyond one write of each device"


def goal_of(target: TargetOutcome) -> str:
    return f"a {STATISTICS[target.statistic]} of {target.value:g}"


def rule_name(entry: OutputSummary, rule: str) -> str:
    level = entry.screens[rule].level
    return f"{level:g} sigma" if rule == "sigmas" else f"false-discovery rate {level * 100:g}%"


def check_outcome(check: CheckFigures) -> str:
    if check.weak:
        return "explains next to nothing"
    return "passed" if check.passed else "failed"


def answer(summary: Summary, output: str) -> str:
    if output not in summary.outputs:
        return f"A programming plan for the {summary.inputs:,} weights of {summary.name}."
    entry = summary.outputs[output]
    things = "weights" if entry.layers else "inputs"
    count, total, false = entry.retained, entry.retained_sum, entry.expected_false
    if not count:
        return (
            f"None of the {summary.inputs:,} {things} has an effect on {output} that passes the "
            f"screen after {summary.samples:,} samples."
        )
    text = f"{count:,} of the {summary.inputs:,} {things}"
    interval = entry.retained_sum_interval
    if total > 1 or false > count / 4:  # the sum is too noisy to be called a share
        text += (
            f" stand{'s' * (count == 1)} out in {output}, with indices that sum to {total:.2f}"
            + (f", 95% interval {interval[0]:.2f} to {interval[1]:.2f}" if interval else "")
            + (f" (up to {math.ceil(false):,} by chance)" if false > 0.5 else "")
        )
    else:
        text += f" explain{'s' * (count == 1)} {total:.0%} of the variance of {output}"
        if interval:
            text += f" (95% interval {interval[0]:.0%} to {min(interval[1], 1):.0%})"
    if len(entry.layers) > 1:
        top = max(entry.layers, key=lambda layer: layer.retained_sum)
        text += f"; layer {top.layer} ({top.layer_name}) matters most"
    return f"{text}."


def provenance(summary: Summary) -> str:
    if summary.simulator is None:
        files = len(summary.settings["files"])
        return f"{summary.samples:,} rows from {files:,} file{'s' * (files > 1)}."
    if not summary.outputs:
        return f"It was made without a study, for devices from {SIMULATORS[summary.simulator]}."
    subset = summary.settings["data"].get("subset")
    examples = f"{f'{subset:,} of ' if subset else ''}{summary.images:,} examples each"
    return (
        f"{summary.samples:,} realizations from {SIMULATORS[summary.simulator]}, "
        f"on {examples}; {summary.method} estimator."
    )


def digital_share(digital: DigitalShare, analog: int) -> str:
    if not digital.weights:
        return f"All {analog:,} weights are analog; 0% stay digital."
    return (
        f"{digital.weights:,} of the {digital.weights + analog:,} weights "
        f"({percent(digital.share)}) stay digital."
    )


def notes(summary: Summary) -> list[str]:
    digital = [digital_share(summary.digital, summary.inputs)] if summary.digital else []
    return digital + (summary.notes or [])


def cautions(findings: Findings) -> list[str]:
    """Everything that the reader should know before trusting the numbers."""
    summary = findings.results.summary
    found = list(summary.warnings or ())
    if not summary.complete:
        found.append(
            f"This run is unfinished: {summary.samples:,} of "
            f"{summary.settings['samples']:,} realizations."
        )
    if any(row.run_samples != summary.samples for row in findings.verification):
        found.append("The run has grown since it was verified. Verify it again.")
    found += [line for entry in summary.outputs.values() for line in entry.warnings]
    for row in findings.verification:
        if row.is_quoted:
            found += [f"Verifying {noun_of(row.ranking)}, {line}" for line in row.warnings or ()]
    return found + (findings.plan.warnings if findings.plan else [])


def _plan_steps(plan: PlanSummary) -> str:
    if plan.rounds:
        precise = f"{plan.cells:,} cells are precise" if plan.cells else "No cell is precise"
        return (
            f"writes every cell once, in {plan.rounds} round{'s' * (plan.rounds > 1)}, and reads "
            f"the errors through {plan.products:,} products. {precise}."
        )
    rows = f" in {plan.rows:,} whole rows" if plan.rows is not None else ""
    return (
        f"writes {plan.cells:,} cells{rows} last, after reading the {plan.cells_read:,} other "
        f"cells of their {plan.columns_read:,} columns."
    )


def plan_lines(plan: PlanSummary) -> list[str]:
    held = f"{plan.prediction_images:,} of them held back" if plan.prediction_images else "those"
    lines = [
        f"The plan for {plan.output} {_plan_steps(plan)}",
        f"It is fitted on {plan.calibration_images:,} examples {plan.calibration}. On {held}, it "
        f"predicts that the errors raise the loss by {plan.loss_with:.3g}, instead of "
        f"{plan.loss_without:.3g}.",
    ]
    if target := plan.target:
        goal = goal_of(target)
        lines.append(
            f"It is the shortest that reaches {goal}."
            if target.reached
            else f"No plan of up to {plan.longest:,} cells reaches {goal}; this is the longest."
        )
    return lines
