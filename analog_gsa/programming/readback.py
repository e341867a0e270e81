"""A real chip's read-back: reading the table, and refusing one that cannot be this chip's."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..crossbar import spans
from ..errors import InputError, suggest
from ..networks.layers import AnalogLayer
from ..results.tables import cell_table, within
from ..tables.columns import read_columns
from .retarget import Retargeter

_PLACE_COLUMNS = ("layer", "row", "column")
_UNITS = {"millisiemens": 1e3, "microsiemens": 1e6, "nanosiemens": 1e9}
_NO_WEIGHT = -1
"""Such as a cell between a grouped convolution's blocks."""


@dataclass(frozen=True)
class Readback:
    name: str
    layer: np.ndarray
    """Numbers, or names."""
    row: np.ndarray
    column: np.ndarray
    siemens: np.ndarray
    """(devices, rows of the table)."""
    place: Callable[[int], str]
    notes: Sequence[str] = ()


def read_file(
    path: str | os.PathLike, devices: Sequence[str], encoding: str | None, decimal: str | None
) -> Readback:
    names = (*_PLACE_COLUMNS, *devices)
    table = read_columns(path, names, encoding=encoding, decimal=decimal)
    return _from_columns(
        str(path), [table[name] for name in names], names, table.place, table.notes
    )


def from_arrays(table: Any, devices: Sequence[str]) -> Readback:
    """From columns by name (a mapping, DataFrame or structured array), or from a matrix of them."""
    names = (*_PLACE_COLUMNS, *devices)
    wanted = f"Give the columns {', '.join(names)}: by name, or as a matrix in that order."
    if isinstance(table, np.ndarray) and table.dtype.names is None:
        if table.ndim != 2 or table.shape[1] != len(names):
            raise InputError(f"The read-back has shape {table.shape}. {wanted}")
        table = dict(zip(names, table.T, strict=True))
    columns = []
    for name in names:
        try:
            columns.append(np.asarray(table[name]))
        except (KeyError, ValueError, TypeError, IndexError):
            raise InputError(f"The read-back has no column '{name}'. {wanted}") from None
    if any(column.ndim != 1 or len(column) != len(columns[0]) for column in columns):
        raise InputError(f"The read-back's columns must be flat and equally long. {wanted}")
    return _from_columns("The read-back", columns, names, lambda row: f"The read-back, row {row}")


