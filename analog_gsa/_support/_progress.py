"""A progress bar on a terminal, and plain lines elsewhere. Both go to standard error."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from ..errors import printable

_LINE_SECONDS = 15.0


def say(message: str, shown: bool) -> None:
    if shown:
        print(printable(message), file=sys.stderr, flush=True)


@contextmanager
def progress(
    label: str, start: int, total: int, shown: bool, unit: int = 1
) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the count reached. Counts are shown in units of `unit`."""
    began = last_line = time.monotonic()

    def status(done: int) -> str:
        rate = (done - start) / max(time.monotonic() - began, 1e-9)
        left = timedelta(seconds=round((total - done) / rate)) if rate else "?"
        whole, part = divmod(done, unit)
        layers = f", and {part / unit:.0%} of the next one's layers" if part else ""
        return f"{whole:,}/{total // unit:,}{layers}  {rate / unit:,.1f}/s  {left} left"

    def line(done: int) -> None:
        nonlocal last_line
        if done >= total or time.monotonic() - last_line >= _LINE_SECONDS:
            last_line = time.monotonic()
            say(f"{label} {status(done)}", shown)

    if not (shown and sys.stderr.isatty()):
        yield line
        return
    columns = (TextColumn(label, markup=False), BarColumn(), TextColumn("{task.description}"))
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=2) as bar:
        task = bar.add_task(status(start), total=total, completed=start)
        yield lambda done: bar.update(task, completed=done, description=status(done))


@contextmanager
def counting(
    label: str, total: int, shown: bool, sections: int = 1
) -> Iterator[Callable[[int], None]]:
    """Show progress. Any thread may call the yielded function with how many more are done.

    With `sections`, it hears of so many steps for each one that is counted.
    """
    done, lock = 0, threading.Lock()
    with progress(label, 0, total * sections, shown, sections) as show:

        def advance(more: int) -> None:
            nonlocal done
            with lock:
                done += more
                show(done)

        yield advance
