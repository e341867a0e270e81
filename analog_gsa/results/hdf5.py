"""Versioned HDF5 files of nested values.

An array is a dataset. A dictionary or list that holds arrays is a group; anything else is one
JSON text. Checksums follow the HDF5 file's last byte, where other readers do not look.
"""

import json
import os
from collections.abc import Set
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from ..errors import InputError
from .atomic import replacing
from .checksums import append_checksums
from .migrations import FIRST_WITH_CHECKSUMS, HDF5_VERSION, migrated
from .records import Tree, damaged
from .stored_array import OpenFile, StoredArray


def _holds_arrays(value: object) -> bool:
    if isinstance(value, dict | list):
        return any(map(_holds_arrays, value.values() if isinstance(value, dict) else value))
    return isinstance(value, np.ndarray | StoredArray)


def _put(group: h5py.Group, name: str, value: Any) -> None:
    if isinstance(value, np.ndarray | StoredArray):
        group[name] = np.asarray(value)
    elif _holds_arrays(value):
        inner = group.create_group(name, track_order=True)
        if isinstance(value, list):
            inner.attrs["list"] = True
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            _put(inner, str(key), item)
    else:
        group[name] = json.dumps(value)
        group[name].attrs["json"] = True


def _get(node: h5py.Group | h5py.Dataset, file: OpenFile, lazily: Set[str]) -> Any:
    if isinstance(node, h5py.Group):
        if "list" in node.attrs:
            return [_get(node[str(k)], file, lazily) for k in range(len(node))]
        return {name: _get(child, file, lazily) for name, child in node.items()}
    if node.ndim and node.size and lazily & set(node.name.split("/")):
        return StoredArray(file, node.id.get_offset(), node.shape, node.dtype)
    value = node[()]
    if isinstance(value, bytes):
        return json.loads(value) if "json" in node.attrs else value.decode()
    return value.item() if isinstance(value, np.generic) else value


class _DeferredErrors:
    """A file whose write errors wait until HDF5 has closed it, since HDF5 cannot unwind them."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        method = getattr(self._file, name)

        def call(*args: object) -> object:
            try:
                return method(*args)
            except OSError as error:
                self.error = self.error or error
                return 0

        return call


def save_tree(path: Path, tree: Tree) -> None:
    """Write what `records.plain` returns."""
    with replacing(path) as file:
        deferring = _DeferredErrors(file)
        with h5py.File(deferring, "w") as root:
            root.attrs["format_version"] = HDF5_VERSION
            for name, value in tree.items():
                _put(root, name, value)
        if deferring.error:
            raise deferring.error
        file.flush()
        with ThreadPoolExecutor(1) as pool:  # the checksums are found while the disk is busy
            on_disk = pool.submit(os.fsync, file.fileno())
            append_checksums(file)
            on_disk.result()


def load_tree(path: Path, *only: str, lazily: Set[str] = frozenset()) -> Tree:
    """What `save_tree` wrote, in today's format; or those of the named entries that it has.

    The arrays under any of the names in `lazily` are left in the file, as `StoredArray`s.
    """
    checked = None
    try:
        file = OpenFile(path)
        with h5py.File(checked := file.checked, "r") as root:
            version = int(root.attrs["format_version"])
            if version > HDF5_VERSION:
                raise InputError(
                    f"{path} has format version {version}, and this release reads up to "
                    f"{HDF5_VERSION}. Upgrade analog-gsa."
                )
            if version >= FIRST_WITH_CHECKSUMS and not checked.has_checksums:
                raise OSError("its checksums are lost")
            lazily = lazily if version == HDF5_VERSION else frozenset()
            stored = {name: _get(root[name], file, lazily) for name in only or root if name in root}
        if checked.fault:
            raise OSError(checked.fault)
        return migrated(path.name, version, stored)
    except InputError:
        raise
    except Exception as error:  # a damaged file without checksums can cause any kind
        if isinstance(error, MemoryError) and checked and checked.has_checksums:
            raise
        raise damaged(path, (checked and checked.fault) or error) from None
