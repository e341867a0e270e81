"""A thread pool for kernels that release the GIL.

Numba's own `prange` back ends are either unsafe to call from two threads (workqueue) or unsafe
after a fork and busy-waiting beside TensorFlow (OpenMP). Plain threads are neither.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache

_local = threading.local()


def count() -> int:
    """Threads to use: `NUMBA_NUM_THREADS`, or else the cores this process may run on."""
    wanted = os.environ.get("NUMBA_NUM_THREADS", "")
    if wanted.isdigit() and int(wanted) > 0:
        return int(wanted)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max_workers=count(), thread_name_prefix="analog-gsa")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _share(work: Callable[[int, int], object], start: int, stop: int) -> None:
    _local.busy = True
    try:
        work(start, stop)
    finally:
        _local.busy = False


def split(work: Callable[[int, int], object], total: int, *, grain: int = 1) -> None:
    """Call `work(start, stop)` on one share of `range(total)` per thread, and wait for all.

    No share is smaller than `grain`. Within a share, a further `split` stays on its thread.
    """
    shares = min(count(), total // max(grain, 1))
    if shares < 2 or getattr(_local, "busy", False):
        work(0, total)
        return
    cuts = [total * k // shares for k in range(shares + 1)]
    others = [_pool().submit(_share, work, cuts[k], cuts[k + 1]) for k in range(1, shares)]
    try:
        _share(work, 0, cuts[1])
    finally:
        wait(others)
    for other in others:
        other.result()
