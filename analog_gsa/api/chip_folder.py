"""One chip's progress: taking in its answers, and going on by its driver or through files."""

import uuid
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from ..corrections import Corrections
from ..errors import InputError
from ..hardware.layout import ChipLayout
from ..programming.by_files.answers import AnswerReader, first_change
from ..programming.by_files.replay import InterruptedWrite, ReplaySession
from ..programming.by_files.sheets import question_of
from ..programming.chip.chip import Chip
from ..programming.chip.session import ChipSession
from ..report import chip_files
from ..results.atomic import finish_replacing, replacing_together
from ..results.chip_record import CHIP, CHIP_FORMAT, PROGRAMMING, ChipRecord, ChipStep, Job
from ..results.driver_log import DriverLog
from ..results.lock import claimed
from .next_step import NextStep, OnDoubt

UNDELIVERED = ".undelivered"
"""It stands from when corrections are stored until the call that found them returns."""


@contextmanager
def held_chip_folder(path: Path, plan: str, layout: ChipLayout) -> Iterator["ChipProgress"]:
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
        progress = ChipProgress(path, plan, layout)
        if progress.record.plan != plan:
            raise InputError(
                f"{path} was begun with another plan ({progress.record.plan}; this one is {plan}). "
                "Give the run folder that holds that plan, or a new folder for a blank chip."
            )
        yield progress


@dataclass(frozen=True)
class CallOptions:
    """What one call says. None of it is remembered."""

    warn: Callable[[list[str]], None]
    chip: Chip | None = None
    """Without a driver, the work is handed out as files."""
    on_doubt: OnDoubt = "retake"
    interrupted_write: InterruptedWrite | None = None
    encoding: str | None = None
    decimal: str | None = None


class _Doubted(Exception):
    """Nothing is to follow from a step's answers until they have been taken again."""


