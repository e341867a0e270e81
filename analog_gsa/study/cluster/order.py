"""What each worker is sent once, to load its own copy of a study."""

import pickle
import sys
import sysconfig
from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from types import ModuleType

import cloudpickle

from ...errors import InputError
from ...experiment.identity import Marks
from ...experiment.schema import Experiment
from ...mapping.fitted_scaling import needs_fit
from ...networks.network import MetricFunction
from ...subject.subject import Earlier, Subject
from ...subject.supplied import Framework, Supplied, framework_of
from ..study import Study
from ..tally import Tally, TallyState


@dataclass(frozen=True)
class Order:
    """All that a worker needs beside the study's files."""

    experiment: Experiment
    supplied: Supplied
    """It lacks the model and the functions, which plain pickling cannot carry."""
    packed_model: tuple[Framework, bytes] | None
    packed_functions: bytes
    fingerprint: Marks
    blank: TallyState
    """An empty tally, which carries any bin edges."""
    earlier: Earlier
    """It carries any fitted scaling, so that no worker fits one of its own."""

    @classmethod
    def of(cls, study: Study, tally: Tally) -> "Order":
        model, packed_model = study.subject.supplied.model, None
        if model is not None:
            framework = framework_of(model)
            packed_model = framework, _models(framework).pack(model)
        fitted = study.subject.layers if any(map(needs_fit, study.subject.devices)) else []
        return cls(
            experiment=study.experiment.model_copy(
                update={"simulator": study.subject.sampler.name}
            ),
            supplied=replace(study.subject.supplied, model=None, functions={}),
            packed_model=packed_model,
            packed_functions=_pack_functions(study.subject.supplied.functions),
            fingerprint=study.subject.fingerprint.marks,
            blank=tally.spawn().state(),
            earlier=Earlier(fitted, study.subject.calibration_section, study.subject.random_stream),
        )

    def open(self) -> Study:
        """On a worker: the study, if it is the same as the one that this order was made of."""
        model = None
        if self.packed_model:
            framework, packed = self.packed_model
            model = _models(framework).unpack(packed)
        functions = _unpack_functions(self.packed_functions)
        try:
            supplied = replace(self.supplied, model=model, functions=functions)
            study = Study(Subject(self.experiment, supplied, earlier=self.earlier))
            changed = study.subject.fingerprint.changes_since(self.fingerprint)
        except (InputError, OSError) as error:
            raise InputError(f"it needs the same files at the same paths. {error}") from None
        if changed:
            raise InputError(f"it differs from this machine: {changed}. Make them the same.")
        return study


def _models(framework: Framework) -> ModuleType:
    return import_module(f"analog_gsa.networks.{framework}.models")


def _user_module(function: MetricFunction) -> ModuleType | None:
    """The module that defines `function`, if it is a file of the user's and not installed."""
    module = sys.modules.get(getattr(getattr(function, "func", function), "__module__", ""))
    file = getattr(module, "__file__", None)
    installed = [sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib")]
    if not file or "site-packages" in file or any(map(Path(file).is_relative_to, installed)):
        return None
    return module


def _pack_functions(functions: Mapping[str, MetricFunction]) -> bytes:
    """With their code, as a worker may lack the user's module or have an older copy of it."""
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = filter(None, map(_user_module, functions.values()))
    user_modules = {module for module in modules if module.__name__ not in registered}
    failure = None
    for by_value in (user_modules, set()):  # code that cannot be sent may still be there to import
        for module in by_value:
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(dict(functions))
        except Exception as error:  # a function can refer to anything
            failure = error
        finally:
            for module in by_value:
                cloudpickle.unregister_pickle_by_value(module)
    raise InputError(
        f"metric: it cannot be sent to workers ({type(failure).__name__}: {failure}). Do not let "
        "it refer to that object, or run without workers."
    )


def _unpack_functions(packed: bytes) -> dict[str, MetricFunction]:
    try:
        return pickle.loads(packed)
    except Exception as error:
        raise InputError(
            f"it cannot rebuild the metric ({type(error).__name__}: {error}). Give it the same "
            "version of Python, and the modules that the metric uses."
        ) from None
