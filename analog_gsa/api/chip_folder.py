"""A chip's folder: taking in the answers that it holds, and handing out the next step."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from ..corrections import Corrections
from ..errors import InputError
from ..programming.by_files.answers import AnswerReader
from ..programming.by_files.replay import replay
from ..programming.by_files.sheets import question_of
from ..programming.chips.bench import Bench
from ..programming.chips.wiring import Wiring
from ..report import chip_files
from ..results.atomic import finish_replacing, replacing_together
from ..results.chip_record import CHIP, CHIP_FORMAT, PROGRAMMING, ChipRecord, ChipStep, Job
from ..results.lock import claimed
from .next_step import NextStep


@contextmanager
def held_chip_folder(path: Path, plan: str, wiring: Wiring) -> Iterator["ChipFolder"]:
    """A new or empty folder, or one that was begun with the plan of this identity."""
    if path.is_file():
        raise InputError(f"{path} is a file. Give a folder for the chip, which may be new.")
    finish_replacing(path)
    if not (path / CHIP).is_file():
        for other in sorted(path.glob("[!.]*"))[:1]:
            raise InputError(
                f"{path} holds {other.name} but no {CHIP}, so it is not a chip's folder. Give a "
                f"new or empty one, or restore its {CHIP}."
            )
    with claimed(path, resume=True):
        if (path / CHIP).is_file():
            record = ChipRecord.load(path / CHIP)
        else:
            record = ChipRecord(CHIP_FORMAT, plan, uuid.uuid4().hex, [])
        if record.plan != plan:
            raise InputError(
                f"{path} was begun with another plan ({record.plan}; this one is {plan}). Give "
                "the run folder that holds that plan, or a new folder for a blank chip."
            )
        yield ChipFolder(path, record, wiring)


@dataclass(frozen=True, eq=False)
class ChipFolder:
    path: Path
    record: ChipRecord
    wiring: Wiring

    def job(self, calibrate: bool, first: Job) -> tuple[Job, bool]:
        """Return the job to go on with, and whether it is new. An empty folder starts `first`."""
        jobs = self.record.jobs
        if not calibrate:
            if jobs and jobs[0].name != PROGRAMMING:
                raise InputError(
                    f"{self.path} is for a chip that holds its network already. Give --calibrate, "
                    "or a new folder for a blank chip."
                )
            return (jobs[0], False) if jobs else (first, True)
        if jobs and not jobs[-1].done:
            if jobs[-1].name == PROGRAMMING:
                raise InputError(
                    f"The chip of {self.path} is still being programmed. Finish that first, "
                    "without --calibrate."
                )
            return jobs[-1], False
        number = 1 + sum(job.name != PROGRAMMING for job in jobs)
        settings = jobs[-1].settings if jobs else first.settings
        return Job(f"calibration-{number}", settings, 0, []), True

    def advance(
        self,
        job: Job,
        procedure: Callable[[Bench], Corrections],
        encoding: str | None,
        decimal: str | None,
    ) -> tuple[NextStep, list[str]]:
        """The next step, and warnings. Nothing is stored unless the procedure takes the answers."""
        tickets = {step.ticket: step.name for one in self.record.jobs for step in one.steps}
        steps = self._answered(job.steps, AnswerReader(self.path, tickets, encoding, decimal))
        replayed = replay(procedure, self.wiring, steps)
        if replayed.order:
            name = f"round-{len(steps) + 1}" if job.name == PROGRAMMING else job.name
            steps.append(ChipStep(name, self.record.ticket_for(name), replayed.order))
        job = replace(job, steps=steps, done=replayed.corrections is not None)
        self._store(job, replayed.corrections)
        return self._next_step(job, replayed.corrections), replayed.warnings

    def _answered(self, steps: list[ChipStep], reader: AnswerReader) -> list[ChipStep]:
        """Take in the answers. Only the last step's may be new, as no target follows from them."""
        found = list(steps)
        for k, step in enumerate(steps):
            question = question_of(step, self.wiring)
            if question is None:
                continue
            if step.answers and step is not steps[-1]:
                reader.require_unchanged(question, step.answers)
            else:
                found[k] = replace(step, answers=reader.latest(question, step.answers))
        return found

    def _store(self, job: Job, corrections: Corrections | None) -> None:
        """All or nothing. A step's file is never replaced, but a lost one is written again."""
        jobs = {one.name: one for one in self.record.jobs} | {job.name: job}
        record = replace(self.record, jobs=list(jobs.values()))
        files: chip_files.Writers = {CHIP: record.save}
        for step in job.steps:
            own = chip_files.step_files(step, self.wiring)
            files |= {name: own[name] for name in own if not (self.path / name).exists()}
        if corrections is not None:
            files |= chip_files.correction_files(record, job, corrections)
        with replacing_together(self.path) as drafts:
            for name, write in files.items():
                write(drafts / name)

    def _next_step(self, job: Job, corrections: Corrections | None) -> NextStep:
        step = job.steps[-1]
        order, question = step.order, question_of(step, self.wiring)
        is_open, stem = step.answers is None, chip_files.corrections_stem(job)
        has_targets, has_probes = len(order.cells) > 0, order.probes is not None
        return NextStep(
            name=step.name,
            targets=self.path / chip_files.targets_name(step) if is_open and has_targets else None,
            probes=self.path / chip_files.probes_name(step) if is_open and has_probes else None,
            answers=self.path / f"{question.stem}.csv" if is_open and question else None,
            corrections=corrections,
            corrections_file=None if corrections is None else self.path / f"{stem}.csv",
        )
