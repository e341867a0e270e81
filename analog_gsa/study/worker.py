"""What a dask worker does: load its own copy of the study, and tally stretches of realizations."""

import time
from dataclasses import dataclass, replace
from importlib import import_module
from threading import Lock

from .. import _threads
from ..errors import InputError
from ..experiment.identity import Marks
from ..experiment.schema import Experiment
from .loading.supplied import Framework, Supplied, framework_of
from .study import Study
from .tally import Tally, TallyState

_ONE_AT_A_TIME = Lock()  # a task uses all of its worker's cores already
_loaded: dict[str, Study] = {}


@dataclass(frozen=True)
class Order:
    """All that a worker needs beside the study's files."""

    run: str
    """Unique, so that a later run does not reuse files that have changed."""
    experiment: Experiment
    supplied: Supplied
    packed_model: tuple[Framework, bytes] | None
    fingerprint: Marks
    blank: TallyState
    """An empty tally, which carries any bin edges."""

    @classmethod
    def of(cls, study: Study, tally: Tally, run: str) -> "Order":
        model, packed = study.supplied.model, None
        if model is not None:
            framework = framework_of(model)
            packed = framework, import_module(f"analog_gsa.networks.{framework}.models").pack(model)
        experiment = study.experiment.model_copy(update={"simulator": study.sampler.name})
        supplied = replace(study.supplied, model=None)
        return cls(
            run, experiment, supplied, packed, study.fingerprint.marks, tally.spawn().state()
        )


def _study(order: Order) -> Study:
    if order.run in _loaded:
        return _loaded[order.run]
    _loaded.clear()
    supplied = order.supplied
    try:
        if order.packed_model:
            framework, packed = order.packed_model
            model = import_module(f"analog_gsa.networks.{framework}.models").unpack(packed)
            supplied = replace(supplied, model=model)
        study = Study(order.experiment, supplied)
        changed = study.fingerprint.changes_since(order.fingerprint)
    except (InputError, OSError) as error:
        raise InputError(f"On a worker, which needs the same files and paths: {error}") from None
    if changed:
        raise InputError(f"A worker differs from this machine: {changed}. Make them the same.")
    _loaded[order.run] = study
    return study


def seconds_per_realization(order: Order) -> float:
    with _ONE_AT_A_TIME:
        study = _study(order)
        study.realize(range(1))  # compiles
        count, began = _threads.count(), time.monotonic()
        study.realize(range(count))
        return (time.monotonic() - began) / count


def stretch(order: Order, start: int, stop: int) -> TallyState:
    """The tally of realizations `start` to `stop`."""
    with _ONE_AT_A_TIME:
        tally = order.blank.restore().spawn()
        for _ in tally.fill(_study(order), start, stop):
            pass
        return tally.state()
