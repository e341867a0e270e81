"""MATLAB files: up to version 7 through SciPy, and version 7.3, which is HDF5, through h5py."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TypeAlias

import h5py
import numpy as np

from ..errors import InputError
from .binary import Arrays, Sliceable
from .names import bare, folded

_Stored: TypeAlias = np.ndarray | h5py.Dataset

_NUMERIC = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


class _Samples:
    """A variable with its samples along the first axis, read in slices.

    `axis` is where MATLAB has the samples. HDF5 holds the axes in the reverse of MATLAB's order.
    """

    def __init__(self, stored: _Stored, axis: int) -> None:
        self._stored, self._axis, self.dtype = stored, axis, stored.dtype
        shape = _shape(stored)
        rest = shape[:axis] + shape[axis + 1 :]
        self.shape = (shape[axis],) if rest == (1,) else (shape[axis], *rest)

    def __getitem__(self, rows: slice) -> np.ndarray:
        where = [slice(None)] * self._stored.ndim
        where[self._axis] = rows
        if isinstance(self._stored, h5py.Dataset):
            return np.moveaxis(self._stored[tuple(where[::-1])].T, self._axis, 0)
        return np.moveaxis(self._stored[tuple(where)], self._axis, 0)


def _shape(stored: _Stored) -> tuple[int, ...]:
    return stored.shape[::-1] if isinstance(stored, h5py.Dataset) else stored.shape


def _from_cells(cells: list[_Stored | None], shape: tuple[int, ...]) -> np.ndarray | None:
    """Convert a cell array of single numbers or texts to an array. Any other gives None."""
    singles = [cell for cell in cells if isinstance(cell, _Stored) and cell.size <= 1]
    if len(singles) < len(cells):
        return None
    values = [np.asarray(cell).item() if cell.size else None for cell in singles]
    if any(isinstance(value, str) for value in values):
        return np.array(["" if value is None else str(value) for value in values]).reshape(shape)
    return np.array([np.nan if value is None else value for value in values]).reshape(shape)


def _old_variables(name: str, value: object) -> Iterator[tuple[str, _Stored | None]]:
    """Yield (name, array) for a variable or each field of a struct, with None if unreadable."""
    if hasattr(value, "toarray"):
        yield name, value.toarray()
    elif type(value) is not np.ndarray:  # SciPy's subclasses mark objects and functions
        yield name, None
    elif value.dtype.names:
        for field in value.dtype.names:
            inner = value[field].item() if value.size == 1 else value[field]
            yield from _old_variables(f"{name}.{field}", inner)
    elif value.dtype.hasobject:
        yield name, _from_cells(list(value.flat), value.shape)
    else:
        yield name, value.reshape(-1, 1) if value.ndim == 1 else value  # text comes as (rows,)


def _new_variables(
    name: str, node: h5py.Group | h5py.Dataset
) -> Iterator[tuple[str, _Stored | None]]:
    """As `_old_variables`, for a node of a version 7.3 file."""
    kind = node.attrs.get("MATLAB_class", "struct" if isinstance(node, h5py.Group) else "double")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if node.attrs.get("MATLAB_empty"):
        yield name, np.zeros((0, 0))
    elif isinstance(node, h5py.Group):
        if kind != "struct":
            yield name, None
            return
        for field, inner in node.items():
            yield from _new_variables(f"{name}.{field}", inner)
    elif h5py.check_ref_dtype(node.dtype):
        cells = [next(_new_variables("", node.file[ref]))[1] for ref in node[()].T.flat]
        yield name, _from_cells(cells, _shape(node))
    elif kind == "char":
        lines = [row.astype("<u2").tobytes().decode("utf-16-le") for row in node[()].T]
        yield name, np.array(lines).reshape(-1, 1)
    else:
        yield name, node if kind in _NUMERIC and not node.dtype.names else None


class Matlab(Arrays):
    """Variables with a row per sample. A struct's fields are called `data.x`, or `x` if unique."""

    @contextmanager
    def _arrays(self) -> Iterator[dict[str, Sliceable]]:
        with ExitStack() as stack:
            if h5py.is_hdf5(self.path):
                file = stack.enter_context(h5py.File(self.path, "r"))
                nodes = [(name, node) for name, node in file.items() if not name.startswith("#")]
                found = [pair for name, node in nodes for pair in _new_variables(name, node)]
            else:
                found = [pair for item in self._load().items() for pair in _old_variables(*item)]
            yield self._by_sample(dict(found))

    def _load(self) -> dict[str, object]:
        from scipy.io.matlab import MatReadError, loadmat

        try:
            with self.path.open("rb") as file:
                variables = loadmat(file)
        except (MatReadError, TypeError, IndexError, NotImplementedError) as error:
            raise ValueError(f"it is not a whole MATLAB file ({error})") from None
        return {name: value for name, value in variables.items() if not name.startswith("__")}

    def _by_sample(self, found: dict[str, _Stored | None]) -> dict[str, Sliceable]:
        ends = [name.rpartition(".")[2] for name in found]
        asked = {folded(name) for name in (*self.options.outputs, *self.options.ignore)}
        if len(set(ends)) == len(ends) and not any("." in name for name in asked):
            found = dict(zip(ends, found.values(), strict=True))
        for name, value in found.items():
            if value is None and not self.ignores(name):
                raise InputError(
                    f"{self.path}: '{name}' is a table, an object, or an array of a kind that is "
                    "not read. Save real matrices, or a CSV file with writetable, or leave it out "
                    "with --ignore."
                )
        unread = {name: np.zeros(1) for name, value in found.items() if value is None}
        usable = {name: v for name, v in found.items() if v is not None and v.size > 1}
        outputs = {bare(name) for name in self.options.outputs}
        vectors = {name: v.size for name, v in usable.items() if max(v.shape) == v.size}
        samples = next((size for name, size in vectors.items() if bare(name) in outputs), None)
        arrays: dict[str, Sliceable] = {}
        for name, value in usable.items():
            shape = _shape(value)
            if name in vectors:
                axis = shape.index(value.size)
            else:
                axis = len(shape) - 1 if shape[0] != samples == shape[-1] else 0
                note = f"'{name}' in {self.path.name} has its samples along its last axis."
                if axis and note not in self.notes:
                    self.notes.append(note)
            arrays[name] = _Samples(value, axis)
        return arrays | unread
