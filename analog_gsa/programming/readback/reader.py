"""A real chip's read-back: reading the table, and finding in it the cells that a plan reads."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...crossbar import spans
from ...errors import InputError, suggest
from ...networks.layers import AnalogLayer
from ...results.tables import cell_table
from ...tables.columns import Column, read_columns
from ...tables.names import titled
from .checks import CheckedReads, GainError, checked_reads
from .retarget import Retargeter

_PLACE_COLUMNS = ("layer", "row", "column")
_KERNEL_INDEX = "kernel_index"
_NO_WEIGHT = -1
"""It marks a cell that holds no weight, such as one between a grouped convolution's blocks."""


@dataclass(frozen=True)
class Readback:
    name: str
    layer: np.ndarray
    """Each line's layer, as its number or its name."""
    row: np.ndarray
    column: np.ndarray
    siemens: np.ndarray
    """(devices, rows of the table)."""
    place: Callable[[int], str]
    kernel_index: Callable[[], Column | None]
    """Gives that column of indices.csv if the table has it. Few tables need it."""


def load_readback(
    retargeter: Retargeter,
    readback: object,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    gain_error: GainError | None = None,
    top: int | None = None,
) -> CheckedReads:
    """The checked reads of `retargeter.cells_to_read`, from a path or a table in memory.

    The table may hold any other cells of the network as well. `top` is the length that the user
    asked for, if any, and serves only to say where the cells to read are listed.
    """
    devices = retargeter.targets.core.device_names
    if isinstance(readback, str | os.PathLike):
        table = read_file(readback, devices, encoding, decimal)
    else:
        table = from_arrays(readback, devices)
    needed = retargeter.cells_to_read
    rows = _rows_of(needed, retargeter.layers, table, top)
    with np.errstate(over="ignore"):
        conductances = table.siemens[:, rows] / retargeter.targets.g_max[needed]
    return checked_reads(
        retargeter, conductances, table.name, lambda k: table.place(rows[k]), gain_error
    )


def read_file(
    path: str | os.PathLike, devices: Sequence[str], encoding: str | None, decimal: str | None
) -> Readback:
    names = (*_PLACE_COLUMNS, *devices)
    table = read_columns(path, names, encoding=encoding, decimal=decimal)

    def kernel_index() -> Column | None:
        again = read_columns(path, names, [_KERNEL_INDEX], encoding=encoding, decimal=decimal)
        return again.values.get(_KERNEL_INDEX)

    return _from_columns(
        str(path), [table[name] for name in names], names, table.place, kernel_index
    )


def from_arrays(table: object, devices: Sequence[str]) -> Readback:
    """Take a read-back from a mapping, a DataFrame, a structured array or a matrix."""
    names = (*_PLACE_COLUMNS, *devices)
    wanted = f"Give the columns {', '.join(names)}: by name, or as a matrix in that order."
    if isinstance(table, np.ndarray) and table.dtype.names is None:
        if table.ndim != 2 or table.shape[1] != len(names):
            raise InputError(f"The read-back has shape {table.shape}. {wanted}")
        table = dict(zip(names, table.T, strict=True))
    titles = _titles(table)

    def column_named(name: str) -> np.ndarray | None:
        found = titled(name, titles)
        if len(found) > 1 and name not in titles:
            raise InputError(f"The read-back has two columns called '{name}'. Rename one.")
        try:
            return np.asarray(table[titles[found[0]] if len(found) == 1 else name])  # type: ignore[index]
        except (KeyError, ValueError, TypeError, IndexError):
            return None

    columns = []
    for name in names:
        if (column := column_named(name)) is None:
            raise InputError(f"The read-back has no column '{name}'. {wanted}")
        columns.append(column)
    if any(column.ndim != 1 or len(column) != len(columns[0]) for column in columns):
        raise InputError(f"The read-back's columns must be flat and equally long. {wanted}")
    return _from_columns(
        "The read-back",
        columns,
        names,
        lambda row: f"The read-back, row {row}",
        lambda: column_named(_KERNEL_INDEX),
    )


def _titles(table: object) -> list[str]:
    """The names of the columns of a structured array, a mapping, or a DataFrame or the like."""
    if isinstance(table, np.ndarray):
        return list(table.dtype.names or ())
    titles = table if isinstance(table, Mapping) else getattr(table, "columns", ())
    return [title for title in titles if isinstance(title, str)]


def _from_columns(
    name: str,
    columns: Sequence[Column],
    titles: Sequence[str],
    place: Callable[[int], str],
    kernel_index: Callable[[], Column | None],
) -> Readback:
    numbers = []
    for title, column in zip(titles[1:], columns[1:], strict=True):
        try:
            numbers.append(np.asarray(column, float))
        except (ValueError, TypeError):
            raise InputError(
                f"{place(0)}: column '{title}' holds text such as '{column[0]}'. Give plain "
                "numbers, with conductances in siemens."
            ) from None
    row, column, *siemens = numbers
    return Readback(
        name, np.asarray(columns[0]), row, column, np.array(siemens), place, kernel_index
    )


