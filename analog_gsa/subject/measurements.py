"""A table of target and programmed conductances, made into a device."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..hardware import measured
from ..hardware.device import Device
from ..tables.columns import Columns, read_columns

_COLUMNS = ("target", "programmed")
_MOST_SIEMENS = 0.05  # 20 ohms; no array's cell conducts so well
_WIDEST_RATIO = 1e7  # Gmax / Gmin, where the table reaches down to 0
_OVERFLOW = 1e15  # no unit makes a conductance so large
_WILDEST = 30  # times the table's largest target
_SLACK = 0.01  # of the table's largest target, by which a typed range may exceed the table's


@dataclass(frozen=True)
class _Measurements:
    curve: measured.MeasuredCurve
    lowest: float
    highest: float
    """Targets, in siemens."""


def with_measured_curves(devices: Sequence[Device]) -> list[Device]:
    """`devices`, where each measured one has its curve and its range."""
    paths = dict.fromkeys(device.measurements for device in devices if device.measurements)
    tables = {path: _read(path) for path in paths}
    return [
        _completed(device, tables[device.measurements]) if device.measurements else device
        for device in devices
    ]


def _completed(device: Device, table: _Measurements) -> Device:
    r_min = device.Rmin or 1 / table.highest
    r_max = device.Rmax or 1 / max(table.lowest, table.highest / _WIDEST_RATIO)
    slack = _SLACK * table.highest
    faults = {
        "Rmin": not table.lowest < 1 / r_min <= table.highest + slack,
        "Rmax": not table.lowest - slack <= 1 / r_max < 1 / r_min,
        "infinite_on_off_ratio": device.infinite_on_off_ratio and table.lowest > slack,
    }
    for key, is_faulty in faults.items():
        if is_faulty:
            g_min = 0 if device.infinite_on_off_ratio else 1 / r_max
            raise InputError(
                f"device.{key}: the cells would span {1e6 * g_min:.3g} to {1e6 / r_min:.3g} µS, "
                f"and {device.measurements} covers {1e6 * table.lowest:.3g} to "
                f"{1e6 * table.highest:.3g} µS. Remove {key}, or measure that range."
            )
    keys = {"Rmin": r_min, "Rmax": r_max, "curve": table.curve}
    keys["infinite_on_off_ratio"] = bool(device.infinite_on_off_ratio)  # not a JSON file's
    return device.model_copy(update=keys)


def _read(path: str) -> _Measurements:
    columns = read_columns(path, _COLUMNS)
    target, programmed = (_numbers(columns, name, path) for name in _COLUMNS)
    for row in np.flatnonzero(target < 0)[:1]:
        raise InputError(
            f"{columns.place(row)}: the target is negative. Give the conductances of single "
            "devices, not the differences of pairs."
        )
    missing = np.isnan(target) | np.isnan(programmed)
    rows = np.flatnonzero(~missing)
    target, programmed = target[rows], programmed[rows]
    stray_targets = target > _MOST_SIEMENS
    if stray_targets.sum() < 0.05 * len(rows):  # more than that is another unit
        _refuse_codes(columns, "target", rows[stray_targets])
    curve = measured.fit_curve(Path(path).name, target, programmed)
    if curve is None:
        raise InputError(
            f"{path} has too few reads: {len(target):,}, at {len(np.unique(target)):,} target(s). "
            f"Give {measured.FEWEST_PER_TARGET} or more at each of two or more targets, or at "
            f"least {measured.FEWEST_PER_BIN * measured.FEWEST_BINS} spread over the range."
        )
    _require_siemens(target, programmed, path)
    is_code = (programmed > _WILDEST * target.max()) | (programmed < -target.max())
    _refuse_codes(columns, "programmed", rows[is_code])

    notes = []
    if missing.any():
        notes.append(
            f"{columns.place(int(missing.argmax()))}: a conductance is missing. "
            f"{missing.sum():,} such row(s) are left out."
        )
    if len(far_out := measured.far_out_reads(target, programmed)):
        worst = far_out[np.abs(programmed - target)[far_out].argmax()]
        notes.append(
            f"{columns.place(rows[worst])}: {1e6 * programmed[worst]:,.5g} µS was read at a target "
            f"of {1e6 * target[worst]:.3g} µS. {len(far_out):,} of {len(target):,} reads lie far "
            "from the others at their target, as stuck cells do. Errors are drawn as normal, with "
            "a bias and a spread that include those reads. Remove any that are misreads."
        )
    return _Measurements(replace(curve, notes=notes), float(target.min()), float(target.max()))


def _refuse_codes(columns: Columns, name: str, rows: np.ndarray) -> None:
    for row in rows[:1]:
        others = f", and the {len(rows) - 1:,} other(s) like it" if len(rows) > 1 else ""
        raise InputError(
            f"{columns.place(row)}: '{name}' is {columns[name][row]:.4g}, which no such device "
            "holds in siemens. It looks like an instrument's overflow value, or a code for a "
            f"failed read. Remove that row{others}."
        )


def _numbers(columns: Columns, name: str, path: str) -> np.ndarray:
    values, unit = columns[name], columns.units.get(name, "").strip("[]() ")
    if unit.lower() not in ("", "s", "siemens"):
        raise InputError(f"{path}: '{name}' is in {unit}. Give siemens, such as 12e-6 for 12 µS.")
    if isinstance(values, list):
        row = next((k for k, word in enumerate(values) if word), 0)
        raise InputError(
            f"{columns.place(row)}: '{name}' holds text, such as '{values[row]}'. Give plain "
            "numbers in siemens."
        )
    for row in np.flatnonzero(np.isinf(values))[:1]:
        raise InputError(f"{columns.place(row)}: '{name}' is infinite. Remove that row.")
    _refuse_codes(columns, name, np.flatnonzero(np.abs(values) > _OVERFLOW))
    return values


def _require_siemens(target: np.ndarray, programmed: np.ndarray, path: str) -> None:
    if target.max() > _MOST_SIEMENS:
        unit = "ohms or nanosiemens" if target.max() > 2000 else "microsiemens"
        raise InputError(
            f"{path}: the targets reach {target.max():.3g}, which looks like {unit}. "
            "Give siemens, such as 12e-6 for 12 µS."
        )
    upper = target >= target.max() / 2  # a cell that is off may read as anything small
    ratio = np.median(programmed[upper] / target[upper])
    if not 0.2 < ratio < 5:
        raise InputError(
            f"{path}: 'programmed' is about {ratio:.2g} times 'target'. Give both as conductances "
            "in siemens, not as microsiemens, currents or errors."
        )
