"""From Python's arguments to an experiment, and to what it needs from memory."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..data.downloads import data_folder
from ..data.examples import Examples
from ..data.loaders import read_examples
from ..errors import InputError
from ..experiment.reader import Source, override, read_settings, validate
from ..experiment.schema import IN_MEMORY, DataSection, Experiment, Settings
from ..experiment.yaml_file import Lines
from ..networks.network import MetricFunction
from ..subject.data import RESNET_STEPS, held_out_end
from ..subject.supplied import Supplied, framework_of

ExperimentLike = str | os.PathLike | Mapping[str, object]
"""A YAML file, a bundled study's name, or the keys themselves."""

Functions = dict[str, MetricFunction]

_SPARE_EXAMPLES = 2000
"""Drawn from all that a loader has beyond the studied and the held-out ones. They calibrate a
plan, and show whether the studied ones resemble the rest."""


def resolve(
    given: ExperimentLike,
    overrides: Mapping[str, object],
    data_dir: str | os.PathLike | None,
    *,
    model: object = None,
    data: object = None,
    metric: object = None,
    data_may_follow: bool = False,
) -> tuple[Experiment, Source, Supplied]:
    """Turn Python's arguments into an experiment, its source, and the objects given in memory.

    `model`, `data` and `metric` take the place of whatever the settings name.

    With `data_may_follow`, settings that name no data are taken to get it from Python later.
    """
    lines: Lines = {}
    if isinstance(given, Mapping):
        settings, name, folder = {"name": "study", **_as_settings(given)}, "The settings", Path()
    else:
        settings, lines, path = read_settings(given)
        name, folder = str(path), path.parent
    source = Source(name, lines, tuple(overrides))
    for key, value in overrides.items():
        override(settings, key, as_typed(value))
    if model is not None:
        _use_model(settings, model, has_bundled_data=data is None)
    section = settings.get("data")
    names_data = isinstance(section, dict) and section.get("source") is not None
    if data is not None or (data_may_follow and not names_data):
        _replace_keys(settings, "data", ("labels", "images_key", "labels_key"), "source")
        if not settings["data"].get("shuffle"):  # then it is that of the satellite scenes
            settings["data"].pop("seed", None)
    functions: Functions = {}
    if metric is not None:
        named = _name_functions(as_typed(metric), functions)
        if IN_MEMORY not in str(settings.get("metrics")):  # a stored experiment has them all
            settings["metrics"] = named
    if "metrics" in settings:
        settings["metrics"] = _name_functions(settings["metrics"], functions)
    experiment = validate(settings, {}, source, folder, Experiment)
    examples = _examples(data, experiment.data)
    return experiment, source, Supplied(data_folder(data_dir), model, examples, functions)


def supplied_again(
    experiment: Experiment, *, model: object, data: object, metric: object
) -> Supplied:
    """Check the model, data and metric that are given again for a run that had them in memory."""
    places = {"model": (model, experiment.network.model), "data": (data, experiment.data.source)}
    for argument, (value, stored) in places.items():
        if value is not None and stored != IN_MEMORY:
            raise InputError(f"This run's {argument} is {stored}. Leave {argument}= out.")
    functions: Functions = {}
    _name_functions(as_typed(metric), functions)
    return Supplied(None, model, _examples(data, experiment.data), functions)


def _examples(data: object, section: DataSection) -> Examples | None:
    if data is None:
        return None
    if section.count is None:
        return read_examples(data)
    scored = held_out_end(section.count)
    if section.shuffle:
        return read_examples(data, 0, drawn=scored + _SPARE_EXAMPLES, seed=section.seed or 0)
    return read_examples(data, scored, drawn=_SPARE_EXAMPLES)


def _as_settings(keys: Mapping[str, object]) -> Settings:
    return {str(key): as_typed(item) for key, item in keys.items()}


def as_typed(value: object) -> object:
    """A copy with the kinds of value that YAML has; functions stay."""
    if isinstance(value, Mapping):
        return _as_settings(value)
    if isinstance(value, list | tuple | range):
        return [as_typed(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _replace_keys(settings: Settings, section: str, unused: tuple[str, ...], key: str) -> None:
    """Let `section.key` stand for an object in memory, without the keys that describe a file."""
    override(settings, f"{section}.{key}", IN_MEMORY)
    for name in unused:
        settings[section].pop(name, None)


def _use_model(settings: Settings, model: object, has_bundled_data: bool) -> None:
    framework_of(model)
    network, data = settings.get("network"), settings.get("data")
    stands_in_for_resnet = isinstance(network, dict) and network.get("model") == "resnet14"
    if stands_in_for_resnet and has_bundled_data and isinstance(data, dict):
        data.setdefault("preprocess", as_typed([{step: value} for step, value in RESNET_STEPS]))
    _replace_keys(settings, "network", ("weights",), "model")


def _name_functions(metrics: object, functions: Functions) -> object:
    """`metrics` with a name in place of each callable, which is put into `functions`."""
    if isinstance(metrics, list):
        return [_name_functions(entry, functions) for entry in metrics]
    entry = {"function": metrics} if callable(metrics) else metrics
    if not isinstance(entry, dict) or not callable(function := entry.get("function")):
        return metrics
    given_name = getattr(getattr(function, "func", function), "__name__", type(function).__name__)
    name = stem = given_name if given_name.isidentifier() else "metric"
    while name in functions:
        name = f"{stem}_{len(functions) + 1}" if name == stem else f"{name}_"
    functions[name] = function
    return {"differentiable": True, **entry, "function": f"{IN_MEMORY}:{name}"}