class ChipProgress:
    """The record of one chip, in its folder; or in memory, where `path` is None."""

    def __init__(self, path: Path | None, plan: str, layout: ChipLayout) -> None:
        self.path, self.layout, self.log = path, layout, DriverLog(path)
        self.record = ChipRecord(CHIP_FORMAT, plan, uuid.uuid4().hex, [])
        if path and (path / CHIP).is_file():
            self.record = ChipRecord.load(path / CHIP)

    @property
    def title(self) -> str:
        return f"the chip in {self.path}" if self.path else "this chip"

    def take_over(self, other: "ChipProgress") -> None:
        """Go on in this new folder with a chip that was begun without one."""
        for name, entry in other.log.in_memory.items():
            self.log.put(name, entry)
        for job in other.record.jobs:
            self._store(job)

    def require_programmed(self) -> None:
        """Refuse a chip that has been begun and not finished."""
        jobs = self.record.jobs
        if jobs and jobs[0].name == PROGRAMMING and not jobs[0].done and self.programming():
            raise InputError(
                f"Nothing can be calibrated while {self.title} is still being programmed. Finish "
                "that first."
            )

    def programming(self) -> Job | None:
        """The job that writes the chip, if it has been begun."""
        jobs = self.record.jobs
        if jobs and jobs[0].name != PROGRAMMING:
            raise InputError(
                f"{self.path} is for a chip that holds its network already. Give --calibrate, "
                "or a new folder for a blank chip."
            )
        if len(jobs) > 1 and not jobs[-1].done:
            raise InputError(
                f"In {self.path}, {jobs[-1].name} is waiting, so the earlier corrections are out "
                "of date. Give --calibrate to go on with it."
            )
        return jobs[0] if jobs and (jobs[0].steps or self.log.names("write")) else None

    def calibration(self, options: CallOptions) -> Job | None:
        """The calibration to go on with, unless a new one is due."""
        self.require_programmed()
        if not self.record.jobs or (last := self.record.jobs[-1]).name == PROGRAMMING:
            return None
        if not last.done:
            return last
        if options.chip is not None or not last.steps:
            return None
        before, now = last.steps[-1].answers, self.with_answers(last, options).steps[-1].answers
        is_retaken = before and now and first_change(before, now) is not None
        return last if is_retaken or (self.path and (self.path / UNDELIVERED).exists()) else None

    def with_answers(self, job: Job, options: CallOptions) -> Job:
        """Take in the files. Only answers from which no target follows yet may be new."""
        if self.path is None:
            return job
        tickets = {step.ticket: step.name for known in self.record.jobs for step in known.steps}
        reader = AnswerReader(self.path, tickets, options.encoding, options.decimal)
        steps = list(job.steps)
        for k, step in enumerate(job.steps):
            if not reader.files_for(step) or not (question := question_of(step, self.layout)):
                continue
            is_followed = step is not job.steps[-1] or self.log.names(f"write-{k + 2}-")
            if step.answers and is_followed and job.name == PROGRAMMING:
                reader.require_unchanged(step, question)
            else:
                steps[k] = replace(step, answers=reader.latest(step, question))
        return replace(job, steps=steps)

    def advance(
        self,
        job: Job,
        procedure: Callable[[Job], Callable[[ChipSession], Corrections]],
        call: CallOptions,
    ) -> tuple[Job, Corrections | None]:
        """Go as far as the answers and the driver allow. Refused answers are never stored."""
        stored = next((known.steps for known in self.record.jobs if known.name == job.name), [])
        accepted = {step.name: step.answers for step in stored if step.answers}
        job = self._taken_up(job, call)

        def review(step: ChipStep, doubts: list[str]) -> None:
            # Edited last answers only give warnings, unless a driver is about to act on them.
            if step.name in accepted and (call.chip is None or step.answers is accepted[step.name]):
                return
            is_retake = step.doubtful is not None and step.answers is not step.doubtful
            tolerated = {"retake": is_retake, "stop": False, "accept": True}[call.on_doubt]
            if doubts and not tolerated:
                raise _Doubted(*doubts)
            if call.chip is not None:
                call.warn(doubts)
                self._store(replace(job, steps=list(session.steps)))

        session = ReplaySession(
            call.chip, self.layout, self.record, job, self.log, review, call.interrupted_write
        )
        try:
            corrections = session.replay(procedure(job))
        except _Doubted as doubted:
            job = self._held(replace(job, steps=session.steps, done=False), call)
            call.warn(list(doubted.args))
            if call.chip is None:
                call.warn(self._unread_files(job, stored))
                return job, None
            if call.on_doubt == "stop":
                raise InputError(
                    f"{' '.join(doubted.args)} Nothing has been written on their strength. Call "
                    "again to take them again, or with on_doubt='accept' to go on with them."
                ) from None
            return self.advance(job, procedure, call)
        job = replace(job, steps=session.steps, done=corrections is not None)
        steps = zip(stored, job.steps, strict=False)
        reissued = [now for before, now in steps if before.ticket != now.ticket]
        files = self._sheets(job, reissued) if call.chip is None else {}
        if job.done and [step.answers for step in job.steps] != [step.answers for step in stored]:
            files[UNDELIVERED] = Path.touch
        self._store(
            job,
            files,
            corrections,
            [name for step in reissued for name in chip_files.step_files(step, self.layout)],
        )
        if call.chip is None:
            call.warn([*session.warnings, *self._unread_files(job, stored)])
        return job, corrections

    def _taken_up(self, job: Job, call: CallOptions) -> Job:
        """Decide what becomes of a last step that has no answers."""
        steps, outdated = list(job.steps), []
        last = steps[-1] if steps and steps[-1].answers is None else None
        if last and last.doubtful and last.settings in (None, job.settings):
            if call.chip is None or call.on_doubt == "accept":
                steps[-1] = replace(last, answers=last.doubtful)
        elif last and call.chip is not None and len(last.order.cells) and not last.is_written:
            if call.interrupted_write == "skip":
                steps[-1] = replace(last, is_written=True)
            elif call.interrupted_write == "repeat":
                outdated = list(chip_files.step_files(steps.pop(), self.layout))
            else:
                raise InputError(
                    f"{self.path}: {chip_files.targets_name(last)} has been handed out, and only "
                    "you know whether its cells were written. Give interrupted_write='skip' if "
                    "they all were, or 'repeat' to have the driver write them."
                )
        if call.chip is not None and job.name == PROGRAMMING:
            # The plan and the options are on record before the first write.
            known = self.record.jobs[0].steps[: len(steps)] if self.record.jobs else []
            unchecked = [
                replace(step, answers=before.answers)
                for step, before in zip(steps, known, strict=True)
            ]
            job = replace(job, done=job.done and not outdated)
            self._store(replace(job, steps=unchecked), outdated=outdated)
        return replace(job, steps=steps)

    def _held(self, job: Job, call: CallOptions) -> Job:
        """Set the last step's answers aside, so that any that come now are a second take."""
        *earlier, step = job.steps
        assert step.answers
        held = replace(step, answers=None, doubtful=step.answers, is_written=True)
        job = replace(job, steps=[*earlier, held])
        files: chip_files.Writers = {}
        outdated = []
        if self.path and step.answers is not step.doubtful:
            for path in AnswerReader(self.path, {}).files_for(step):
                files |= chip_files.set_aside(path, step, files)
                outdated.append(path.name)
        if call.chip is None:
            files |= self._sheets(job, [held] if outdated else [])
        self._store(job, files, outdated=outdated)
        return job

    def _sheets(self, job: Job, anew: Collection[ChipStep]) -> chip_files.Writers:
        """The files of new steps and of those to write `anew`, and any that were lost."""
        assert self.path
        return {
            name: write
            for step in job.steps
            if step.answers is None or step.answers.file
            for name, write in chip_files.step_files(step, self.layout).items()
            if step in anew or not (self.path / name).exists()
        }

    def _store(
        self,
        job: Job,
        files: chip_files.Writers | None = None,
        corrections: Corrections | None = None,
        outdated: Collection[str] = (),
    ) -> None:
        """Store all of it or nothing."""
        jobs = {known.name: known for known in self.record.jobs} | {job.name: job}
        record = replace(self.record, jobs=list(jobs.values()))
        if self.path:
            files = {CHIP: record.save, **(files or {})}
            if corrections is not None:
                files |= chip_files.correction_files(record, job, corrections)
            with replacing_together(self.path, outdated) as drafts:
                for name, write in files.items():
                    write(drafts / name)
        self.record = record

    def _unread_files(self, job: Job, stored: list[ChipStep]) -> list[str]:
        """Warn of files that may be meant as answers, if a step is still waiting for some."""
        if self.path is None or job.done or len(job.steps) != len(stored):
            return []
        names = chip_files.foreign_files(self.path, self.record)
        return [
            f"No answers to {job.steps[-1].name} were found. {self.path} also holds "
            f"{', '.join(names[:5])}. If the answers are there, save them as "
            f"{job.steps[-1].answers_stem}, with their own ending."
        ] * bool(names)

    def delivered(self) -> None:
        """End a call. One that is killed before this is not taken to have given its corrections."""
        if self.path:
            (self.path / UNDELIVERED).unlink(missing_ok=True)

    def next_step(self, job: Job, corrections: Corrections | None) -> NextStep:
        assert self.path
        step, file = job.steps[-1] if job.steps else None, None
        if corrections is not None:
            file = self.path / f"{chip_files.corrections_stem(job)}.csv"
        if step is None or step.answers:
            return NextStep(step.name if step else job.name, None, None, None, corrections, file)
        order, path = step.order, self.path
        has_targets = len(order.cells) and not step.is_written
        return NextStep(
            name=step.name,
            targets=path / chip_files.targets_name(step) if has_targets else None,
            probes=path / chip_files.probes_name(step) if order.probes is not None else None,
            answers=path / f"{step.answers_stem}.csv" if order.has_question else None,
            corrections=corrections,
            corrections_file=file,
            is_retake=step.doubtful is not None,
        )
