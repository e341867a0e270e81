"""What the commands print."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table

from ..errors import printable
from ..results.description import Description
from ..results.folder import PAGE, PLAN_CELLS, PLAN_READS, PLAN_ROUNDS
from ..results.results import Results
from ..results.tables import index_table
from ..results.verification import Measurement
from . import wording
from .decision import decision_for
from .explanation import explanation_lines
from .findings import Findings
from .verification import verdict


def show(*lines: str) -> None:
    """Lines may hold users' names for things, which must not reach the terminal as commands."""
    print(printable("\n".join(lines)))


def show_table(headings: Sequence[str], rows: Iterable[Sequence[str]], text: int = 1) -> None:
    """The first `text` columns are aligned left, the rest right."""
    table = Table(box=box.SIMPLE_HEAD)
    for k, heading in enumerate(headings):
        table.add_column(heading, justify="left" if k < text else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    console = Console(markup=False, highlight=False, emoji=False)
    console.width = console.width if console.is_terminal else 160
    console.print(table)


def _show_output(results: Results, name: str) -> None:
    entry = results.summary.outputs[name]
    show(f"\n{wording.answer(results.summary, name)}")
    if entry.layers:
        layers = [
            (
                f"{layer.layer} {layer.layer_name}",
                f"{layer.weights:,}",
                f"{layer.retained:,}",
                f"{layer.retained_sum:.3f}",
            )
            for layer in entry.layers
        ]
        show_table(("Layer", "Weights", "Listed", "Sum of indices"), layers)
    elif entry.retained:
        listed = index_table(results, name, results.arrays(name).listed()[:10])
        columns = (listed[key] for key in ("input", "first_order", "ci_low", "ci_high"))
        inputs = [
            (label, f"{index:.4f}", f"{low:.4f} to {high:.4f}")
            for label, index, low, high in zip(*columns, strict=True)
        ]
        show_table(("Input", "Index", "95% interval"), inputs)
    if entry.groups:
        groups = [
            (group.name, f"{group.inputs:,}", f"{group.first_order_sum:.4f}", f"{group.retained:,}")
            for group in entry.groups
        ]
        show_table(("Group", "Inputs", "Sum of indices", "Listed"), groups)
        show(wording.NO_INTERACTIONS)
    show(
        f"{entry.screens[entry.rule].retained:,} pass the screen "
        f"({wording.rule_name(entry, entry.rule)}). Of the {entry.retained:,} listed, up to "
        f"{entry.expected_false:,.1f} are expected to be false."
    )
    if check := entry.check:
        show(
            f"Self-check {wording.check_outcome(check)}: slope {check.slope:.2f}, R² "
            f"{check.r_squared:.2f} against {check.index_sum:.2f} from the indices."
        )


def show_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        show(f"Warning: {warning}")


def show_run(findings: Findings) -> None:
    summary = findings.results.summary
    show(wording.provenance(summary), *wording.notes(summary))
    for name in summary.outputs:
        _show_output(findings.results, name)
    if findings.plan and not summary.outputs:
        show(*wording.plan_lines(findings.plan))
    show_warnings(wording.cautions(findings))
    show(f"Report: {findings.folder.path / PAGE}")
    if decision := decision_for(findings, findings.reported_outputs[0]):
        for what, command in decision.next_steps.items():
            show(f"{what}: {command}")


def show_verification(findings: Findings, rows: Sequence[Measurement]) -> None:
    def share(value: float | None) -> str:
        return "" if value is None else f"{value:z.0%}"

    headings = [
        "Ranking",
        "Weights",
        "Mean",
        "Std",
        "5th pct",
        "Variance fall",
        "Predicted",
        "Cost",
    ]
    if any(row.held_out for row in rows):
        headings += ["Unseen mean", "Unseen std"]
    lines = []
    for row in rows:
        unseen = (row.held_out.mean, row.held_out.std) if row.held_out else ()
        lines.append(
            (
                row.ranking,
                f"{row.weights:,}",
                *(f"{value:.4g}" for value in (row.mean, row.std, row.p5)),
                share(row.variance_fall),
                share(row.predicted_variance_fall),
                wording.percent(row.cost.share if row.cost else None),
                *(f"{value:.4g}" for value in unseen),
            )
        )
    show_table(headings, lines)
    show("Cost is the time for writes, reads and products, as a share of verifying every cell.")
    show_warnings(
        f"{row.ranking}: {line}" for row in rows if row.is_quoted for line in row.warnings or ()
    )
    show(*verdict(rows), f"Report: {findings.folder.path / PAGE}")


def show_plan(findings: Findings) -> None:
    plan, folder = findings.plan, findings.folder.path
    assert plan
    show(*wording.plan_lines(plan))
    show_warnings(plan.warnings)
    if plan.rounds:
        show(f"Each row's round: {folder / PLAN_ROUNDS}")
    else:
        show(f"Cells to write last: {folder / PLAN_CELLS}", f"Cells to read: {folder / PLAN_READS}")
    show(f"To measure it: analog-gsa verify {folder}")


def show_explanation(findings: Findings) -> None:
    explanation = findings.explanation
    assert explanation

    def ranged(value: float, interval: tuple[float, float]) -> str:
        return f"{value:z.3f} ({interval[0]:z.3f} to {interval[1]:z.3f})"

    layers = [
        (
            f"{layer.layer} {layer.layer_name}",
            ranged(layer.closed, layer.closed_interval),
            ranged(layer.total, layer.total_interval),
            f"{layer.mean_without_its_errors:.4g}",
            f"{layer.peak_over_rms:.1f}",
        )
        for layer in explanation.layers
    ]
    show_table(("Layer", "Closed", "Total", "Mean without its errors", "Peak / rms"), layers)
    remedies = [
        (remedy.change, f"{remedy.nominal:.4g}", f"{remedy.mean:.4g}", f"{remedy.std:.3g}")
        for remedy in explanation.remedies
    ]
    show_table(("Remedy", "Without errors", "Mean", "Std"), remedies)
    show(*explanation_lines(explanation), f"Report: {findings.folder.path / PAGE}")


def show_study(study: Description) -> None:
    rows = []
    for layer in study.layers:
        errorless = layer.analog and layer.name in study.errorless_layers
        notes = filter(None, [layer.note, "no programming error" if errorless else ""])
        rows.append(
            (
                "" if layer.number is None else str(layer.number),
                layer.name,
                layer.kind,
                "analog" if layer.analog else "digital",
                "; ".join(notes),
                f"{layer.weights:,}",
            )
        )
    show_table(("Layer", "Name", "Type", "Runs", "Note", "Weights"), rows, text=5)
    show(wording.digital_share(study.digital, study.weights))
    for name, value in study.nominal.items():
        show(f"{name} without programming errors: {value:.4g}")
    for note in study.notes:
        show(note)
    show_warnings(study.warnings)
    show(
        f"{study.name} is valid: {study.weights:,} analog weights, {study.images:,} images, "
        f"{study.samples:,} realizations from {wording.SIMULATORS[study.simulator]}, "
        f"inference by {study.inference}."
    )
