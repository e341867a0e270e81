"""Runs on dask.distributed.

A task is a stretch of consecutive realizations, and returns their tally. It depends on nothing
but its range, so dask can repeat it if a worker is lost; and the run appends each stretch once,
in order, so its state is always that of realizations 0 to n.
"""

import logging
import math
import time
import uuid
import warnings
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from .. import _threads
from ..errors import InputError
from . import worker
from .checkpoint import Checkpoint
from .loop import Steps
from .snapshots import stops
from .study import Study

TRAFFIC = 20e6
"""Bytes per second: tasks are made long enough that their results arrive no faster than this."""


def _wait(future: Any) -> Iterator[None]:
    while not future.done():
        time.sleep(0.05)
        yield


def _result(future: Any) -> Any:
    from distributed import KilledWorker

    try:
        return future.result()
    except InputError:
        raise
    except (KilledWorker, CancelledError, OSError) as error:
        raise InputError(
            f"The cluster failed ({type(error).__name__}: {error}). Check the scheduler and the "
            "workers' memory. The same command resumes."
        ) from None


def _steps(client: Any, study: Study, checkpoint: Checkpoint) -> Generator[None, None, None]:
    experiment, tally, run = study.experiment, checkpoint.tally, uuid.uuid4().hex
    # A task's result, unlike scattered data, is made again if the worker that held it is lost.
    order = client.submit(_same, worker.Order.of(study, tally, run), key=f"order-{run}")
    probe = client.submit(worker.seconds_per_realization, order, key=f"probe-{run}")
    yield from _wait(probe)
    seconds_each, state = _result(probe), tally.estimator.state_bytes(len(study.metrics))

    cuts, submitted = deque(stops(experiment, tally.count)), tally.count
    total, running = experiment.samples - submitted, deque[Any]()
    while cuts or running:
        workers = max(1, len(client.nthreads()))
        seconds = max(experiment.checkpoint_seconds / 4, state * workers / TRAFFIC)
        size = math.ceil(min(seconds / seconds_each, total / workers))
        while cuts and len(running) < 2 * workers + 2:
            start, submitted = submitted, min(submitted + size, cuts[0])
            if submitted == cuts[0]:
                cuts.popleft()
            key = f"realizations-{run}-{start}"
            running.append(
                client.submit(worker.stretch, order, start, submitted, key=key, priority=-start)
            )
        for waited, _ in enumerate(_wait(running[0])):
            yield
            if waited == 100:  # look for workers that have joined
                break
        else:
            tally.append(_result(running.popleft()).restore())
            yield


def _same(value: Any) -> Any:
    return value


@contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator[Steps]:
    """Yields the run loop's steps, taken on new local workers or on a scheduler's."""
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError(
            "--workers and --scheduler need dask. Install it: pip install 'dask[distributed]'."
        ) from None
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "Sending large graph")  # the partition, sent once
        if workers:
            cores = str(max(1, _threads.count() // workers))
            limits = ("NUMBA_NUM_THREADS", "TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS")
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                env=dict.fromkeys(limits, cores),
                # Ctrl-C reaches the workers too, but it is the run that should stop them.
                preload=["import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"],
            )
            stack.enter_context(cluster)
        try:
            client = Client(scheduler or cluster, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"No dask scheduler answers at {scheduler} ({error}). Check the address, which "
                "looks like tcp://host:8786."
            ) from None
        yield partial(_steps, stack.enter_context(client))
