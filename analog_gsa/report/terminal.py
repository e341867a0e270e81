"""What the commands print. Each ends with its answer, its cost and the next step."""

import math
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table

from ..errors import printable
from ..programming.procedures.registry import noun_of
from ..results.description import Description
from ..results.folder import PAGE, PLAN_CELLS, PLAN_READS, PLAN_ROUNDS, PRIORITY
from ..results.results import Results
from ..results.tables import index_table
from ..results.verification import Measurement
from . import wording
from .ageing import age_table, best_over_time
from .decision import (
    decision_for,
    drift_lines,
    fresh_chips,
    recalibrated_first,
    title_of,
    use_of,
    when_calibrated,
    whole_columns,
)
from .explanation import best_remedy, cause, remarks, remedy, remedy_cost
from .findings import Findings
from .verification import verdict
from .where import where_lines, where_listings

_MOST_LAYERS, _MOST_OF_EACH_PART, _MOST_AGE_WARNINGS = 5, 3, 3
"""The page has the rest."""

_COST = (
    "Cost is the time for further writes, reads and products, as a share of verifying every cell."
)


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


def _show_leaders(results: Results, name: str) -> None:
    """Print the parts of the network, or the inputs, that matter most to an output."""
    entry = results.summary.outputs[name]
    if entry.grain:
        for listing in where_listings(entry.grain, _MOST_OF_EACH_PART):
            show_table(listing.headings, listing.rows)
    elif entry.layers:
        leading = sorted(entry.layers, key=lambda layer: -layer.retained_sum)[:_MOST_LAYERS]
        layers = [
            (
                f"{layer.layer} {layer.layer_name}",
                f"{layer.weights:,}",
                f"{layer.retained:,}",
                f"{layer.retained_sum:.3f}",
            )
            for layer in leading
        ]
        first = "Layer" if len(leading) == len(entry.layers) else "Leading layers"
        show_table((first, "Weights", "Listed", "Sum of indices"), layers)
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


def _show_answer(results: Results, name: str) -> None:
    summary = results.summary
    entry = summary.outputs[name]
    show(*where_lines(summary, name), wording.answer(summary, name))
    if entry.nominal is not None:
        digital = results.digital(name)
        first = "" if digital is None else f"{digital:.4g} in the digital network, "
        show(
            f"{name} is {first}{entry.nominal:.4g} without programming errors, and "
            f"{entry.mean:.4g} with them (standard deviation {entry.std:#.2g} over "
            f"{summary.samples:,} simulated chips)."
        )
    if not entry.retained:
        return
    rule = wording.rule_name(entry, entry.rule)
    if entry.expected_false > 0.5:
        false = f"up to {math.ceil(entry.expected_false):,} of them may be there by chance ({rule})"
    else:
        false = f"fewer than one is expected to be there by chance ({rule})"
    checked = f" The self-check {wording.check_outcome(entry.check)}." if entry.check else ""
    if entry.layers:
        share = wording.percent(entry.retained / summary.inputs)
        show(f"Cost: the list makes {share} of the cells precise; {false}.{checked}")
    else:
        show(f"The list has {entry.retained:,} inputs; {false}.")


def _show_references(findings: Findings, output: str) -> None:
    """Print the digital and the error-free figure, which show what the mapping alone loses."""
    digital, nominal = findings.results.digital(output), findings.results.nominal(output)
    if digital is not None and nominal is not None:
        show(
            f"{output} is {digital:.4g} in the digital network, and {nominal:.4g} on a chip "
            "without programming errors."
        )


def show_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        show(f"Warning: {warning}")


def _open_steps(findings: Findings, output: str) -> list[tuple[str, str]]:
    decision = decision_for(findings, output)
    return list(decision.next_steps.items()) if decision else []


def _show_steps(steps: Sequence[tuple[str, str]]) -> None:
    """Print the first two steps, each of which is a purpose and its command."""
    purposes = {typed: what for what, typed in steps}
    for opening, (typed, what) in zip(("Next", "Or"), purposes.items(), strict=False):
        show(f"{opening}, {what[0].lower()}{what[1:]}: {typed}")


def show_run(findings: Findings) -> None:
    results, first = findings.results, findings.reported_outputs[0]
    summary = results.summary
    show(wording.provenance(summary), *wording.notes(summary))
    for name in summary.outputs:
        if len(summary.outputs) > 1:
            show(f"\n{name}:")
        _show_leaders(results, name)
    show_warnings(wording.cautions(findings))
    for name in summary.outputs:
        _show_answer(results, name)
    if summary.outputs:
        show(f"List: {findings.folder.path / PRIORITY[results.table_format]}")
        if summary.outputs[first].grain:
            show(f"By whole columns: {whole_columns(findings, first)}")
    elif findings.plan:
        _show_references(findings, findings.plan.output)
        show(*wording.plan_lines(findings.plan))
    show(f"Report: {findings.folder.path / PAGE}")
    _show_steps(_open_steps(findings, first))


