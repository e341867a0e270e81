"""What a designer decides on, with the command for whatever has not been measured."""

import math
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ..programming.procedures.registry import CALIBRATION, LAYER_GAIN, PLAN, PROCEDURES, SOBOL
from ..results.folder import PLAN_READS
from ..results.verification import ALL_WEIGHTS, NO_WEIGHTS, RECALIBRATED, Cost, Measurement
from .explanation import best_remedy, cause, remedy_cost
from .findings import Findings
from .wording import price


@dataclass(frozen=True)
class Option:
    """One line of the table that compares procedures with the digital network."""

    name: str
    mean: float
    std: float | None = None
    cost: Cost | None = None
    remark: str = ""


@dataclass(frozen=True)
class Decision:
    options: list[Option]
    """All options are measured on the same chips."""
    basis: str
    """Which chips those are."""
    best: Measurement | None
    """The best of the verified procedures, whatever it costs."""
    remedy: Option | None
    """The best remedy that `explain` found, on chips of its own."""
    cause: str | None
    next_steps: dict[str, str]
    """The command for each thing that is still to be found out, the most usual first."""


def decision_for(findings: Findings, output: str) -> Decision | None:
    """Collect the options for an output. A table that `analyze` read has none, and gets None."""
    results = findings.results
    if not results.layers:
        return None
    nominal, entry = results.nominal(output), results.summary.outputs.get(output)
    references = {"Digital network": results.digital(output), "Without programming errors": nominal}
    options = [Option(name, value) for name, value in references.items() if value is not None]
    curves = [row for row in findings.verified(output) if row.is_on_budget_curve]
    bounds = {row.ranking: row for row in curves if row.ranking in (NO_WEIGHTS, ALL_WEIGHTS)}
    procedures, basis = quoted_procedures(curves), ""
    if NO_WEIGHTS in bounds:
        every = [row for row in curves if row.way == ALL_WEIGHTS]
        rows = recalibrated_first([bounds[NO_WEIGHTS], *procedures, *every])
        options += [Option(f"With {title_of(r) or _bound(r)}", r.mean, r.std, r.cost) for r in rows]
        basis = " ".join([fresh_chips(findings, rows[0].samples), *drift_lines(rows)])
    elif entry:
        options.append(Option("With them", entry.mean, entry.std))
        basis = f"Over the study's {results.summary.samples:,} simulated chips."
    best = None
    if procedures and len(bounds) == 2:
        best = best_procedure(findings, procedures, bounds[NO_WEIGHTS], bounds[ALL_WEIGHTS])
    explanation = findings.explanation_for(output)
    return Decision(
        options=options,
        basis=basis,
        best=best,
        remedy=_remedy(findings, output),
        cause=cause(explanation) if explanation else None,
        next_steps=_next_steps(findings, output, curves),
    )


def best_procedure(
    findings: Findings, procedures: list[Measurement], none: Measurement, every: Measurement | None
) -> Measurement:
    """Choose the best procedure: by the mean if errors move it, and otherwise by the spread.

    The best mean lies farthest from `none` toward the chips without errors. It may pass them, as
    corrections also undo rounding and clipping.
    """
    results, (low, high) = findings.results, none.mean_interval
    nominal = results.nominal(none.output)

    def is_apart(mean: float) -> bool:
        return not low <= mean <= high and abs(mean - none.mean) >= none.std / 2

    def bias(mean: float) -> float:
        """How far a mean lies outside those of the digital network and the error-free chip."""
        sound = [value for value in (nominal, results.digital(none.output)) if value is not None]
        return max(min(sound) - mean, mean - max(sound), 0)

    def farthest_toward(mean: float) -> Measurement:
        return max(procedures, key=lambda row: row.mean if mean > high else -row.mean)

    if every and is_apart(every.mean):
        return farthest_toward(every.mean)
    if nominal is None:
        return min(procedures, key=lambda row: row.std)
    if not is_apart(nominal):
        return min(procedures, key=lambda row: math.hypot(bias(row.mean), row.std))
    # The errors are ones that no precision removes, such as drift or stuck devices.
    if results.experiment.metrics[results.output_number(none.output)].has_better_direction:
        return farthest_toward(nominal)
    return min(procedures, key=lambda row: math.hypot(row.mean - nominal, row.std))


def recalibrated_first(rows: Iterable[Measurement]) -> list[Measurement]:
    """A chip that drifts is run with fresh corrections, so those rows lead."""
    return sorted(rows, key=lambda row: not row.calibrated_again)


def quoted_procedures(curves: Sequence[Measurement]) -> list[Measurement]:
    """Return the procedures that have a title, at their own lengths.

    Calibrated again, a list is the same with or without a first calibration, and comes once.
    """
    procedures: dict[object, Measurement] = {}
    for row in curves:
        if title_of(row) and (row.is_quoted or row.ranking == RECALIBRATED + NO_WEIGHTS):
            procedures.setdefault((row.weights, row.mean) if row.again_cost else row.ranking, row)
    return recalibrated_first(procedures.values())


