"""The run folder: claiming it, and opening it."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._store import load_tree
from ..errors import InputError
from ..report.results import RESULTS, Run

STATE = "state.h5"
_LOCK = ".lock"


@contextmanager
def claimed(folder: Path, *, resume: bool) -> Iterator[None]:
    """Hold the folder for this process. It must be new or empty, or with `resume` hold a run.

    The operating system drops the lock when its holder dies, however that happens.
    """
    import filelock

    try:
        folder.mkdir(parents=True, exist_ok=True)
        taken = [path.name for path in folder.iterdir() if not path.name.startswith(".")]
        if taken and not (resume and STATE in taken):
            raise InputError(
                f"{folder} already holds other files, such as {taken[0]}. "
                "Give a new or empty folder with --out."
            )
        lock = filelock.FileLock(folder / _LOCK)
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"Another process is working in {folder}. Wait for it, or use another folder."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot use {folder}: {error.strerror}. Give another --out.") from None
    try:
        for draft in folder.glob(f".{STATE}.*.part"):  # left by a process that was killed
            draft.unlink()
        yield
    finally:
        lock.release()


def run_folder(folder: str | os.PathLike, *, simulated: bool = False) -> Path:
    """`folder`, having checked that it holds a run; with `simulated`, not one from `analyze`."""
    path = Path(folder).expanduser()
    if not (path / STATE).is_file():
        if not (path / RESULTS).is_file():
            raise InputError(f"{path} is not a run folder: it has no {STATE}. Give a run's --out.")
        if simulated:
            raise InputError(f"{path} has no {STATE}. This needs a folder from `analog-gsa run`.")
    return path


def load_run(folder: str | os.PathLike) -> Run:
    """Open a run folder, finished or not. Nothing in it changes."""
    path = run_folder(folder)
    if (path / RESULTS).is_file():
        run = Run._load(path)
        if not (path / STATE).is_file():
            return run
        state = load_tree(path / STATE, "samples", "facts")
        saved = (state["samples"], json.loads(state["facts"])["seconds"])
        if saved == (run.summary["samples"], run.summary["seconds"]):  # the same checkpoint
            return run
    from .checkpoint import Checkpoint
    from .conclude import conclude

    return conclude(Checkpoint.load(path), path)


def write_report(folder: str | os.PathLike) -> Run:
    """Write a run folder's summary, tables and page afresh."""
    from ..report.files import write_all

    run = load_run(folder)
    write_all(run)
    return run
