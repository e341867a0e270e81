"""What a designer decides on, with the command for whatever has not been measured."""

import shlex
from dataclasses import dataclass

from ..experiment.schema import IN_MEMORY
from ..programming.procedures.registry import WAYS
from ..results.verification import ALL_WEIGHTS, NO_WEIGHTS, Cost, Measurement
from .explanation import best_remedy, cause
from .findings import Findings


@dataclass(frozen=True)
class Option:
    """One way to run the network."""

    name: str
    mean: float
    std: float | None = None
    cost: Cost | None = None
    remark: str = ""


@dataclass(frozen=True)
class Decision:
    options: list[Option]
    cause: str | None
    next_steps: dict[str, str]
    """From what is still to be found out to the command for it."""


def decision_for(findings: Findings, output: str) -> Decision | None:
    """None for a table that `analyze` read, which has no chip to decide on."""
    results = findings.results
    if not results.layers:
        return None
    nominal, entry = results.nominal(output), results.summary.outputs.get(output)
    options = [] if nominal is None else [Option("Without programming errors", nominal)]
    curves = [row for row in findings.verified(output) if row.target is None]
    bounds = {row.ranking: row for row in curves if row.ranking in (NO_WEIGHTS, ALL_WEIGHTS)}
    # Where it is verified, all options are measured on the same realizations.
    if NO_WEIGHTS in bounds:
        options.append(_measured("With them", bounds[NO_WEIGHTS]))
    elif entry:
        options.append(Option("With them", entry.mean, entry.std))
    for row in curves:
        way = WAYS.get(row.ranking)
        if way and way.title and row.is_quoted:
            options.append(_measured(f"With {way.title(row.weights)}", row))
    if ALL_WEIGHTS in bounds:
        options.append(_measured("With every cell precise", bounds[ALL_WEIGHTS]))
    explanation = findings.explanation_for(output)
    if explanation and (remedy := best_remedy(explanation)):
        digital = f"{remedy.digital_weights:,} weights made digital"
        remark = digital if remedy.digital_weights else "no precise cell"
        options.append(Option(f"With {remedy.change}", remedy.mean, remedy.std, remark=remark))
    return Decision(
        options, cause(explanation) if explanation else None, _next_steps(findings, output, curves)
    )


def _measured(name: str, row: Measurement) -> Option:
    return Option(name, row.mean, row.std, row.cost)


def _next_steps(findings: Findings, output: str, curves: list[Measurement]) -> dict[str, str]:
    steps, plan = {}, findings.plan_for(output)
    if findings.results.has_indices and findings.explanation_for(output) is None:
        steps["The cause, and remedies that need no precise cell"] = "explain"
    if plan is None:
        steps["A plan, whose cells cancel the errors of the others"] = "plan"
    if not curves:
        steps["What each way of programming buys, and its cost"] = "verify"
    elif plan and not any(row.whole_plan for row in curves):
        steps["What the plan buys, and its cost"] = "verify"
    return {what: _command(findings, output, command) for what, command in steps.items()}


def _command(findings: Findings, output: str, name: str) -> str:
    summary = findings.results.summary
    is_first = output == findings.results.output_name(None)
    if IN_MEMORY in str([summary.settings[key] for key in ("network", "data", "metrics")]):
        return f"run.{name}({'' if is_first else f'output={output!r}'})"
    flags = [] if is_first else ["--output", output]
    return shlex.join(["analog-gsa", name, str(findings.folder.path), *flags])
