"""The files that a laboratory is handed in a chip's folder."""

import itertools
import shutil
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path

import numpy as np

from ..corrections import Corrections
from ..hardware.layout import ChipLayout
from ..programming.by_files.answers import is_named_for
from ..programming.by_files.sheets import Question, probe_tables, question_of, targets_table
from ..results.atomic import replacing
from ..results.chip_record import CHIP, PROGRAMMING, ChipRecord, ChipStep, Job
from ..results.driver_log import DRIVER_LOG
from ..results.tables import Table
from .table_files import write_csv

Writers = dict[str, Callable[[Path], None]]
"""The function that writes each file, by the file's name."""


def targets_name(step: ChipStep) -> str:
    return f"{step.name}-targets.csv"


def probes_name(step: ChipStep) -> str:
    return f"{step.name}-probes.csv"


def corrections_stem(job: Job) -> str:
    return "corrections" if job.name == PROGRAMMING else f"{job.name}-corrections"


def step_files(step: ChipStep, layout: ChipLayout) -> Writers:
    """The template is among them only until the step has been answered."""
    files: Writers = {}
    if len(step.order.cells):
        files[targets_name(step)] = lambda path: _write(path, targets_table(step, layout))
    if step.order.probes is not None:
        files[probes_name(step)] = lambda path: _write(path, *probe_tables(step, layout))
    if step.answers is None and (question := question_of(step, layout)) is not None:
        files[f"{step.answers_stem}.csv"] = partial(_write_template, question)
    return files


def set_aside(answers: Path, step: ChipStep, taken: Collection[str]) -> Writers:
    """A copy of doubtful answers, under a name that is not looked at again."""
    names = (f"{step.name}-doubtful-{number}{answers.suffix}" for number in itertools.count(1))
    name = next(n for n in names if n not in taken and not answers.with_name(n).exists())

    def copy(path: Path) -> None:
        with answers.open("rb") as source, replacing(path) as file:
            shutil.copyfileobj(source, file)

    return {name: copy}


def foreign_files(folder: Path, record: ChipRecord) -> list[str]:
    """The names of what was neither handed out nor is named as a step's answers."""
    steps = [step for job in record.jobs for step in job.steps]
    ours = {CHIP, DRIVER_LOG, *map(targets_name, steps), *map(probes_name, steps)}
    starts = (".", "~", *map(corrections_stem, record.jobs), *(f"{s.name}-doubtful" for s in steps))
    return [
        path.name
        for path in sorted(folder.iterdir())
        if path.name not in ours
        and not path.name.startswith(starts)
        and not (path.is_file() and any(is_named_for(path, step) for step in steps))
    ]


def correction_files(record: ChipRecord, job: Job, corrections: Corrections) -> Writers:
    columns = [
        _numbered(layer, "column", gain=correction.gain, offset=correction.offset)
        for layer, correction in corrections.items()
    ]
    rows = [
        _numbered(layer, "row", input_gain=correction.input_gain)
        for layer, correction in corrections.items()
    ]
    arrays = {
        f"{name}_{layer}": values
        for layer, correction in corrections.items()
        for name, values in vars(correction).items()
    }

    def write_arrays(path: Path) -> None:
        with replacing(path) as file:
            np.savez(file, format_version=record.chip_format, plan=record.plan, **arrays)

    stem = corrections_stem(job)
    return {
        f"{stem}.csv": lambda path: _write(path, *columns),
        f"{stem}-rows.csv": lambda path: _write(path, *rows),
        f"{stem}.npz": write_arrays,
    }


def _numbered(layer: int, line: str, **values: np.ndarray) -> Table:
    count = len(next(iter(values.values())))
    return {"layer": np.full(count, layer), line: np.arange(count), **values}


def _write(path: Path, *parts: Table) -> None:
    write_csv(path, parts, ascii_only=True)


def _write_template(question: Question, path: Path) -> None:
    template = question.template()
    with replacing(path) as file:
        np.savetxt(
            file,
            np.column_stack(list(template.values())),
            fmt=",".join(["%d"] * len(template)) + "," * len(question.values),
            header=",".join([*template, *question.values]),
            comments="",
        )
