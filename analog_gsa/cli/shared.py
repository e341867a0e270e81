"""Steps that several commands share."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, cast

import typer

from ..errors import InputError, Stopped, printable

if TYPE_CHECKING:
    from ..api.run import Run
    from ..api.shapes import VerifyKeys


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


@contextmanager
def showing_warnings() -> Iterator[None]:
    """Print what a Python caller would get as warnings, once the work has succeeded."""
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        yield
    for warning in caught or ():
        show(f"Warning: {warning.message}")


def chip_keys(
    settings: list[str] | None, **flags: object
) -> tuple["VerifyKeys", dict[str, object]]:
    """The keys of `verify`, from flags and from `--set`; and whatever else was set."""
    overrides, keys = overrides_from(settings), {}
    for key in [key for key in overrides if key.startswith("verify.")]:
        keys[key.removeprefix("verify.")] = overrides.pop(key)
    keys |= {name: value for name, value in flags.items() if value is not None}
    return cast("VerifyKeys", keys), overrides


def only_chip_keys(settings: list[str] | None, **flags: object) -> "VerifyKeys":
    """As `chip_keys`, for a command that can change nothing else."""
    keys, others = chip_keys(settings, **flags)
    for key in others:
        raise InputError(f"--set {key}: only the keys under 'verify' can change here.")
    return keys


def overrides_from(settings: list[str] | None) -> dict[str, object]:
    from ..experiment.reader import parse_overrides

    return parse_overrides(settings or ())


def show_ending(run: "Run") -> None:
    from ..api.run import findings_of
    from ..report.terminal import show_run

    show_run(findings_of(run))
