"""`Plan`: the handle on a stored plan."""

import inspect
import os
import warnings
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Unpack, cast, get_args

import numpy as np

from ..corrections import Corrections
from ..errors import InputError, printable
from ..experiment.schema import VerifySection
from ..programming.by_files.replay import InterruptedWrite
from ..programming.chip.chip import Chip
from ..programming.chip.session import ChipSession
from ..programming.procedures.plans import PlanProcedures
from ..programming.readback.checks import GainError
from ..programming.readback.retarget import Retargeter
from ..report.wording import plan_lines
from ..results.chip_record import CHIP, PROGRAMMING, Job, plan_identity
from ..results.folder import RunFolder
from ..results.plan import StoredPlan
from ..results.records import plain
from ..results.tables import Table, cell_table, mapping_table
from .arguments import for_caller, public
from .known_chips import progress_by_plan
from .next_step import NextStep, OnDoubt
from .requests import chip_settings
from .shapes import CellColumns, PlanSummaryDict, TargetColumns, VerifyKeys

if TYPE_CHECKING:
    from .chip_folder import CallOptions, ChipProgress

_READOUT_KEYS = {"adc_range", "adc_bits", "dac_bits", "unsigned_inputs", "read_noise", "repeats"}
"""They say how answers are taken, so they may change between one take and the next."""
_FINISHED = (
    "This chip object has been programmed with this plan already, so nothing is written, and the "
    "corrections from then are returned. If it now drives a blank chip, give blank=True."
)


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
        self._procedures: dict[str, PlanProcedures] = {}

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
        for k, mapped in enumerate(self._plan.layout.mapped):
            layer, given = mapped.layer, self._plan.summary.precision
            adc_range = inputs[k].full_scale_current(given) * mapped.g_max if inputs else None
            ranges = adc_range, inputs[k].peak if inputs else None
            name = self._plan.layers[k].parameters[0].name
            found.append(PlanLayer(layer.number, name, *layer.shape, mapped.g_max, *ranges))
        return found

    @public
    def program(
        self,
        chip: Chip,
        *,
        folder: str | os.PathLike | None = None,
        top: int | None = None,
        gain_error: GainError | None = None,
        on_doubt: OnDoubt = "retake",
        interrupted_write: InterruptedWrite | None = None,
        blank: bool = False,
        **keys: Unpack[VerifyKeys],
    ) -> Corrections:
        """Write every cell of a blank chip once, and return each layer's digital corrections.

        A layer then computes `gain * ((x * input_gain) @ G) + offset + bias`. Products or reads
        that do not fit their targets give a warning before the next write, or an `InputError` if
        they cannot be this network's. After any failure, the same call goes on where it stopped.
        On a finished chip it writes nothing, and returns the corrections again.

        Parameters
        ----------
        chip
            Your driver. A plan without rounds also needs it to have a `read` method.
        folder
            Where this one chip's progress is kept. Without it, that lasts as long as `chip` does.
        top
            Another number of precise cells than the plan's own.
        gain_error
            For a plan without rounds: which is off, if all reads have a common gain.
        on_doubt
            After a warning, "retake" takes the answers once more and goes on with those, "stop"
            raises `InputError`, and "accept" goes on with the answers at hand.
        interrupted_write
            For a write that never returned: "repeat", "skip", or how many cells it wrote.
        blank
            The object `chip` now drives another chip, so forget what it has done.
        keys
            How this chip is read, where that differs from what the plan was made for.
        """
        from .chip_folder import CallOptions, ChipProgress, held_chip_folder  # PyArrow is slow

        self._check_options(gain_error, on_doubt, interrupted_write)
        call = CallOptions(_warning_once(), chip, on_doubt, interrupted_write)
        known = progress_by_plan(chip)
        before = None if blank else known.get(self._identity)
        place = before if folder is None else Path(folder).expanduser().absolute()
        if folder is None and isinstance(place, Path) and not (place / CHIP).is_file():
            raise InputError(
                f"This chip's progress was kept in {place}, which has no {CHIP} now. Give the "
                "folder where it is, or blank=True for a blank chip."
            )
        if place is None:
            place = ChipProgress(None, self._identity, self._plan.layout)
        with (
            held_chip_folder(place, self._identity, self._plan.layout)
            if isinstance(place, Path)
            else nullcontext(place)
        ) as progress:
            if blank and progress.record.jobs:
                raise InputError(
                    f"{folder} belongs to a chip already. Give the blank one a new one."
                )
            is_moved = isinstance(before, ChipProgress) and not progress.record.jobs
            if is_moved:
                progress.take_over(cast(ChipProgress, before))
            known[self._identity] = place
            if (folder is None or is_moved) and any(job.done for job in progress.record.jobs):
                call.warn([_FINISHED])
            _, corrections = self._advance(progress, call, False, top, gain_error, keys)
        progress.delivered()
        return cast(Corrections, corrections)

    @public
    def calibrate(
        self,
        chip: Chip,
        *,
        folder: str | os.PathLike | None = None,
        on_doubt: OnDoubt = "retake",
        **keys: Unpack[VerifyKeys],
    ) -> Corrections:
        """Return new corrections for a chip that holds the network already, as after drift.

        Nothing is written. A plan of rounds takes its last probes again, and any other plan the
        products of the usual calibration. The arguments are as for `program`. In a `folder`, the
        corrections are stored as the chip's latest, and its earlier `keys` are remembered.
        """
        from .chip_folder import CallOptions, ChipProgress, held_chip_folder  # PyArrow is slow

        self._check_options(None, on_doubt, None)
        call = CallOptions(_warning_once(), chip, on_doubt)
        if isinstance(begun := progress_by_plan(chip).get(self._identity), ChipProgress):
            begun.require_programmed()
        with (
            nullcontext(ChipProgress(None, self._identity, self._plan.layout))
            if folder is None
            else held_chip_folder(Path(folder).expanduser(), self._identity, self._plan.layout)
        ) as progress:
            _, corrections = self._advance(progress, call, True, None, None, keys)
        progress.delivered()
        return cast(Corrections, corrections)

    @public
    def program_by_files(
        self,
        folder: str | os.PathLike,
        *,
        calibrate: bool = False,
        top: int | None = None,
        gain_error: GainError | None = None,
        on_doubt: OnDoubt = "retake",
        interrupted_write: InterruptedWrite | None = None,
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
        on_doubt, interrupted_write
            As for `program`. With "stop", doubtful answers are asked for again every time.
        encoding, decimal
            How the answers are written, if they are text and that cannot be detected.
        """
        from .chip_folder import CallOptions, held_chip_folder  # PyArrow is slow to load

        self._check_options(gain_error, on_doubt, interrupted_write)
        if calibrate and (top is not None or gain_error):
            raise InputError("--calibrate writes no cell, so it takes no --top or --gain-error.")
        call = CallOptions(_warning_once(), None, on_doubt, interrupted_write, encoding, decimal)
        with held_chip_folder(
            Path(folder).expanduser(), self._identity, self._plan.layout
        ) as progress:
            step = progress.next_step(
                *self._advance(progress, call, calibrate, top, gain_error, keys)
            )
        progress.delivered()
        return step

    @public
    def cells(self, top: int | None = None) -> CellColumns:
        """The precise cells, best first, with their targets before any shift."""
        cells = self._plan.order[: self._plan.length_for(top)]
        table = cell_table(self._plan.layers, cells) | mapping_table(self._plan.layout, cells)
        return cast(CellColumns, table)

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
        from ..programming.readback.reader import load_readback  # PyArrow is slow to load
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
        _warn([*checked.warnings, *_limits(result, at_limit)])
        return cast(TargetColumns, result | {"at_limit": at_limit})

    @cached_property
    def _identity(self) -> str:
        return plan_identity(self._plan)

    def _check_options(
        self, gain_error: GainError | None, on_doubt: OnDoubt, write: InterruptedWrite | None
    ) -> None:
        if on_doubt not in get_args(OnDoubt):
            raise InputError(f"--on-doubt is '{on_doubt}'. Give 'retake', 'stop' or 'accept'.")
        is_count = (
            isinstance(write, int | np.integer) and not isinstance(write, bool) and write >= 0
        )
        if not is_count and write not in (None, "repeat", "skip"):
            raise InputError(
                f"--interrupted-write is '{write}'. Give 'repeat', 'skip' or a number of cells."
            )
        if gain_error and self._plan.rounds:
            raise InputError("--gain-error is for a plan that reads single devices. Leave it out.")
        if gain_error not in (None, "reader", "chip"):
            raise InputError(f"--gain-error is '{gain_error}'. Give 'reader' or 'chip'.")

    def _procedures_for(self, settings: VerifySection) -> PlanProcedures:
        key = settings.model_dump_json()  # a list of ages cannot be hashed
        if key not in self._procedures:
            self._procedures[key] = PlanProcedures(self._plan, settings)
        return self._procedures[key]

    def _advance(
        self,
        progress: "ChipProgress",
        call: "CallOptions",
        calibrate: bool,
        top: int | None,
        gain_error: GainError | None,
        keys: VerifyKeys,
    ) -> tuple[Job, Corrections | None]:
        """Find the job that a call means, give it the call's options, and go on with it."""
        jobs, summary = progress.record.jobs, self._plan.summary
        job = progress.calibration(call) if calibrate else progress.programming()
        if job is None and calibrate:
            number = 1 + sum(known.name != PROGRAMMING for known in jobs)
            usual = jobs[-1].settings if jobs else summary.precision
            job = Job(f"calibration-{number}", usual, 0, [])
        job = progress.with_answers(job, call) if job else None
        is_begun = job is not None and bool(job.steps or not calibrate)
        job = job or Job(PROGRAMMING, summary.precision, summary.cells, [])
        settings = chip_settings(job.settings, keys, str(self.folder))
        cells = job.cells if top is None else self._plan.length_for(top)
        if is_begun:
            _require_as_begun(job, settings, cells, progress)
        if settings != job.settings:
            steps = [replace(step, settings=step.settings or job.settings) for step in job.steps]
            job = replace(job, steps=steps)
        job = replace(job, settings=settings, cells=cells, gain_error=gain_error or job.gain_error)
        if len(jobs) > 1 and not calibrate:  # the latest calibration's corrections are in force
            job = progress.with_answers(jobs[-1], call)
        return progress.advance(job, self._procedure_of, call)

    def _procedure_of(self, job: Job) -> Callable[[ChipSession], Corrections]:
        earlier = [step.settings or job.settings for step in job.steps if step.answers]
        if job.name != PROGRAMMING:
            return self._procedures_for(earlier[0] if earlier else job.settings).calibrate
        procedures = self._procedures_for(job.settings)
        return procedures.of_length(job.cells, job.gain_error, earlier).program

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


def _require_as_begun(
    job: Job, settings: VerifySection, cells: int, progress: "ChipProgress"
) -> None:
    """Only the readout may change, and not while a first take with the earlier one is waiting."""
    stored = next(known for known in progress.record.jobs if known.name == job.name)
    is_waiting = any(
        step.answers is not before.answers and not step.doubtful
        for step, before in zip(job.steps, stored.steps, strict=True)
    )
    free = set() if job.done or is_waiting else _READOUT_KEYS
    then, now = dict(job.settings, top=job.cells), dict(settings, top=cells)
    for key in [key for key in now if now[key] != then[key] and key not in free][:1]:
        begun = f"without {key}" if then[key] is None else f"with {key} {then[key]}"
        retake = " To take the waiting answers again with it, move them away first."
        raise InputError(
            f"The {job.name} of {progress.title} was begun {begun}, and cannot go on with "
            f"{now[key]}. Leave that out, as the first call's options are remembered."
            + retake
            * (key in _READOUT_KEYS and not job.done)
        )


def _warn(messages: Iterable[str]) -> None:
    """Each warning points at the caller's own line."""
    package, frame, level = str(Path(__file__).parents[1]) + os.sep, inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(printable(for_caller(message)), stacklevel=level)


def _warning_once() -> Callable[[list[str]], None]:
    """A second take that confirms a doubt does not name it again."""
    said: set[str] = set()

    def warn(messages: list[str]) -> None:
        _warn([message for message in messages if message not in said])
        said.update(messages)

    return warn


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
