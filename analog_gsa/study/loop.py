"""The run loop."""

import time
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import replace

from .._support import _memory
from .._support._progress import progress as progress_bar
from .._support._progress import say
from .._support._stopping import StopRequest, stop_requests
from ..errors import InputError, Stopped
from ..experiment.reader import Source
from ..experiment.schema import Experiment
from ..results.folder import STATE, RunFolder
from ..subject.supplied import Supplied
from .checkpoint import Checkpoint
from .resuming import resume
from .self_check import check_fit
from .snapshots import stops, take_snapshot
from .study import Study, prepare

Steps = Callable[[Study, Checkpoint], Generator[None, None, None]]
"""Fills a checkpoint's tally. It pauses often, each time with the tally whole, and at each of
`snapshots.stops`."""


def run_study(
    experiment: Experiment,
    source: Source,
    supplied: Supplied,
    folder: RunFolder,
    *,
    cluster: AbstractContextManager[Steps] | None,
    progress: bool,
) -> Checkpoint:
    """Start or resume the run in `folder`, which the caller has claimed, and take it to its end."""
    study, checkpoint = _open(experiment, source, supplied, folder)
    subject, done = study.subject, checkpoint.tally.count
    say(
        f"{experiment.name}: {subject.layout.size:,} weights, simulator {subject.sampler.name}, "
        f"inference {subject.inference.name}, method {experiment.method}"
        + (f"; {folder.path} already holds {done:,} realizations" if done else ""),
        progress,
    )
    for caution in checkpoint.provenance.cautions:  # now, and not only after hours of waiting
        say(f"Warning: {caution}", progress)
    if cluster is None or done >= experiment.samples:
        cluster = nullcontext(_local_steps)
    with cluster as steps:
        checkpoint.save_with_experiment(folder)
        with stop_requests() as request, closing(steps(study, checkpoint)) as stepping:
            _Loop(study, checkpoint, folder, request, progress).run(stepping)
    return checkpoint


def _open(
    experiment: Experiment, source: Source, supplied: Supplied, folder: RunFolder
) -> tuple[Study, Checkpoint]:
    if not folder.has(STATE):
        study = prepare(experiment, source, supplied)
        with source.locating():
            return study, Checkpoint.begin(study)
    checkpoint = Checkpoint.load(folder)
    supplied = replace(supplied, only_layers=checkpoint.analog_layers)
    study = prepare(experiment, source, supplied, checkpoint.earlier(experiment.plan))
    with source.locating():
        resume(checkpoint, study, folder)
    return study, checkpoint


def _local_steps(study: Study, checkpoint: Checkpoint) -> Generator[None, None, None]:
    for stop in stops(study.experiment, checkpoint.tally.count):
        yield from checkpoint.tally.fill(study, checkpoint.tally.count, stop)


class _Loop:
    """Takes the steps, and between them saves, takes stock, and stops if asked to."""

    def __init__(
        self,
        study: Study,
        checkpoint: Checkpoint,
        folder: RunFolder,
        request: StopRequest,
        shown: bool,
    ) -> None:
        self._study, self._checkpoint, self._folder = study, checkpoint, folder
        self._request, self._shown = request, shown
        self._saved_at = time.monotonic()

    def run(self, steps: Iterator[None]) -> None:
        try:
            self._sample(steps)
            self._self_check()
        except (Stopped, InputError):  # both come between steps, or before one changes anything
            self._save()
            raise
        self._save()

    def _sample(self, steps: Iterator[None]) -> None:
        experiment, tally = self._study.experiment, self._checkpoint.tally
        pending = set(stops(experiment, tally.count))
        with progress_bar("Realizations", tally.count, experiment.samples, self._shown) as show:
            for _ in steps:
                if tally.count in pending:
                    pending.remove(tally.count)
                    take_snapshot(self._checkpoint, self._folder)
                show(tally.count)
                self._request.check()
                if time.monotonic() - self._saved_at >= experiment.checkpoint_seconds:
                    self._save()

    def _self_check(self) -> None:
        total, check = self._study.experiment.gradient.check_samples, self._checkpoint.current_check
        if check and check.is_made_for(total):
            return
        fit = self._checkpoint.tally.estimator.fit()
        if fit is None:
            return
        self._save()
        with progress_bar("Self-check", 0, total, self._shown) as show:
            for share in check_fit(self._study, self._checkpoint, fit):
                show(int(share * total))
                self._request.check()

    def _save(self) -> None:
        self._checkpoint.seconds += time.monotonic() - self._saved_at
        self._checkpoint.save(self._folder)
        _memory.release(self._study.subject.layout.size)  # or freed arrays add up in a long run
        self._saved_at = time.monotonic()
