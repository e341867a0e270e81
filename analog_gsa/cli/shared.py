"""Steps that several commands share."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from ..errors import Stopped

if TYPE_CHECKING:
    from ..report.findings import Findings


@contextmanager
def stoppable() -> Iterator[None]:
    """Work that saves itself on a signal ends with that signal's exit status."""
    try:
        yield
    except Stopped as stop:
        print(stop, file=sys.stderr)
        raise typer.Exit(128 + stop.signal) from None


def overrides_from(settings: list[str] | None) -> dict[str, object]:
    from ..experiment.reader import parse_overrides

    return parse_overrides(settings or ())


def findings_in(path: Path) -> "Findings":
    from ..report.findings import Findings
    from ..results.folder import RunFolder
    from ..study.current import results_of

    folder = RunFolder.open(path)
    return Findings.of(folder, results_of(folder))


def show_folder(path: Path) -> None:
    from ..report.terminal import show_run

    show_run(findings_in(path))
