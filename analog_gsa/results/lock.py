"""One process at a time works in a run folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError
from .folder import STATE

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
