"""What the commands print."""

from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from . import wording
from .results import Run
from .verification import verdict


def show_table(headings: Sequence[str], rows: Iterable[Sequence[str]], text: int = 1) -> None:
    """The first `text` columns are aligned left, the rest right."""
    table = Table(box=box.SIMPLE_HEAD)
    for k, heading in enumerate(headings):
        table.add_column(heading, justify="left" if k < text else "right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    console = Console(markup=False, highlight=False, emoji=False)
    console.width = console.width if console.is_terminal else 160
    console.print(table)


def show_run(run: Run) -> None:
    print(wording.provenance(run))
    for note in run.summary.get("notes", ()):
        print(note)
    for name, entry in run.summary["outputs"].items():
        print(f"\n{wording.answer(run, name)}")
        if entry["layers"]:
            rows = [
                (
                    f"{layer['layer']} {layer['layer_name']}",
                    f"{layer['weights']:,}",
                    f"{layer['retained']:,}",
                    f"{layer['retained_sum']:.3f}",
                )
                for layer in entry["layers"]
            ]
            show_table(("Layer", "Weights", "Listed", "Sum of indices"), rows)
        elif entry["retained"]:
            listed = run._table(name, run._listed(name)[:10])
            columns = (listed[key] for key in ("input", "first_order", "ci_low", "ci_high"))
            inputs = [
                (label, f"{index:.4f}", f"{low:.4f} to {high:.4f}")
                for label, index, low, high in zip(*columns, strict=True)
            ]
            show_table(("Input", "Index", "95% interval"), inputs)
        passed = entry["screens"][entry["rule"]]["retained"]
        print(
            f"{passed:,} pass the screen ({wording.rule_name(entry, entry['rule'])}). Of the "
            f"{entry['retained']:,} listed, up to {entry['expected_false']:,.1f} are expected to "
            "be false."
        )
        if check := entry.get("check"):
            print(
                f"Self-check {'passed' if check['passed'] else 'failed'}: slope "
                f"{check['slope']:.2f}, R² {check['r_squared']:.2f} against "
                f"{check['index_sum']:.2f} from the indices."
            )
    for caution in wording.cautions(run):
        print(f"Warning: {caution}")
    print(f"Report: {run.folder / 'report.html'}")


def show_verification(run: Run, rows: list[dict[str, Any]]) -> None:
    unseen = ("Unseen mean", "Unseen std") if rows[0].get("held_out") else ()
    headings = ("Ranking", "Weights", "Mean", "Std", "5th pct", "Variance fall", "Predicted")
    cells = [
        (
            row["ranking"],
            f"{row['weights']:,}",
            *(f"{row[key]:.4g}" for key in ("mean", "std", "p5")),
            *(f"{row[key]:z.0%}" for key in ("variance_fall", "predicted_variance_fall")),
            *(f"{row['held_out'][key]:.4g}" for key in ("mean", "std") if unseen),
        )
        for row in rows
    ]
    show_table((*headings, *unseen), cells)
    print(*verdict(rows), f"Report: {run.folder / 'report.html'}", sep="\n")


def show_study(study: dict[str, Any]) -> None:
    rows = [
        (
            "" if layer["layer"] is None else str(layer["layer"]),
            layer["name"],
            layer["type"],
            "analog" if layer["analog"] else "digital",
            layer["note"],
            f"{layer['weights']:,}",
        )
        for layer in study["layers"]
    ]
    show_table(("Layer", "Name", "Type", "Runs", "Note", "Weights"), rows, text=5)
    for name, value in study["nominal"].items():
        print(f"{name} without programming errors: {value:.4g}")
    print(
        f"{study['name']} is valid: {study['weights']:,} analog weights, {study['images']:,} "
        f"images, {study['samples']:,} realizations from {wording.SIMULATORS[study['simulator']]}, "
        f"inference by {study['inference']}."
    )
