"""The first thing that each task runs on a worker: is its package the same as the run's?

This file travels as text, so it works whatever the worker has installed, and the scheduler has
nothing of ours to import. It takes and returns only Python's own types, and imports the package
only inside its functions.
"""

import socket
import traceback
from importlib import import_module

from distributed import get_worker

_PACKAGE = "analog_gsa"
_MEND = "Install the same code on both, and restart whichever was started before that."


def admit(version: str, code: dict[str, str], task: str, *arguments: object) -> bytes | str:
    """What `worker.<task>(*arguments)` returns; or, as text, why this worker cannot be used."""
    name = f"Worker {get_worker().name} on {socket.gethostname()}"
    if difference := _difference(version, code):
        return f"{name} {difference}. {_MEND}"
    input_error = import_module(_PACKAGE).InputError
    try:
        return getattr(import_module(f"{_PACKAGE}.study.cluster.worker"), task)(*arguments)
    except (input_error, OSError, ImportError) as error:
        return f"{name}: {error}"
    except MemoryError:
        return f"{name} ran out of memory. Give it more, or lower batch_size."
    except Exception:  # its class may be one that the scheduler lacks
        raise RuntimeError(f"{name} failed:\n{traceback.format_exc()}") from None


def _difference(version: str, code: dict[str, str]) -> str:
    """How this worker's package differs from the run's, in words; empty if it does not."""
    try:
        package = import_module(_PACKAGE)
    except Exception as error:
        return f"cannot import analog-gsa ({type(error).__name__}: {error})"
    worker_version = getattr(package, "__version__", "of an unknown version")
    found = f"has analog-gsa {worker_version} in {next(iter(package.__path__))}"
    if worker_version != version:
        return f"{found}, and this run has {version}"
    try:
        worker_code = import_module(f"{_PACKAGE}.study.cluster.release").CODE
    except Exception as error:
        return f"{found}, with other code or missing parts ({type(error).__name__}: {error})"
    changed = sorted({file for file, _ in worker_code.items() ^ code.items()})
    if not changed:
        return ""
    more = f" and {len(changed) - 3} more files" if len(changed) > 3 else ""
    return f"{found}, with other code than this run's in {', '.join(changed[:3])}{more}"
