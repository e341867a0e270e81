"""`Plan`: the handle on a stored plan."""

import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Unpack, cast

import numpy as np

from ..corrections import Corrections
from ..errors import InputError, printable
from ..experiment.schema import VerifySection
from ..programming.chips.bench import Bench
from ..programming.chips.chip import Chip
from ..programming.chips.wiring import Wiring
from ..programming.procedures.plans import PlanProcedures
from ..programming.read_checks import GainError
from ..programming.retarget import Retargeter
from ..report.wording import plan_lines
from ..results.chip_record import PROGRAMMING, Job, plan_identity
from ..results.folder import RunFolder
from ..results.plan import StoredPlan
from ..results.records import plain
from ..results.tables import Table, cell_table, mapping_columns
from .arguments import for_caller, public
from .next_step import NextStep
from .requests import chip_settings
from .shapes import CellColumns, PlanSummaryDict, TargetColumns, VerifyKeys


@dataclass(frozen=True)
class PlanLayer:
    """One analog layer, as a chip's driver needs to know it."""

    number: int
    """What `Chip.write` and `Chip.multiply` get as `layer`, and the key of its correction."""
    name: str
    """As in the `layer_name` column of the exports."""
    rows: int
    columns: int
    g_max: float
    """The largest conductance of a device, in siemens."""
    adc_range: float | None
    """The largest product, in siemens, that the plan expects the ADC to convert."""
    input_range: float | None
    """The layer's input, after its `input_gain`, that a chip's input of 1 is meant to stand for."""


