"""Sending tasks to workers and getting their results, in forms that the scheduler need not open."""

import inspect
import pickle
import uuid
import warnings
from typing import Any

from distributed import Client, Future

from ..._version import __version__
from ...errors import InputError
from . import gate, release
from .order import Order

# dask's scheduler unpickles every task, and so imports whatever a task names. This one names only
# the built-in `eval`; and text, unlike pickled code, suits any version of Python.
_THROUGH_THE_GATE = "exec(source, scope := {}) or scope['admit'](*arguments)"
_GATE_SOURCE = inspect.getsource(gate)


class Tasks:
    """One run's tasks, each a function of `worker`. The order reaches each worker once."""

    def __init__(self, client: Client, order: Order) -> None:
        self._client, self._run = client, uuid.uuid4().hex
        # A task's result, unlike scattered data, is made again if the worker that held it is lost.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            packed = pickle.dumps(order, protocol=5)
            self._order = client.submit(bytes, packed, key=f"order-{self._run}")

    def probe(self) -> Future:
        """Gives the seconds that a realization takes."""
        return self._submit(f"probe-{self._run}", 0, "seconds_per_realization")

    def stretch(self, start: int, stop: int) -> Future:
        """Gives the `TallyState` of realizations `start` to `stop`. Earlier ones go first."""
        return self._submit(f"realizations-{self._run}-{start}", -start, "stretch", start, stop)

    def _submit(self, key: str, priority: int, task: str, *more: int) -> Future:
        arguments = [__version__, release.CODE, task, self._run, self._order, *more]
        names = {"source": _GATE_SOURCE, "arguments": arguments}
        return self._client.submit(eval, _THROUGH_THE_GATE, {}, names, key=key, priority=priority)


def result_of(task: Future) -> Any:
    """What a finished task gives. Raises its worker's refusal, if there is one."""
    outcome: bytes | str = task.result()
    if isinstance(outcome, str):
        raise InputError(outcome)
    return pickle.loads(outcome)
