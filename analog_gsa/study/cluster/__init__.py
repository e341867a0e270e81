"""Runs on dask.distributed.

A task is a stretch of consecutive realizations, and returns their tally. It depends on nothing
but its range, so dask can repeat it if a worker is lost; and the run appends each stretch once,
in order, so its state is always that of realizations 0 to n.
"""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial

from ...errors import InputError
from ...experiment.limits import MOST_WORKERS
from ..loop import Steps
from . import release as release  # now, so that it describes the code that is loaded


def connect(
    workers: int | None, scheduler: str | os.PathLike | None
) -> AbstractContextManager[Steps]:
    """Give the run loop's steps, taken on new local workers or on a scheduler's.

    `scheduler` is an address or a dask scheduler file. Nothing starts until this is entered.
    """
    if workers and workers > MOST_WORKERS:
        raise InputError(
            f"--workers is {workers:,}, but it should be at most {MOST_WORKERS:,}. Each is a "
            "process on this machine; for several machines, use --scheduler."
        )
    return _connected(workers, scheduler)


@contextmanager
def _connected(workers: int | None, scheduler: str | os.PathLike | None) -> Iterator[Steps]:
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise InputError(
            "--workers and --scheduler need dask. Install it: pip install 'dask[distributed]'."
        ) from None
    from .clients import local_client, remote_client
    from .steps import steps

    with remote_client(scheduler) if scheduler else local_client(workers or 1) as client:
        yield partial(steps, client)