def _from_columns(
    name: str,
    columns: Sequence[np.ndarray | list[str]],
    titles: Sequence[str],
    place: Callable[[int], str],
    notes: Sequence[str] = (),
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
    return Readback(name, np.asarray(columns[0]), row, column, np.array(siemens), place, notes)


def conductances_for(
    retargeter: Retargeter, layers: Sequence[AnalogLayer], readback: Readback
) -> np.ndarray:
    """The devices (devices, m) of the cells that the plan reads, as shares of Gmax.

    The table may hold any other cells of the network as well.
    """
    cells, needed = _weight_numbers(layers, readback), retargeter.cells_to_read
    rows = np.flatnonzero(cells != _NO_WEIGHT)
    rows = rows[np.argsort(cells[rows], kind="stable")]
    for k in np.flatnonzero(np.diff(cells[rows]) == 0)[:1]:
        raise InputError(
            f"{readback.place(rows[k + 1])}: {_cell_name(layers, cells[rows[k]])} is repeated, "
            f"after {readback.place(rows[k])}. Keep one read of each cell, or their mean."
        )
    missing = needed[~np.isin(needed, cells)]
    if len(missing):
        raise InputError(
            f"{readback.name} lacks {len(missing):,} of the {len(needed):,} cells that the plan "
            f"reads; the first is {_cell_name(layers, missing[0])}. plan-reads.csv lists them all, "
            "with rows and columns counted from 0."
        )
    rows = rows[np.searchsorted(cells[rows], needed)]
    siemens = readback.siemens[:, rows]
    for k in np.flatnonzero(~np.isfinite(siemens).all(axis=0))[:1]:
        raise InputError(
            f"{readback.place(rows[k])}: a conductance of {_cell_name(layers, needed[k])} is "
            "missing or infinite. Read that cell again."
        )
    conductances = siemens / retargeter.targets.g_max[needed]
    if len(needed):
        _require_siemens(retargeter, conductances, readback.name)
        _require_this_network(retargeter, layers, conductances, readback.name)
    return conductances


def _cell_name(layers: Sequence[AnalogLayer], cell: int) -> str:
    table = cell_table(layers, np.array([cell]))
    return ", ".join(f"{name} {table[name][0]}" for name in _PLACE_COLUMNS)


def _layer_numbers(layers: Sequence[AnalogLayer], readback: Readback) -> np.ndarray:
    if readback.layer.dtype.kind in "iuf":
        return readback.layer.astype(float)
    known = {part.name: layer.number for layer in layers for part in layer.parameters}
    known |= {key: layer.number for layer in layers for key in (layer.name, str(layer.number))}
    words, first_rows, which = np.unique(
        readback.layer.astype(str), return_index=True, return_inverse=True
    )
    for word, row in zip(words, first_rows, strict=True):
        if word not in known:
            raise InputError(
                f"{readback.place(row)}: this network has no analog layer '{word}'. "
                f"{suggest(word, known)} Is this another network's read-back?"
            )
    return np.array([known[word] for word in words], float)[which]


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
        own = layer.weights_at(row[here].astype(int), column[here].astype(int))
        cells[here], exists[here] = np.where(own < 0, _NO_WEIGHT, span.start + own), True
    for k in np.flatnonzero(~exists)[:1]:
        sizes = {layer.number: layer.shape for layer in layers}.get(number[k])
        fault = f"has {sizes[0]:,} rows and {sizes[1]:,} columns" if sizes else "is not analog"
        raise InputError(
            f"{readback.place(k)}: there is no cell at layer {number[k]:g}, row {row[k]:g}, column "
            f"{column[k]:g}; that layer {fault}. Count from 0, as indices.csv does, and check that "
            "this is not another network's read-back."
        )
    return cells


def _require_siemens(retargeter: Retargeter, conductances: np.ndarray, name: str) -> None:
    targets, cells = retargeter.targets, retargeter.cells_to_read
    usual = targets.conductances[:, cells].sum(axis=0) + np.sqrt(retargeter.error_variance)
    telling = usual >= np.median(usual)  # a cell that is off may read as anything small
    ratio = np.median(np.abs(conductances).sum(axis=0)[telling] / usual[telling].clip(1e-30))
    if 0.1 < ratio < 10:
        return
    units = _UNITS | {"shares of Gmax": 1 / float(np.median(targets.g_max[cells]))}
    unit = min(units, key=lambda unit: abs(np.log(max(ratio, 1e-300) / units[unit])))
    fits = 0.3 < ratio / units[unit] < 3
    cause = f"They look like {unit}" if fits else "Check that they are not resistances or currents"
    raise InputError(
        f"{name}: the conductances are about {ratio:.2g} times their targets. {cause}; give "
        "siemens, as in indices.csv."
    )


def _require_this_network(
    retargeter: Retargeter, layers: Sequence[AnalogLayer], conductances: np.ndarray, name: str
) -> None:
    """In each layer, what was read must rise with its target at a slope near 1."""
    cells = retargeter.cells_to_read
    expected = retargeter.targets.effective[cells] + retargeter.error_mean
    found = retargeter.targets.effective_of(conductances, cells)
    for layer, span in zip(layers, spans(layers), strict=True):
        here, _ = within(span, cells)
        size = expected[here] @ expected[here]
        if not size:
            continue
        slope = found[here] @ expected[here] / size
        noise = retargeter.error_variance[here] * (1 + retargeter.read_noise**2)
        slope_error = np.sqrt(noise @ expected[here] ** 2) / size
        if abs(slope - 1) > 0.3 + 5 * slope_error:
            swapped = " or whether its devices are swapped," if slope < -0.5 else ""
            raise InputError(
                f"{name}: layer {layer.number} ({layer.name}) does not hold this network's "
                f"weights. What was read follows its targets at a slope of {slope:.2f}, not 1. "
                f"Check whether this is another network's read-back,{swapped} and that rows are "
                "input lines and columns are output lines."
            )


def surprise(retargeter: Retargeter, conductances: np.ndarray) -> list[str]:
    """A warning if the chip's errors are far from those that the plan was chosen for."""
    deviations = retargeter.read_errors(conductances) - retargeter.error_mean
    expected = retargeter.error_variance.sum() * (1 + retargeter.read_noise**2)
    if len(deviations) < 30 or not expected:
        return []
    ratio = np.sqrt((deviations**2).sum() / expected)
    if 0.5 < ratio < 2:
        return []
    return [
        f"The errors that were read are {ratio:.2g} times those of the run's device and read "
        "noise. The new targets answer them, but the plan's cells and figures are for that device."
    ]
