"""A laboratory's table as reads in siemens and seconds, whatever its columns and units."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._support._durations import SECONDS_IN
from ...errors import InputError
from ...hardware.measured.table_keys import OHMS_IN, SIEMENS_IN, TableKeys, plain_unit
from ...tables.columns import Columns, MissingColumn, read_columns

_MOST_SIEMENS = 0.05  # 20 ohms; no array's cell conducts so well
_OVERFLOW = 1e15  # no unit makes a conductance so large
_WILDEST = 30  # times the table's largest target
_GIVE_SIEMENS = "Give siemens, such as 12e-6 for 12 µS, or name the unit under table.units."


@dataclass(frozen=True, eq=False)
class Reads:
    """Each array has an entry per read."""

    path: str
    target: np.ndarray
    programmed: np.ndarray
    time: np.ndarray
    """Seconds since the write; 0 where the table has no times."""
    cell: np.ndarray
    """Reads of one write have the same number."""
    row: np.ndarray
    place_of_row: Callable[[int], str]
    notes: list[str]

    def __len__(self) -> int:
        return len(self.row)

    def place(self, read: int) -> str:
        return self.place_of_row(int(self.row[read]))

    def only(self, which: np.ndarray) -> "Reads":
        arrays = ("target", "programmed", "time", "cell", "row")
        return replace(self, **{name: getattr(self, name)[which] for name in arrays})


def read_table(path: str, keys: TableKeys, needs_times: bool) -> Reads:
    """Times and cells are read if `keys` names either, or if `needs_times`."""
    has_times = needs_times or bool(keys.columns.time or keys.columns.cell or keys.units.time)
    names = ("target", "programmed", "time", "cell")[: 4 if has_times else 2]
    titles = keys.columns.model_dump(exclude_none=True)
    try:
        columns = read_columns(path, names, titles=titles, headerless=keys.header is False)
    except MissingColumn as error:
        use = " With read_delay or drift_days, it needs 'cell' and 'time' too." * needs_times
        raise InputError(
            f"{error}{use} Other names, or positions from 1, go under table.columns."
        ) from None
    target, programmed = (_siemens(columns, name, keys, path) for name in names[:2])
    for row in np.flatnonzero(target < 0)[:1]:
        raise InputError(
            f"{columns.place(row)}: the target is negative. Give the conductances of single "
            "devices, not the differences of pairs."
        )
    rows = np.arange(len(columns))
    time = _seconds(columns, keys, path) if has_times else np.zeros(len(rows))
    cell = _cell_numbers(columns) if has_times else rows
    missing = np.isnan(target) | np.isnan(programmed) | np.isnan(time) | (cell < 0)
    notes = [
        f"{columns.place(row)}: a {'value' if has_times else 'conductance'} is missing. "
        f"{missing.sum():,} such row(s) are left out."
        for row in np.flatnonzero(missing)[:1]
    ]
    too_high = target > (keys.highest_target or np.inf) * (1 + 1e-9)
    if too_high.all():
        raise InputError(
            f"{path}: every target is above table.highest_target. Check it, and table.units."
        )
    reads = Reads(path, target, programmed, time, cell, rows, columns.place, notes)
    reads = reads.only(~missing & ~too_high)
    stray_targets = reads.target > _MOST_SIEMENS
    if stray_targets.sum() < 0.05 * len(reads):  # more than that is another unit
        _refuse_codes(columns.place, "target", target, reads.row[stray_targets])
    return reads


def require_conductances(reads: Reads) -> None:
    """Refuse other units than the keys say, and an instrument's codes."""
    target, programmed = reads.target, reads.programmed
    if target.max() > _MOST_SIEMENS:
        unit = "ohms or nanosiemens" if target.max() > 2000 else "microsiemens"
        levels = " If they number levels, give table.levels." * bool((target % 1 == 0).all())
        raise InputError(
            f"{reads.path}: the targets reach {target.max():.3g}, which looks like {unit}. "
            f"{_GIVE_SIEMENS}{levels}"
        )
    upper = target >= target.max() / 2  # a cell that is off may read as anything small
    ratio = np.median(programmed[upper] / target[upper])
    if not 0.2 < ratio < 5:
        raise InputError(
            f"{reads.path}: 'programmed' is about {ratio:.2g} times 'target'. Give both as "
            "conductances in siemens, not as microsiemens, currents or errors, or name their "
            "units under table.units."
        )
    is_code = (programmed > _WILDEST * target.max()) | (programmed < -target.max())
    _refuse_codes(reads.place, "programmed", programmed, np.flatnonzero(is_code))


