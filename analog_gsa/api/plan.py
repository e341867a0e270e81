"""`Plan`: the handle on a stored plan."""

import os
import warnings
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..programming.retarget import Retargeter
from ..report.wording import plan_lines
from ..results import plan as stored
from ..results.folder import RunFolder
from ..results.records import Tree, plain
from ..results.tables import Table


class Plan:
    """Which cells to write last, which to read first, and how to get from the one to the other.

    Its tables are columns by name, ready for `pandas.DataFrame`: `layer`, `row`, `column`, and
    each device's conductance in siemens (`g_plus` and `g_minus` on a balanced core).
    """

    def __init__(self, folder: RunFolder, plan: stored.StoredPlan) -> None:
        self._folder, self._plan = folder, plan

    def __repr__(self) -> str:
        return "\n".join(plan_lines(self._plan.summary))

    @property
    def summary(self) -> Tree:
        """What plan.json holds."""
        return plain(self._plan.summary)

    def cells(self, top: int | None = None) -> Table:
        """The cells to write last, best first, with their targets before any shift."""
        retargeter = self._retargeter(top, None)
        cells = retargeter.cells
        return retargeter.table(cells, retargeter.targets.conductances[:, cells])

    def reads(self, top: int | None = None) -> Table:
        """The cells to read, with the targets that they are written to."""
        return self._retargeter(top, None).table_of_reads()

    def retarget(
        self,
        readback: object,
        out: str | os.PathLike | None = None,
        *,
        top: int | None = None,
        read_noise: float | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> Table:
        """New targets for the plan's cells, as `analog-gsa retarget`; written to `out` if given.

        `readback` is a file; or a mapping, DataFrame or structured array with the columns of
        `reads()`; or a matrix of those columns. The result has one more column, `at_limit`, which
        marks the targets that hit the device's range.
        """
        from ..programming import readback as reading  # PyArrow is slow to load
        from ..report.export import write_targets

        retargeter = self._retargeter(top, read_noise)
        devices = retargeter.targets.core.device_names
        if isinstance(readback, str | os.PathLike):
            if out and Path(out).resolve() == Path(readback).resolve():
                raise InputError(f"{out} is the read-back. Write the targets to another file.")
            table = reading.read_file(readback, devices, encoding, decimal)
        else:
            table = reading.from_arrays(readback, devices)
        conductances = reading.conductances_for(retargeter, self._plan.layers, table)
        targets, at_limit = retargeter.new_targets(conductances)
        result = retargeter.table(retargeter.cells, targets)
        if out is not None:
            write_targets(self._folder, Path(out).expanduser(), result)
        for message in (*reading.surprise(retargeter, conductances), *_limits(result, at_limit)):
            warnings.warn(message, stacklevel=2)
        return result | {"at_limit": at_limit}

    def _retargeter(self, top: int | None, read_noise: float | None) -> Retargeter:
        if read_noise is None:
            read_noise = self._plan.summary.precision.read_noise
        if not 0 <= read_noise < np.inf:
            raise InputError(f"--read-noise is {read_noise}; give 0 or more, such as 0.1.")
        return Retargeter(self._plan, self._plan.length_for(top), read_noise)


def open_plan(folder: str | os.PathLike) -> Plan:
    """A run folder's plan, without reading its results."""
    opened = RunFolder.open(folder)
    return Plan(opened, opened.require_plan())


def _limits(table: Table, at_limit: np.ndarray) -> list[str]:
    rows = np.flatnonzero(at_limit)
    if not len(rows):
        return []
    cells = "; ".join(
        f"layer {table['layer'][k]}, row {table['row'][k]}, column {table['column'][k]}"
        for k in rows[:10]
    )
    more = f"; and {len(rows) - 10:,} more" if len(rows) > 10 else ""
    return [
        f"{len(rows):,} of the {len(at_limit):,} targets hit the device's range, and so cancel "
        f"less than they should: {cells}{more}."
    ]
