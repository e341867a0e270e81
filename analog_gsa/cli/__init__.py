"""The command line. Each command imports what it needs, so that `--help` is instant."""

import atexit
import gc
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from .._support._imports import own_the_process
from .._version import __version__
from ..api.arguments import on_command_line
from ..errors import InputError, printable
from . import chips, laboratory, studies

app = typer.Typer(
    help="Find the few weights of an analog neural network that deserve precise programming.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_COMMANDS: dict[str, Callable[..., None]] = {
    "run": studies.run,
    "explain": chips.explain,
    "plan": chips.plan,
    "verify": chips.verify,
    "evaluate": chips.evaluate,
    "program": laboratory.program,
    "export": studies.export,
    "retarget": chips.retarget,
    "report": studies.report,
    "reanalyze": studies.reanalyze,
    "analyze": studies.analyze,
    "list": studies.list_bundled,
    "init": studies.init,
    "check": studies.check,
}
for _name, _command in _COMMANDS.items():
    app.command(_name)(_command)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"analog-gsa {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, Option("--version", callback=_version, help="Print it.")] = False,
) -> None:
    pass


def _spread_lists(words: list[str]) -> list[str]:
    """`analyze --output a b` means `--output a --output b`."""
    spread, flag = [], None
    for before, word in zip(["", *words], words, strict=False):
        if word.startswith("-"):
            flag = word if word in ("--output", "--ignore") else None
        elif flag and before != flag and not Path(word).is_file():
            spread.append(flag)
        spread.append(word)
    return spread


def main() -> None:
    own_the_process()
    atexit.register(gc.freeze)  # else Python takes seconds to collect a framework on its way out
    words = sys.argv[1:]
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    try:
        with on_command_line():
            app(_spread_lists(words) if words[:1] == ["analyze"] else words, prog_name="analog-gsa")
    except (InputError, OSError, MemoryError) as error:
        print(printable(f"Error: {str(error) or 'out of memory'}"), file=sys.stderr)
        sys.exit(2)