def _refuse_codes(
    place: Callable[[int], str], name: str, values: np.ndarray, codes: np.ndarray
) -> None:
    for k in codes[:1]:
        others = f", and the {len(codes) - 1:,} other(s) like it" if len(codes) > 1 else ""
        raise InputError(
            f"{place(k)}: '{name}' is {values[k]:.4g}, which no such device holds in siemens. It "
            "looks like an instrument's overflow value, or a code for a failed read. Remove that "
            f"row{others}."
        )


def _numbers(columns: Columns, name: str) -> np.ndarray:
    values = columns[name]
    if isinstance(values, list):
        row = next((k for k, word in enumerate(values) if word), 0)
        raise InputError(
            f"{columns.place(row)}: '{name}' holds text, such as '{values[row]}'. Give plain "
            "numbers, and any unit under table.units."
        )
    for row in np.flatnonzero(np.isinf(values))[:1]:
        raise InputError(f"{columns.place(row)}: '{name}' is infinite. Remove that row.")
    return values


def _siemens(columns: Columns, name: str, keys: TableKeys, path: str) -> np.ndarray:
    unit, in_file = getattr(keys.units, name) or "S", plain_unit(columns.units.get(name, ""))
    if in_file not in ("", "-", unit):
        raise InputError(
            f"{path}: '{name}' is in {columns.units[name].strip('[]() ')}, and would be read in "
            f"{unit}. {_GIVE_SIEMENS}"
        )
    values = _numbers(columns, name)
    _refuse_codes(columns.place, name, values, np.flatnonzero(np.abs(values) > _OVERFLOW))
    if name == "target" and keys.levels:
        for row in np.flatnonzero(values % 1 > 0)[:1]:
            raise InputError(
                f"{columns.place(row)}: the target is {values[row]:.4g}, and with table.levels it "
                "is a level's whole number. Name the column of levels, or remove table.levels."
            )
        values = keys.levels.first + keys.levels.step * values
    if unit in SIEMENS_IN:
        return values * SIEMENS_IN[unit]
    for row in np.flatnonzero(values <= 0)[:1]:
        raise InputError(
            f"{columns.place(row)}: '{name}' is {values[row]:.4g} {unit}, which is no resistance. "
            "Remove that row."
        )
    return 1 / (values * OHMS_IN[unit])


def _seconds(columns: Columns, keys: TableKeys, path: str) -> np.ndarray:
    unit, in_file = keys.units.time or "s", columns.units.get("time", "").strip("[]()- ")
    if in_file and SECONDS_IN.get(in_file.lower()) != SECONDS_IN[unit]:
        raise InputError(
            f"{path}: 'time' is in {in_file}, and would be read in {unit}. Set table.units.time."
        )
    time = _numbers(columns, "time")
    for row in np.flatnonzero(time < 0)[:1]:
        raise InputError(f"{columns.place(row)}: the time is negative. Count it from the write.")
    return time * SECONDS_IN[unit]


def _cell_numbers(columns: Columns) -> np.ndarray:
    """From any labels; -1 where one is missing."""
    labels = np.asarray(columns["cell"])
    missing = labels == "" if labels.dtype.kind == "U" else np.isnan(labels)
    return np.where(missing, -1, np.unique(labels, return_inverse=True)[1])
