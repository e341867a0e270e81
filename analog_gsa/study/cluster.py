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
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from pathlib import Path
from threading import Lock
from typing import Any

from .. import _threads
from ..errors import InputError
from .checkpoint import Checkpoint, changes, fingerprint
from .schema import Experiment
from .snapshots import stops
from .study import Study
from .tally import Tally

TRAFFIC = 20e6
"""Bytes per second: tasks are made long enough that their results arrive no faster than this."""

_ONE_AT_A_TIME = Lock()  # a task uses all of its worker's cores already


@lru_cache(maxsize=1)
def _study(settings: str, data_dir: Path | None, run: str) -> Study:
    """This worker's own copy. `run` keeps a later run from reusing files that have changed."""
    return Study(Experiment.model_validate_json(settings), data_dir)


def _checked_study(recipe: tuple, expected: dict[str, Any]) -> Study:
    try:
        study = _study(*recipe)
        changed = changes(expected, fingerprint(study))
    except (InputError, OSError) as error:
        raise InputError(f"On a worker, which needs the same files and paths: {error}") from None
    if changed:
        raise InputError(f"A worker differs from this machine: {changed}. Make them the same.")
    return study


def _time_one(recipe: tuple, expected: dict[str, Any]) -> float:
    with _ONE_AT_A_TIME:
        study = _checked_study(recipe, expected)
        study.realize(range(1))  # compiles
        count, began = _threads.count(), time.monotonic()
        study.realize(range(count))
        return (time.monotonic() - began) / count


def _stretch(recipe: tuple, expected: dict, blank: Tally, start: int, stop: int) -> dict:
    with _ONE_AT_A_TIME:
        tally = blank.spawn()
        for _ in tally.fill(_checked_study(recipe, expected), start, stop):
            pass
        return tally.state()


def _size(tree: Any) -> int:
    return sum(map(_size, tree.values())) if isinstance(tree, dict) else getattr(tree, "nbytes", 0)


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


def _steps(client: Any, study: Study, checkpoint: Checkpoint) -> Iterator[None]:
    experiment, tally, run = study.experiment, checkpoint.tally, uuid.uuid4().hex
    resolved = experiment.model_copy(update={"simulator": study.sampler.name})
    recipe = (resolved.model_dump_json(exclude_none=True), study.data_dir, run)
    common = (recipe, checkpoint.facts["fingerprint"])
    empty = tally.spawn()  # carries the partition to the workers
    # A task's result, unlike scattered data, is made again if the worker that held it is lost.
    blank = client.submit(_same, empty, key=f"partition-{run}")
    probe = client.submit(_time_one, *common, key=f"probe-{run}")
    yield from _wait(probe)
    seconds_each = _result(probe)
    state = _size(empty.estimator._state())
    if experiment.method == "binned":  # each edge, of 8 bytes, has 32 bytes of sums per output
        state *= 1 + 4 * len(experiment.metrics)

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
                client.submit(_stretch, *common, blank, start, submitted, key=key, priority=-start)
            )
        for waited, _ in enumerate(_wait(running[0])):
            yield
            if waited == 100:  # look for workers that have joined
                break
        else:
            tally.append(Tally.restore(_result(running.popleft())))
            yield


def _same(value: Any) -> Any:
    return value


@contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator[Callable[..., Any]]:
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