def _rows_of(
    needed: np.ndarray, layers: Sequence[AnalogLayer], readback: Readback, top: int | None
) -> np.ndarray:
    """The row of the table for each of the weights that `needed` numbers."""
    cells = _weight_numbers(layers, readback)
    rows = np.flatnonzero(cells != _NO_WEIGHT)
    rows = rows[np.argsort(cells[rows], kind="stable")]
    for k in np.flatnonzero(np.diff(cells[rows]) == 0)[:1]:
        raise InputError(
            f"{readback.place(rows[k + 1])}: {_cell_name(layers, cells[rows[k]])} is repeated, "
            f"after {readback.place(rows[k])}. Keep one read of each cell, or their mean."
        )
    missing = needed[~np.isin(needed, cells)]
    if len(missing):
        listing = "plan-reads.csv lists them all"
        if top is not None:
            listing = (
                f"A plan of another length reads other cells: `analog-gsa export RUN --reads --top "
                f"{top} -o reads.csv` or `plan.reads(top={top})` lists them"
            )
        raise InputError(
            f"{readback.name} lacks {len(missing):,} of the {len(needed):,} cells that the plan "
            f"reads; the first is {_cell_name(layers, missing[0])}. {listing}, with rows and "
            "columns counted from 0."
        )
    return rows[np.searchsorted(cells[rows], needed)]


def _cell_name(layers: Sequence[AnalogLayer], cell: int) -> str:
    table = cell_table(layers, np.array([cell]))
    return ", ".join(f"{name} {table[name][0]}" for name in _PLACE_COLUMNS)


def _layer_numbers(layers: Sequence[AnalogLayer], readback: Readback) -> np.ndarray:
    if readback.layer.dtype.kind in "iuf":
        return readback.layer.astype(float)
    known: dict[str, list[AnalogLayer]] = {}
    for layer in layers:
        for name in {part.name for part in layer.parameters}:
            known.setdefault(name, []).append(layer)
    known |= {key: [layer] for layer in layers for key in (layer.name, str(layer.number))}
    words, first_rows, which = np.unique(
        readback.layer.astype(str), return_index=True, return_inverse=True
    )
    for word, row in zip(words, first_rows, strict=True):
        if word not in known:
            raise InputError(
                f"{readback.place(row)}: this network has no analog layer '{word}'. "
                f"{suggest(word, known)} Is this another network's read-back?"
            )
    numbers = np.array([known[word][0].number for word in words], float)[which]
    shared = [k for k, word in enumerate(words) if len(known[word]) > 1]
    kernel_index = readback.kernel_index() if shared else None
    for k in shared:
        rows = np.flatnonzero(which == k)
        numbers[rows] = _sharing_layers(words[k], known[words[k]], rows, kernel_index, readback)
    return numbers


def _sharing_layers(
    array: str,
    layers: Sequence[AnalogLayer],
    rows: np.ndarray,
    kernel_index: Column | None,
    readback: Readback,
) -> np.ndarray:
    """The layer of each of `rows`, which name an array that lies on several `layers`.

    Attention's queries, keys and values are stacked in one array, along its first axis.
    """
    numbers = np.full(len(rows), np.nan)
    if kernel_index is not None:
        heads = [str(kernel_index[row]).partition(":")[0].strip() for row in rows]
        first_axis = np.array([int(head) if head.isdecimal() else -1 for head in heads])
        for layer in layers:
            part = next(part for part in layer.parameters if part.name == array)
            offset = first_axis * math.prod(part.shape[1:]) - part.start
            numbers[(offset >= 0) & (offset < part.size)] = layer.number
    for row in rows[np.isnan(numbers)][:1]:
        choices = ", ".join(f"{layer.number} ({layer.name})" for layer in layers)
        raise InputError(
            f"{readback.place(row)}: '{array}' lies on several layers: {choices}. Give the number "
            "or the name of the one that is meant, or keep the column kernel_index of indices.csv."
        )
    return numbers


def _weight_numbers(layers: Sequence[AnalogLayer], readback: Readback) -> np.ndarray:
    """Per row of the table: its cell's place among all weights."""
    number, row, column = _layer_numbers(layers, readback), readback.row, readback.column
    for k in np.flatnonzero(~np.isfinite(number + row + column))[:1]:
        raise InputError(f"{readback.place(k)}: its layer, row or column is missing. Fill it in.")
    whole = (row == np.floor(row)) & (column == np.floor(column)) & (row >= 0) & (column >= 0)
    cells, exists = np.empty(len(row), int), np.zeros(len(row), bool)
    for layer, span in zip(layers, spans(layers), strict=True):
        rows, columns = layer.shape
        here = whole & (number == layer.number) & (row < rows) & (column < columns)
        in_layer = layer.weights_at(row[here].astype(int), column[here].astype(int))
        cells[here], exists[here] = np.where(in_layer < 0, _NO_WEIGHT, span.start + in_layer), True
    for k in np.flatnonzero(~exists)[:1]:
        sizes = {layer.number: layer.shape for layer in layers}.get(number[k])
        fault = f"has {sizes[0]:,} rows and {sizes[1]:,} columns" if sizes else "is not analog"
        raise InputError(
            f"{readback.place(k)}: there is no cell at layer {number[k]:g}, row {row[k]:g}, column "
            f"{column[k]:g}; that layer {fault}. Count from 0, as indices.csv does, and check that "
            "this is not another network's read-back."
        )
    return cells