def title_of(row: Measurement) -> str | None:
    """Name a procedure, as in "the list of 57 precise weights".

    A ranking that is only there for comparison has no title.
    """
    procedure = PROCEDURES.get(CALIBRATION if row.ranking == RECALIBRATED + NO_WEIGHTS else row.way)
    return (
        procedure.title(row.weights) + when_calibrated(row)
        if procedure and procedure.title
        else None
    )


def _bound(row: Measurement) -> str:
    unaided = "them" if row.calibrated_again is None else "no remedy"
    return (unaided if row.way == NO_WEIGHTS else "every cell precise") + when_calibrated(row)


def when_calibrated(row: Measurement) -> str:
    """Return the words that follow a procedure's name on a drifting device."""
    if row.calibrated_again is None:
        return ""
    if not row.calibrated_again:
        return ", as programmed"
    return ", set at that age" if row.way == LAYER_GAIN else ", calibrated at that age"


def drift_lines(rows: Sequence[Measurement]) -> list[str]:
    """Say which rows are which on a drifting device, and what calibrating again costs."""
    kinds, lines = {row.calibrated_again for row in rows}, []
    if True in kinds:
        lines.append(
            "The devices drift. 'At that age' means that the digital corrections are measured "
            "when the network runs, with no cell written."
        )
    if False in kinds:
        lines.append("'As programmed' means that any corrections date from before the drift.")
    costs = {row.way == PLAN: row.again_cost for row in rows if row.again_cost}
    for is_plan, cost in sorted(costs.items()):
        chip = "the plan's chip" if is_plan else "a chip"
        lines.append(f"Calibrating {chip} again takes {price(cost)}.")
    return lines


def fresh_chips(findings: Findings, count: int) -> str:
    """Say why a mean with errors is not quite the one that another command gave."""
    text = f"These figures are from the same {count:,} fresh simulated chips"
    if not findings.results.has_indices:
        return f"{text}."
    return f"{text}. The study had other chips, so its mean differs by chance."


def _remedy(findings: Findings, output: str) -> Option | None:
    explanation = findings.explanation_for(output)
    if not explanation or not (remedy := best_remedy(explanation)):
        return None
    remark = f"needs {remedy_cost(remedy)}; on {explanation.remedy_samples:,} chips of its own"
    return Option(f"With {remedy.change}", remedy.mean, remedy.std, remark=remark)


def _next_steps(findings: Findings, output: str, curves: list[Measurement]) -> dict[str, str]:
    steps, plan = {}, findings.plan_for(output)
    if plan and not any(row.whole_plan for row in curves):
        steps["Measure what the plan buys, and its cost"] = command(findings, output, "verify")
    elif not curves:
        steps["Measure what the list buys, and its cost"] = command(findings, output, "verify")
    if plan is None:
        steps["Plan writes that cancel one another's errors"] = command(
            findings, output, "plan", rounds=3
        )
    if findings.results.has_indices and findings.explanation_for(output) is None:
        steps["Find the cause, and remedies that need no precise cell"] = command(
            findings, output, "explain"
        )
    return steps


def whole_columns(findings: Findings, output: str) -> str:
    """The command that exports a large network's leading columns."""
    return command(findings, output, "export", by="column", fraction=0.01)


def use_of(findings: Findings, row: Measurement) -> tuple[str, str]:
    """Return the next step from a verified procedure toward a chip, and its command."""
    plan, path = findings.plan_for(row.output), str(findings.folder.path)
    if row.way == PLAN and plan and plan.rounds:
        if row.weights != plan.cells:
            again = command(findings, row.output, "plan", rounds=plan.rounds, cells=row.weights)
            return "Make the plan of that length", again
        return "Program a chip", f"analog_gsa.load_run({path!r}).stored_plan().program(chip)"
    if row.way == PLAN and row.is_quoted:
        reads = shlex.join(["analog-gsa", "retarget", path, "READS.csv", "-o", "targets.csv"])
        return f"Read the cells of {PLAN_READS} from a chip, and get the plan's targets", reads
    if not row.weights:
        return "Try a plan instead", command(findings, row.output, "plan", rounds=3)
    options: dict[str, str | float] = {} if row.way == SOBOL else {"ranking": row.way}
    options |= {} if row.is_quoted else {"top": row.weights}
    return "Export its precise cells", command(findings, row.output, "export", **options)


def command(findings: Findings, output: str, name: str, **options: str | float) -> str:
    if output != findings.results.output_name(None):
        options["output"] = output
    return findings.results.command(name, str(findings.folder.path), options)
