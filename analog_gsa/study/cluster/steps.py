"""The run loop's steps on a cluster: keep the workers supplied, and add their results in order."""

import math
import time
from collections import deque
from collections.abc import Generator
from concurrent.futures import CancelledError
from dataclasses import dataclass

from distributed import Client, Future, KilledWorker

from ..._support._progress import say
from ...errors import InputError
from ..checkpoint import Checkpoint
from ..snapshots import stops
from ..study import Study
from ..tally import Tally
from .order import Order
from .tasks import Tasks, result_of

TRAFFIC = 20e6
"""Bytes per second: tasks are made long enough that their results arrive no faster than this."""

_PAUSE_SECONDS = 0.05
_COUNT_SECONDS = 2.0


class _Workers:
    """Counts the workers now and then, as they may join and leave at any time."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._count: int | None = None
        self._counted_at = -math.inf

    def count(self) -> int:
        """Says so when there turn out to be none."""
        if self._count is None or time.monotonic() - self._counted_at >= _COUNT_SECONDS:
            before, self._count = self._count, len(self._client.nthreads())
            self._counted_at = time.monotonic()
            say(
                "The cluster has no workers. Waiting for one to join; Ctrl-C stops the run.",
                self._count == 0 and before != 0,
            )
        return self._count


@dataclass(frozen=True)
class _Sizing:
    """How many realizations to put in a task."""

    realizations: int
    seconds_each: float
    checkpoint_seconds: float
    result_bytes: int

    def size(self, workers: int) -> int:
        several_per_checkpoint = self.checkpoint_seconds / 4
        within_traffic = self.result_bytes * workers / TRAFFIC
        seconds = max(several_per_checkpoint, within_traffic)
        fair_share = self.realizations / workers
        return math.ceil(min(seconds / self.seconds_each, fair_share))


def steps(client: Client, study: Study, checkpoint: Checkpoint) -> Generator[None, None, None]:
    """Fill the checkpoint's tally on the client's workers, pausing as `loop.Steps` does."""
    try:
        tasks = Tasks(client, Order.of(study, checkpoint.tally))
        yield from _fill(checkpoint.tally, study, tasks, _Workers(client))
    except Exception as error:
        lost = isinstance(error, KilledWorker | CancelledError | OSError)
        if not lost and client.status == "running":  # a closed client fails in many ways
            raise
        raise InputError(
            f"The cluster failed ({type(error).__name__}: {error}). Check the scheduler and the "
            "workers' memory. The same command resumes."
        ) from None


def _fill(
    tally: Tally, study: Study, tasks: Tasks, workers: _Workers
) -> Generator[None, None, None]:
    probe = tasks.probe()
    while not probe.done():
        workers.count()
        time.sleep(_PAUSE_SECONDS)
        yield
    experiment = study.experiment
    sizing = _Sizing(
        realizations=experiment.samples - tally.count,
        seconds_each=result_of(probe),
        checkpoint_seconds=experiment.checkpoint_seconds,
        result_bytes=tally.estimator.state_bytes(len(study.subject.metrics)),
    )

    cuts = stops(experiment, tally.count)  # no stretch crosses one
    submitted, running = tally.count, deque[Future]()
    while tally.count < experiment.samples:
        present = max(1, workers.count())
        while submitted < experiment.samples and len(running) < 2 * present + 2:
            next_cut = next(cut for cut in cuts if cut > submitted)
            stop = min(submitted + sizing.size(present), next_cut)
            running.append(tasks.stretch(submitted, stop))
            submitted = stop
        if running[0].done():
            tally.append(result_of(running.popleft()).restore())
        else:
            time.sleep(_PAUSE_SECONDS)
        yield