def show_verification(findings: Findings, rows: Sequence[Measurement]) -> None:
    """Print the outcome of `verify`, whose `rows` have just been measured."""
    searched = recalibrated_first(row for row in rows if row.target)
    warned = recalibrated_first(row for row in rows if row.is_quoted or row.target)
    lines = (f"{row.ranking}: {line}" for row in warned for line in row.warnings or ())
    show_warnings(dict.fromkeys(lines))
    if searched:
        _show_references(findings, rows[0].output)
    chosen = _show_search(searched) if searched else _show_options(findings, rows[0].output)
    show(f"Report: {findings.folder.path / PAGE}")
    if chosen:
        _show_steps([use_of(findings, chosen), *_open_steps(findings, chosen.output)])
    else:
        _show_steps(_open_steps(findings, rows[0].output))


def show_ages(findings: Findings, rows: Sequence[Measurement]) -> None:
    """Print the `rows` that have just been measured against time."""
    warned = (f"{row.ranking}: {line}" for row in rows for line in row.warnings or ())
    show_warnings(list(dict.fromkeys(warned))[:_MOST_AGE_WARNINGS])
    show_table(*age_table(rows))
    _show_references(findings, rows[0].output)
    show(*best_over_time(findings, rows), f"Report: {findings.folder.path / PAGE}")
    _show_steps(_open_steps(findings, rows[0].output))


def _show_options(findings: Findings, output: str) -> Measurement | None:
    """Print a short form of the page's opening table, and return the best procedure."""
    decision = decision_for(findings, output)
    assert decision
    lines = [
        (
            option.name,
            f"{option.mean:.4g}",
            "" if option.std is None else f"{option.std:.2g}",
            wording.percent(option.cost.share) if option.cost else "",
        )
        for option in decision.options
    ]
    show_table((output, "Mean", "Std", "Cost"), lines)
    show(_COST, decision.basis)
    if best := decision.best:
        tie = ", though it does not beat calibration alone" if best.beats_calibration == [] else ""
        show(f"Best is {title_of(best)}{tie}.")
        if best.cost:
            show(f"Cost: {wording.price(best.cost)}.")
    return best


def _show_search(rows: Sequence[Measurement]) -> Measurement | None:
    """Print each search's outcome, and return the cheapest procedure that reaches the target."""
    reached = [row for row in rows if row.target and row.target.reached]
    lines = [
        (
            wording.capitalized(noun_of(row.way)) + when_calibrated(row),
            "yes" if row in reached else "no",
            f"{row.weights:,}",
            f"{row.mean:.4g}",
            f"{row.std:.4g}",
            wording.percent(row.cost.share) if row.cost else "",
        )
        for row in rows
    ]
    show_table(("Procedure", "Reaches it", "Precise cells", "Mean", "Std", "Cost"), lines, text=2)
    cheapest = [row for row in reached if row.target and row.target.cheapest] or reached
    if at_age := [row for row in reached if row.calibrated_again]:
        cheapest = [min(at_age, key=lambda row: (row.cost and row.cost.seconds, row.weights))]
    show(_COST, *drift_lines(rows))
    if reached or len({row.way for row in rows}) == 1:
        show(*verdict(cheapest[:1] or rows))
    else:
        show("None of these procedures reaches the target.")
    return cheapest[0] if cheapest else None


def show_plan(findings: Findings) -> None:
    plan, folder = findings.plan, findings.folder.path
    assert plan
    show_warnings(plan.warnings)
    _show_references(findings, plan.output)
    show(*wording.plan_lines(plan))
    share = wording.percent(plan.cells / findings.results.summary.inputs)
    reading = f"{plan.products:,} products" if plan.rounds else f"{plan.cells_read:,} cells read"
    precise = f"{share} of the cells precise" if plan.cells else "no further write"
    show(f"Cost: {reading}, and {precise}.")
    if plan.rounds:
        show(f"Each row's round: {folder / PLAN_ROUNDS}")
    else:
        show(f"Cells to write last: {folder / PLAN_CELLS}", f"Cells to read: {folder / PLAN_READS}")
    _show_steps(_open_steps(findings, plan.output)[:1])


def show_explanation(findings: Findings) -> None:
    explanation = findings.explanation
    assert explanation
    remedies = [
        (
            tried.change,
            f"{tried.nominal:.4g}",
            f"{tried.mean:.4g}",
            f"{tried.std:.3g}",
            f"{explanation.chips_of(tried):,}",
        )
        for tried in explanation.remedies
    ]
    show_table(("Remedy", "Without errors", "Mean", "Std", "Chips"), remedies)
    _show_references(findings, explanation.output)
    show(fresh_chips(findings, explanation.remedy_samples), *remarks(explanation))
    show(cause(explanation), remedy(explanation))
    if best := best_remedy(explanation):
        show(f"Cost: {remedy_cost(best)}, and no further write.")
    show(f"Report: {findings.folder.path / PAGE}")
    steps = _open_steps(findings, explanation.output)
    if best and not steps:
        steps = [("Put the remedy into the experiment, and run it into a new folder", best.change)]
    _show_steps(steps)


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
        show(f"{name} of the digital network: {study.digital_metrics[name]:.4g}")
        show(f"{name} without programming errors: {value:.4g}")
    for note in study.notes:
        show(note)
    show_warnings(study.warnings)
    show(
        f"{study.name} is valid: {study.weights:,} analog weights, {study.images:,} examples, "
        f"{study.samples:,} realizations from {wording.SIMULATORS[study.simulator]}, "
        f"inference by {study.inference}."
    )
