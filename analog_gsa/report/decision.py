"""What a designer decides on, with the command for whatever has not been measured."""

import shlex
from dataclasses import dataclass

from ..experiment.schema import IN_MEMORY
from ..programming.rankings import SOBOL
from ..results.verification import NO_WEIGHTS, Measurement
from .explanation import best_remedy, cause
from .findings import Findings
from .wording import percent


@dataclass(frozen=True)
class Option:
    """One way to run the network."""

    name: str
    mean: float
    std: float | None = None
    cost: str = ""


@dataclass(frozen=True)
class Decision:
    options: list[Option]
    cause: str | None
    next_steps: dict[str, str]
    """From what is still to be found out to the command for it."""


def decision_for(findings: Findings, output: str) -> Decision | None:
    """None for a table that `analyze` read, which has no chip to decide on."""
    entry = findings.results.summary.outputs[output]
    if entry.nominal is None:
        return None
    curves = [row for row in findings.verified(output) if row.target is None]
    # Where it is verified, all options are measured on the same realizations.
    baseline = next((row for row in curves if row.ranking == NO_WEIGHTS), entry)
    options = [
        Option("Without programming errors", entry.nominal),
        Option("With them", baseline.mean, baseline.std),
    ]
    for row in curves:
        if row.ranking == SOBOL and row.screened_list:
            options.append(_measured(f"With the list of {row.weights:,} precise weights", row))
        if row.whole_plan:
            options.append(_measured(f"With the plan of {row.weights:,} cells", row))
    explanation = findings.explanation_for(output)
    if explanation and (remedy := best_remedy(explanation)):
        digital = f"{remedy.digital_weights:,} weights made digital"
        cost = digital if remedy.digital_weights else "another mapping, and no precise cell"
        options.append(Option(f"With {remedy.change}", remedy.mean, remedy.std, cost))
    return Decision(
        options, cause(explanation) if explanation else None, _next_steps(findings, output, curves)
    )


def _measured(name: str, row: Measurement) -> Option:
    if row.cost is None:
        return Option(name, row.mean, row.std)
    share = f": {percent(row.cost.share)} of verifying every cell" if row.cost.share else ""
    cost = f"{row.cost.writes:,.0f} more writes and {row.cost.reads:,.0f} reads{share}"
    return Option(name, row.mean, row.std, cost)


def _next_steps(findings: Findings, output: str, curves: list[Measurement]) -> dict[str, str]:
    steps, plan = {}, findings.plan_for(output)
    if findings.explanation_for(output) is None:
        steps["The cause, and remedies that need no precise cell"] = "explain"
    if plan is None:
        steps["A plan, whose cells cancel the errors of the others"] = "plan"
    if not curves:
        steps[f"What the list {'and the plan buy' if plan else 'buys'}, and the cost"] = "verify"
    elif plan and not any(row.whole_plan for row in curves):
        steps["What the plan buys, and its cost"] = "verify"
    return {what: _command(findings, output, command) for what, command in steps.items()}


def _command(findings: Findings, output: str, name: str) -> str:
    summary = findings.results.summary
    is_first = output == next(iter(summary.outputs))
    if IN_MEMORY in str([summary.settings[key] for key in ("network", "data", "metrics")]):
        return f"run.{name}({'' if is_first else f'output={output!r}'})"
    flags = [] if is_first else ["--output", output]
    return shlex.join(["analog-gsa", name, str(findings.folder.path), *flags])
