"""What a dask worker does, once `gate` has admitted it.

Each task takes the run's unique name and its pickled `Order`, and returns a pickled result.
"""

import pickle
import time
from dataclasses import dataclass
from threading import Lock

from ..._support import _threads
from ...errors import InputError
from ..study import Study
from ..tally import Tally
from .order import Order


@dataclass(frozen=True)
class _Loaded:
    study: Study
    blank: Tally


_ONE_AT_A_TIME = Lock()  # a task uses all of its worker's cores already
_latest: dict[str, _Loaded] = {}  # by run, so that a later one does not reuse changed files


def _load(run: str, packed_order: bytes) -> _Loaded:
    if run not in _latest:
        _latest.clear()
        try:
            order: Order = pickle.loads(packed_order)
        except Exception as error:
            raise InputError(
                f"it cannot read the study ({type(error).__name__}: {error}). Give it the same "
                "versions of Python, NumPy and pydantic as this machine has."
            ) from None
        _latest[run] = _Loaded(order.open(), order.blank.restore())
    return _latest[run]


def seconds_per_realization(run: str, packed_order: bytes) -> bytes:
    with _ONE_AT_A_TIME:
        study = _load(run, packed_order).study
        study.realize(range(1))  # compiles
        count, began = _threads.count(), time.perf_counter()
        study.realize(range(count))
        return pickle.dumps((time.perf_counter() - began) / count)


def stretch(run: str, packed_order: bytes, start: int, stop: int) -> bytes:
    """The `TallyState` of realizations `start` to `stop`."""
    with _ONE_AT_A_TIME:
        loaded = _load(run, packed_order)
        tally = loaded.blank.spawn()
        for _ in tally.fill(loaded.study, start, stop):
            pass
        return pickle.dumps(tally.state(), protocol=5)
