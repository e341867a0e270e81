"""Files that are replaced whole or not at all, alone or several together."""

import os
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from ..errors import InputError

_DRAFT = ".part"
_DECIDED = ".replacing"
"""A folder of whole files that are on their way into its parent."""
_REMOVE = ".remove"
"""The ending of an empty file there that stands for one to be removed."""


def _cannot_write(path: Path, error: OSError) -> InputError:
    if path.parent.name.endswith(_DRAFT):
        path = path.parent.parent / path.name
    return InputError(
        f"Cannot write {path}: {error.strerror or error}. Any earlier version is intact. "
        "Check the folder and the free space, and repeat the command."
    )


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole and on the disk."""
    draft = path.with_name(f".{path.name}.{os.getpid()}{_DRAFT}")
    try:
        with draft.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise _cannot_write(path, error) from None
    finally:
        if draft.exists():
            draft.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


@contextmanager
def replacing_together(folder: Path, outdated: Collection[str] = ()) -> Iterator[Path]:
    """A place to write files that then all go into `folder`, or none of which does.

    Those of the `outdated` names that were not written are removed in the same step. One renaming
    decides it. If the process is killed after that, `finish_replacing` does the rest.
    """
    drafts = folder / f".files.{os.getpid()}{_DRAFT}"
    try:
        drafts.mkdir()
        yield drafts
        for name in outdated:
            if not (drafts / name).exists():
                (drafts / f"{name}{_REMOVE}").touch()
        drafts.rename(folder / _DECIDED)
    except OSError as error:
        raise _cannot_write(folder, error) from None
    finally:
        shutil.rmtree(drafts, ignore_errors=True)
    finish_replacing(folder)


def finish_replacing(folder: Path) -> None:
    """Complete a `replacing_together` that has been decided. Several processes may try at once."""
    decided = folder / _DECIDED
    try:
        for file in sorted(decided.glob("*")):
            with suppress(FileNotFoundError):
                if file.suffix == _REMOVE:
                    (folder / file.stem).unlink(missing_ok=True)
                    file.unlink()
                else:
                    file.replace(folder / file.name)
        if decided.is_dir():
            with suppress(FileNotFoundError):
                decided.rmdir()
    except OSError as error:
        raise InputError(
            f"{folder} has new files waiting in {_DECIDED}, which cannot be moved into place: "
            f"{error.strerror or error}. Make the folder writable, and repeat the command."
        ) from None


def clear_drafts(folder: Path) -> None:
    """Remove what killed processes left half written. The caller must hold the folder."""
    for draft in folder.glob(f".*{_DRAFT}"):
        if draft.is_dir():
            shutil.rmtree(draft, ignore_errors=True)
        else:
            draft.unlink(missing_ok=True)
