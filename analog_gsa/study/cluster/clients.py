"""Starting local workers, or reaching a scheduler."""

import json
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask.config
from dask.utils import parse_timedelta
from distributed import Client, LocalCluster

from ..._support import _threads
from ..._support._text import read_text
from ...errors import InputError

_THREAD_LIMITS = ("NUMBA_NUM_THREADS", "TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS")
_WRITE_ONE = "Give the file that `dask scheduler --scheduler-file FILE` writes, or an address."


@contextmanager
def local_client(workers: int) -> Iterator[Client]:
    """A client of `workers` new processes, which share this machine's cores."""
    cores = max(1, _threads.count() // workers)
    try:
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
            env=dict.fromkeys(_THREAD_LIMITS, str(cores)),
            # Ctrl-C reaches the workers too, but it is the run that should stop them.
            preload=["import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"],
        )
    except RuntimeError as error:
        raise InputError(
            f"workers: they did not start ({error.__cause__ or error}). Each one imports your "
            "script, so put its work under `if __name__ == '__main__':`."
        ) from None
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


def remote_client(scheduler: str | os.PathLike) -> Client:
    """A client of the scheduler with this address or scheduler file."""
    if _is_file_name(scheduler):
        address = _address_in(Path(scheduler).expanduser())
        fix = f"That address is from {scheduler}, which may be left from an earlier scheduler."
    else:
        address = str(scheduler)
        fix = "Check the address, which looks like tcp://host:8786."
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:  # TypeError: tls:// without certificates
        raise InputError(f"No dask scheduler answers at {address} ({error}). {fix}") from None


def _is_file_name(scheduler: str | os.PathLike) -> bool:
    if isinstance(scheduler, os.PathLike):
        return True
    if "://" in scheduler:
        return False
    return scheduler.endswith(".json") or os.sep in scheduler or os.path.isfile(scheduler)


def _address_in(file: Path) -> str:
    """A scheduler that was started a moment ago gets as long to write it as it gets to answer."""
    patience = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    deadline = time.monotonic() + patience
    while not (file.exists() and file.stat().st_size):
        if time.monotonic() > deadline:
            raise InputError(
                f"scheduler: {file} is still missing or empty after {patience:g} s. {_WRITE_ONE}"
            )
        time.sleep(0.1)
    text = read_text(file)
    try:
        address = json.loads(text)["address"]
    except (ValueError, KeyError, TypeError):
        address = None
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"scheduler: {file} is not JSON with an 'address'. {_WRITE_ONE}")
    return address.strip()
