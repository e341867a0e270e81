"""A thread pool for kernels that release the GIL.

Numba's own `prange` back ends are either unsafe to call from two threads (workqueue) or unsafe
after a fork and busy-waiting beside TensorFlow (OpenMP). Plain threads are neither.
"""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

from . import _cgroups

Item = TypeVar("Item")
Done = TypeVar("Done")

_FEW_WEIGHTS = 2**20
_local = threading.local()


@cache
def count() -> int:
    """Threads to use: `NUMBA_NUM_THREADS`, or else the cores this process may keep busy."""
    wanted = os.environ.get("NUMBA_NUM_THREADS", "")
    if wanted.isdigit() and int(wanted) > 0:
        return int(wanted)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, _cgroups.cores()))


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max_workers=count(), thread_name_prefix="analog-gsa")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def split(work: Callable[[int, int], object], total: int, *, grain: int = 1) -> None:
    """Call `work(start, stop)` on pieces of `range(total)` on all threads, and wait for them.

    No piece is smaller than `grain`. Within a piece, a further `split` stays on its thread.
    """
    # Several pieces each, taken in turn: a thread can wake a millisecond late.
    _share(work, total, pieces=min(8 * count(), total // max(grain, 1)))


def each(work: Callable[[int], object], total: int) -> None:
    """Call `work(k)` for each k below `total`, on all threads.

    This suits work that takes milliseconds for each k: no thread then waits long for the last.
    """

    def one_by_one(start: int, stop: int) -> None:
        for k in range(start, stop):
            work(k)

    _share(one_by_one, total, pieces=total)


def mapped(work: Callable[[Item], Done], items: Sequence[Item]) -> list[Done]:
    """Return `work(item)` for each of `items`, which the threads take as in `each`."""
    results: dict[int, Done] = {}
    each(lambda k: results.__setitem__(k, work(items[k])), len(items))
    return [results[k] for k in range(len(items))]


def _share(work: Callable[[int, int], object], total: int, pieces: int) -> None:
    threads = count()
    if min(pieces, threads) < 2 or getattr(_local, "busy", False):
        work(0, total)
        return
    waiting = deque(range(pieces))

    def take_turns() -> None:
        _local.busy = True
        try:
            while (k := _next(waiting)) is not None:
                work(total * k // pieces, total * (k + 1) // pieces)
        finally:
            waiting.clear()  # after an error, the others stop too
            _local.busy = False

    helpers = [_pool().submit(take_turns) for _ in range(min(pieces, threads) - 1)]
    try:
        take_turns()
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()


def beside(work: Callable[[], Done], weights: int) -> Callable[[], Done]:
    """Start `work` on a thread of its own. Returns the function that waits for its result.

    For a network of many `weights` it is put off until then, or two peaks of memory would add up.
    """
    if weights > _FEW_WEIGHTS:
        return work
    executor = ThreadPoolExecutor(1)
    result = executor.submit(work).result
    executor.shutdown(wait=False)
    return result


def _next(waiting: deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None
