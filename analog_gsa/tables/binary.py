"""NumPy and HDF5 files."""

import math
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Protocol

import h5py
import numpy as np

from ..errors import InputError
from .source import Block, TableSource


class Sliceable(Protocol):
    """An array in memory or on disk, which is read a stretch of rows at a time."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, rows: slice, /) -> np.ndarray: ...


class _Streamed:
    """A C-ordered .npy stream, which can be sliced from top to bottom."""

    def __init__(self, file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._file, self.shape, self.dtype = file, shape, dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        shape = (rows.stop - rows.start, *self.shape[1:])
        raw = self._file.read(math.prod(shape) * self.dtype.itemsize)
        return np.frombuffer(raw, self.dtype).reshape(shape)


def _npy(file: IO[bytes], on_disk: Callable[[], str | Path]) -> Sliceable:
    version = np.lib.format.read_magic(file)
    old, new = np.lib.format.read_array_header_1_0, np.lib.format.read_array_header_2_0
    shape, by_columns, dtype = (old if version == (1, 0) else new)(file)
    if dtype.hasobject:
        raise ValueError("it holds Python objects; save numbers or fixed-width text")
    if by_columns and len(shape) > 1:
        return np.load(on_disk(), mmap_mode="r")
    return _Streamed(file, shape, dtype)


def _names_in(name: str, array: Sliceable) -> list[str]:
    """Name a column for each field or each element of a row: `g[3]`, or `g[3,4]` for a matrix."""
    if array.dtype.names:
        return list(array.dtype.names)
    places = [",".join(map(str, place)) for place in np.ndindex(array.shape[1:])]
    return [f"{name}[{place}]" if name and place else name or place or "0" for place in places]


class Arrays(TableSource):
    """Named arrays with a row per sample. A lone .npy file's columns are called 0, 1, 2, …"""

    @contextmanager
    def _arrays(self) -> Iterator[dict[str, Sliceable]]:
        arrays: dict[str, Sliceable] = {}
        with ExitStack() as stack:
            if self.path.suffix.lower() == ".npy":
                arrays[""] = _npy(stack.enter_context(self.path.open("rb")), lambda: self.path)
            elif self.path.suffix.lower() == ".npz":
                archive = stack.enter_context(zipfile.ZipFile(self.path))
                scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
                for member in archive.namelist():
                    file = stack.enter_context(archive.open(member))
                    unpack = partial(archive.extract, member, scratch)
                    arrays[member.removesuffix(".npy")] = _npy(file, unpack)
            else:
                stack.enter_context(h5py.File(self.path, "r")).visititems(arrays.__setitem__)
                if any("pandas_type" in getattr(node, "attrs", ()) for node in arrays.values()):
                    raise InputError(
                        f"{self.path} has the private layout of pandas' to_hdf. Save the table "
                        "with to_parquet or to_csv."
                    )
            yield {name: a for name, a in arrays.items() if getattr(a, "shape", None)}

    def _skips(self, name: str, array: Sliceable) -> bool:
        columns_have_own_names = not name or array.dtype.names
        return name in self.options.ignore if columns_have_own_names else self.ignores(name)

    def _open(self, admit: Callable[[int], None]) -> None:
        with self._arrays() as found:
            arrays = {name: a for name, a in found.items() if not self._skips(name, a)}
            admit(sum(math.prod(array.shape[1:]) for array in arrays.values()))
            self._columns = {name: _names_in(name, array) for name, array in arrays.items()}
            self.names = [column for columns in self._columns.values() for column in columns]
            self.names += [name for name in found if name not in arrays]
            lengths = {name: array.shape[0] for name, array in arrays.items()}
            for name, array in arrays.items():
                fields = [array.dtype[field] for field in array.dtype.names or ()] or [array.dtype]
                if any(field.kind not in "biufSUO" for field in fields):
                    raise InputError(
                        f"{self.path}: '{name}' holds {array.dtype} values. Save real numbers or "
                        "text, or leave it out with --ignore."
                    )
        if found and not arrays:  # the caller names the columns that it lacks
            lengths = {"": 0}
        if len(set(lengths.values())) != 1:
            sizes = ", ".join(f"{name} has {length:,}" for name, length in [*lengths.items()][:8])
            raise InputError(
                f"{self.path}: every array needs one row per sample, but "
                f"{sizes or 'there is none'}. Leave the others out with --ignore."
            )
        self._rows = next(iter(lengths.values()))

    def blocks(self) -> Iterator[Block]:
        with self._arrays() as arrays:
            for start in range(0, self._rows, self.block_rows):
                rows = np.arange(start, min(start + self.block_rows, self._rows))
                block, k = Block(np.zeros((len(rows), len(self.names))), rows), 0
                for name in self._columns:
                    part = arrays[name][start : start + len(rows)]
                    for values in [part[field] for field in part.dtype.names or ()] or [part]:
                        values = values.reshape(len(rows), -1)
                        if values.dtype.kind in "biuf":
                            block.numbers[:, k : k + values.shape[1]] = values
                        else:
                            for j, column in enumerate(values.T.tolist(), k):
                                block.words[j] = [_word(value) for value in column]
                        k += values.shape[1]
                yield block


def _word(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
