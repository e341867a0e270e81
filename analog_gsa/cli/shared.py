"""Steps that several commands share."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, cast

import typer

from ..errors import Stopped, printable

if TYPE_CHECKING:
    from ..api.shapes import VerifyKeys
    from ..report.findings import Findings


@contextmanager
def stoppable() -> Iterator[None]:
    """Work that saves itself on a signal ends with that signal's exit status."""
    try:
        yield
    except Stopped as stop:
        print(stop, file=sys.stderr)
        raise typer.Exit(128 + stop.signal) from None


def show(line: str) -> None:
    print(printable(line))


def chip_keys(
    settings: list[str] | None, **flags: object
) -> tuple["VerifyKeys", dict[str, object]]:
    """The keys of `verify`, from flags and from `--set`; and whatever else was set."""
    overrides, keys = overrides_from(settings), {}
    for key in [key for key in overrides if key.startswith("verify.")]:
        keys[key.removeprefix("verify.")] = overrides.pop(key)
    keys |= {name: value for name, value in flags.items() if value is not None}
    return cast("VerifyKeys", keys), overrides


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
