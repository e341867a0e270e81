"""A table of target and programmed conductances, made into a device."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from ..._support._durations import DAY, in_words
from ...errors import InputError
from ...hardware.device import Device
from ...hardware.measured import curve as measured
from ...hardware.measured.resampled import RealCells, neighbours
from ...hardware.measured.table_keys import TableKeys
from .cell_paths import CellPaths
from .defects import read_defects
from .measured_reads import Reads, read_table, require_conductances

_WIDEST_RATIO = 1e7  # Gmax / Gmin, where the table reaches down to 0
_FEW_READS = 5
_SLACK = 0.01  # of the table's largest target, by which a typed range may exceed the table's


@dataclass(frozen=True)
class _Measurements:
    curve: measured.MeasuredCurve
    real_cells: RealCells | None
    lowest: float
    highest: float
    """Targets, in siemens."""


def with_files_read(devices: Sequence[Device], only_missing: bool = False) -> list[Device]:
    """`devices`, with what their measurements and their maps of defects say.

    With `only_missing`, they come from a run folder, and what that stores is not read again.
    """
    measure, defects_in, completed = cache(_measured), cache(read_defects), []
    for device in devices:
        if device.measurements and not (only_missing and device.errors != "resampled"):
            keys, is_resampled = (
                device.table or TableKeys.model_validate({}),
                device.errors == "resampled",
            )
            times = device.read_delay, (device.drift_days or 0) * DAY
            device = _completed(device, measure(device.measurements, keys, is_resampled, *times))
        if device.defects:
            device = device.model_copy(update={"defect_map": defects_in(device.defects)})
        completed.append(device)
    return completed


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
    keys = {"Rmin": r_min, "Rmax": r_max, "curve": table.curve, "real_cells": table.real_cells}
    keys["infinite_on_off_ratio"] = bool(device.infinite_on_off_ratio)  # not a JSON file's
    return device.model_copy(update=keys)


def _measured(
    path: str, keys: TableKeys, is_resampled: bool, delay: float | None, age: float
) -> _Measurements:
    reads = read_table(path, keys, needs_times=delay is not None or age > 0)
    _require_enough(path, reads.target, reads.programmed)
    require_conductances(reads)
    paths = CellPaths(reads, delay, age)
    cells = RealCells(Path(path).name, paths.target, paths.times, paths.programmed, paths.delay)
    when_read = replace(reads.only(paths.first_reads), programmed=cells.at(paths.delay))
    _require_enough(f"{path}, among cells read at the times needed,", cells.target, cells.target)

    def curve_at(seconds: float) -> measured.MeasuredCurve:
        name = f"{cells.name} after {in_words(seconds)}" if reads.time.any() else cells.name
        curve = measured.fit_curve(name, cells.target, cells.at(seconds))
        assert curve
        return curve

    notes = [*reads.notes, *_on_shape(when_read, is_resampled), *_on_sparse_top(when_read)]
    if paths.age > paths.delay:
        cells = replace(cells, later=curve_at(paths.age))
    for seconds in dict.fromkeys((paths.delay, paths.age)):
        before, after, share = neighbours(cells.times, seconds)
        if 0.1 < share < 0.9:
            notes.append(
                f"{path} has no reads after {in_words(seconds)}. Each cell's path is interpolated "
                f"between {cells.times[before]:g} s and {cells.times[after]:g} s, which smooths it "
                "and understates the spread."
            )
    curve = replace(curve_at(paths.delay), notes=notes)
    lowest, highest = float(cells.target.min()), float(cells.target.max())
    return _Measurements(curve, cells if is_resampled else None, lowest, highest)


def _require_enough(table: str, target: np.ndarray, programmed: np.ndarray) -> None:
    if not measured.points_of(target, programmed):
        raise InputError(
            f"{table} has too few reads: {len(target):,}, at {len(np.unique(target)):,} target(s). "
            f"Give {measured.FEWEST_PER_TARGET} or more at each of two or more targets, or at "
            f"least {measured.FEWEST_PER_BIN * measured.FEWEST_BINS} spread over the range."
        )


def _on_shape(reads: Reads, is_resampled: bool) -> list[str]:
    """One note on reads that lie far out, and on errors that are far from normal."""
    target, programmed, sentences = reads.target, reads.programmed, []
    far_out = measured.far_out_reads(target, programmed)
    # Among many such reads, a resampled device has the tails that it was chosen for.
    if len(far_out) and not (is_resampled and len(far_out) > _FEW_READS):
        worst = far_out[np.abs(programmed - target)[far_out].argmax()]
        drawn = "normal, with a bias and a spread that include those reads"
        sentences.append(
            f"{reads.place(worst)}: {1e6 * programmed[worst]:,.5g} µS was read at a target of "
            f"{1e6 * target[worst]:.3g} µS. {len(far_out):,} of {len(target):,} reads lie far "
            "from the others at their target, as stuck cells do. Errors are drawn as "
            f"{'they are, those included' if is_resampled else drawn}. Remove any that are "
            "misreads."
        )
    if not is_resampled and (shape := measured.shape_beyond_normal(target, programmed)):
        sentences.append(
            f"The errors in {reads.path} are far from normal, with skewness {shape[0]:.1f} and "
            f"excess kurtosis {shape[1]:.1f}. Set 'errors: resampled' to draw them as they are."
        )
    return [" ".join(sentences)] if sentences else []


def _on_sparse_top(reads: Reads) -> list[str]:
    """A few cells that overshot their levels would otherwise set the range of all."""
    usual, highest = np.quantile(reads.target, 0.995), reads.target.max()
    if highest < 1.2 * usual:
        return []
    return [
        f"{reads.path} has targets up to {1e6 * highest:.3g} µS, but 99.5% of them are at most "
        f"{1e6 * usual:.3g} µS, so little is known of the top of its range. Leave the others out "
        "with table.highest_target."
    ]