class Plan:
    """How to program a chip. `make_plan` and `Run.plan` return one.

    Its tables are columns by name, ready for `pandas.DataFrame`: `layer`, `row`, `column`, and
    each device's conductance in siemens (`g_plus` and `g_minus` on a balanced core).
    """

    def __init__(self, folder: RunFolder, plan: StoredPlan) -> None:
        self._folder, self._plan = folder, plan
        self._procedures: dict[VerifySection, PlanProcedures] = {}

    def __repr__(self) -> str:
        return printable("\n".join(plan_lines(self._plan.summary)))

    @property
    def folder(self) -> Path:
        """The folder that holds it, which `load_run` opens."""
        return self._folder.path

    @property
    def summary(self) -> PlanSummaryDict:
        """What plan.json holds."""
        return cast(PlanSummaryDict, plain(self._plan.summary))

    @property
    def layers(self) -> list[PlanLayer]:
        """The analog layers, by rising number."""
        found, inputs = [], self._plan.inputs
        for k, mapped in enumerate(self._wiring.mapped):
            layer, given = mapped.layer, self._plan.summary.precision.adc_range
            adc_range = (given or inputs[k].adc_range) * mapped.g_max if inputs else None
            ranges = adc_range, inputs[k].peak if inputs else None
            name = layer.parameters[0].name
            found.append(PlanLayer(layer.number, name, *layer.shape, mapped.g_max, *ranges))
        return found

    @public
    def program(
        self,
        chip: Chip,
        *,
        top: int | None = None,
        gain_error: GainError | None = None,
        **keys: Unpack[VerifyKeys],
    ) -> Corrections:
        """Write every cell of a blank chip, and return each layer's digital corrections.

        A layer then computes `gain * ((x * input_gain) @ G) + offset + bias`. Products or reads
        that do not fit their targets give a warning, or an `InputError` if they cannot be this
        network's.

        Parameters
        ----------
        chip
            Your driver. A plan without rounds also needs it to have a `read` method.
        top
            Another number of precise cells than the plan's own.
        gain_error
            For a plan without rounds: which is off, if all reads have a common gain.
        keys
            How this chip is read, where that differs from what the plan was made for.
        """
        self._check_gain_error(gain_error)
        procedures = self._procedures_for(self._settings(keys))
        procedure = procedures.of_length(self._plan.length_for(top), gain_error)
        return self._drive(chip, procedure.program)

    @public
    def calibrate(self, chip: Chip, **keys: Unpack[VerifyKeys]) -> Corrections:
        """Return new corrections for a chip that holds the network already, as after drift.

        Nothing is written. A plan of rounds takes its last probes again, and any other plan the
        products of the usual calibration.
        """
        return self._drive(chip, self._procedures_for(self._settings(keys)).calibrate)

    @public
    def program_by_files(
        self,
        folder: str | os.PathLike,
        *,
        calibrate: bool = False,
        top: int | None = None,
        gain_error: GainError | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        **keys: Unpack[VerifyKeys],
    ) -> NextStep:
        """Program a chip through files, a step at a time, as `analog-gsa program` does.

        Each call takes in the answers that `folder` holds, and writes there what to do next. Call
        it until the result has `corrections`. A call that fails changes nothing.

        Parameters
        ----------
        folder
            The folder of one chip. It is new or empty at the first call.
        calibrate
            Find new corrections for a chip that is written already, as the method `calibrate` does.
        top, gain_error, keys
            As for `program`. They are remembered from the first call.
        encoding, decimal
            How the answers are written, if they are text and that cannot be detected.
        """
        from .chip_folder import held_chip_folder  # PyArrow is slow to load

        self._check_gain_error(gain_error)
        if calibrate and (top is not None or gain_error):
            raise InputError("--calibrate writes no cell, so it takes no --top or --gain-error.")
        first = Job(PROGRAMMING, self._plan.summary.precision, self._plan.summary.cells, [])
        path, identity = Path(folder).expanduser(), plan_identity(self._plan)
        with held_chip_folder(path, identity, self._wiring) as chip:
            job, is_new = chip.job(calibrate, first)
            settings = chip_settings(job.settings, keys, str(self.folder))
            cells = job.cells if top is None else self._plan.length_for(top)
            if not is_new:
                _require_as_begun(job, settings, cells, path)
            gain_error = gain_error or job.gain_error
            job = replace(job, settings=settings, cells=cells, gain_error=gain_error)
            procedures = self._procedures_for(settings)
            run = (
                procedures.calibrate
                if calibrate
                else procedures.of_length(cells, gain_error).program
            )
            step, found = chip.advance(job, run, encoding, decimal)
        _warn(found, stacklevel=4)
        return step

    @public
    def cells(self, top: int | None = None) -> CellColumns:
        """The precise cells, best first, with their targets before any shift."""
        cells = self._plan.order[: self._plan.length_for(top)]
        columns = mapping_columns(self._plan.layers, self._wiring.targets)
        devices = {name: values[cells] for name, values in columns.items()}
        return cast(CellColumns, cell_table(self._plan.layers, cells) | devices)

    @public
    def reads(self, top: int | None = None) -> CellColumns:
        """The cells to read, with the targets that they are written to."""
        return cast(CellColumns, self._retargeter(top, None).table_of_reads())

    @public
    def retarget(
        self,
        readback: object,
        out: str | os.PathLike | None = None,
        *,
        top: int | None = None,
        read_noise: float | None = None,
        gain_error: GainError | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> TargetColumns:
        """Return new targets for the plan's cells, as `analog-gsa retarget` does.

        The result has one more column than `cells()`. That is `at_limit`, which marks the targets
        that hit the device's range.

        Parameters
        ----------
        readback
            What the chip's cells read. This is a file; or a mapping, DataFrame or structured array
            with the columns of `reads()`; or a matrix of those columns.
        out
            A file to write the targets to as well.
        top
            Another number of precise cells than the plan's own.
        read_noise
            The noise of this chip's reads, as a multiple of its programming error.
        gain_error
            If all reads have a common gain, whether the "reader" or the "chip" is off.
        """
        from ..programming.readback import load_readback  # PyArrow is slow to load
        from ..report.export import write_cells

        retargeter, is_file = (
            self._retargeter(top, read_noise),
            isinstance(readback, str | os.PathLike),
        )
        if out and is_file and Path(out).resolve() == Path(str(readback)).resolve():
            raise InputError(f"{out} is the read-back. Write the targets to another file.")
        checked = load_readback(
            retargeter, readback, encoding=encoding, decimal=decimal, gain_error=gain_error, top=top
        )
        targets, at_limit = retargeter.new_targets(checked.conductances)
        result = retargeter.table(retargeter.cells, targets)
        if out is not None:
            write_cells(self._folder, Path(out).expanduser(), result)
        _warn([*checked.warnings, *_limits(result, at_limit)], stacklevel=4)
        return cast(TargetColumns, result | {"at_limit": at_limit})

    @cached_property
    def _wiring(self) -> Wiring:
        return Wiring(self._plan.layers, self._plan.targets.restore(), self._plan.tilings)

    def _check_gain_error(self, gain_error: GainError | None) -> None:
        if gain_error and self._plan.rounds:
            raise InputError("--gain-error is for a plan that reads single devices. Leave it out.")
        if gain_error not in (None, "reader", "chip"):
            raise InputError(f"--gain-error is '{gain_error}'. Give 'reader' or 'chip'.")

    def _settings(self, keys: VerifyKeys) -> VerifySection:
        return chip_settings(self._plan.summary.precision, keys, str(self.folder))

    def _procedures_for(self, settings: VerifySection) -> PlanProcedures:
        if settings not in self._procedures:
            self._procedures[settings] = PlanProcedures(self._plan, self._wiring, settings)
        return self._procedures[settings]

    def _drive(self, chip: Chip, steps: Callable[[Bench], Corrections]) -> Corrections:
        bench = Bench(chip, self._wiring)
        try:
            return steps(bench)
        finally:
            _warn(bench.warnings, stacklevel=5)

    def _retargeter(self, top: int | None, read_noise: float | None) -> Retargeter:
        self._plan.require_reads()
        if read_noise is None:
            read_noise = self._plan.summary.precision.read_noise
        if not 0 <= read_noise < np.inf:
            raise InputError(f"--read-noise is {read_noise}; give 0 or more, such as 0.1.")
        return Retargeter(self._plan, self._plan.length_for(top), read_noise)


def open_plan(folder: str | os.PathLike) -> Plan:
    """A run folder's plan, without reading its results."""
    opened = RunFolder.open(folder)
    return Plan(opened, opened.require_plan())


def _require_as_begun(job: Job, settings: VerifySection, cells: int, folder: Path) -> None:
    then, now = dict(job.settings, top=job.cells), dict(settings, top=cells)
    for key in [key for key in now if now[key] != then[key]][:1]:
        begun = f"without {key}" if then[key] is None else f"with {key} {then[key]}"
        raise InputError(
            f"The {job.name} in {folder} was begun {begun}, and cannot go on with {now[key]}. "
            "Leave that out, as the first call's options are remembered."
        )


def _warn(messages: Iterable[str], stacklevel: int) -> None:
    for message in messages:
        warnings.warn(printable(for_caller(message)), stacklevel=stacklevel)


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
