"""Atomic, versioned files."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from .errors import InputError

FORMAT_VERSION = 1
"""Of every file in a run folder. Raising it takes a migration in `load_tree`, and a test."""


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole and on the disk."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with draft.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Any earlier version is intact. "
            "Check the folder and the free space, and repeat the command."
        ) from None
    finally:
        if draft.exists():
            draft.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def _plain(value: Any) -> Any:
    """`value` with only what JSON has: NaN becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def to_json(value: Any, indent: int | None = 2) -> str:
    return json.dumps(_plain(value), indent=indent, ensure_ascii=False) + "\n"


def _put(group: h5py.Group, tree: dict[str, Any]) -> None:
    for name, value in tree.items():
        if isinstance(value, dict):
            _put(group.create_group(name, track_order=True), value)
        else:
            group[name] = value


def _get(node: Any) -> Any:
    if isinstance(node, h5py.Group):
        return {name: _get(child) for name, child in node.items()}
    value = node[()]
    return value.decode() if isinstance(value, bytes) else value


class _Patient:
    """A file whose write errors wait until HDF5 has closed it, since HDF5 cannot unwind them."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        def call(*args: Any) -> Any:
            try:
                return getattr(self._file, name)(*args)
            except OSError as error:
                self.error = self.error or error
                return 0

        getattr(self._file, name)
        return call


def save_tree(path: Path, tree: dict[str, Any]) -> None:
    """Write nested dictionaries of arrays, numbers and strings as HDF5."""
    with replacing(path) as file:
        patient = _Patient(file)
        with h5py.File(patient, "w") as root:
            root.attrs["format_version"] = FORMAT_VERSION
            _put(root, tree)
        if patient.error:
            raise patient.error


def load_tree(path: Path, *only: str) -> dict[str, Any]:
    """What `save_tree` wrote, or only the named entries."""
    try:
        with path.open("rb") as file, h5py.File(file, "r") as root:
            version = root.attrs["format_version"]
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, and this release reads up to "
                    f"{FORMAT_VERSION}. Upgrade analog-gsa."
                )
            return {name: _get(root[name]) for name in only or root}
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path} is damaged or was not written by analog-gsa ({error}). Restore it from a "
            "copy, or start again in a new folder."
        ) from None
