"""Loading again the subject that a folder was made for."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..data.downloads import data_folder
from ..errors import InputError, printable
from ..experiment.identity import Marks
from ..experiment.reader import Source, validate
from ..experiment.schema import IN_MEMORY, Experiment
from ..results.folder import RunFolder
from ..results.results import Origin, Results
from ..results.summary import Summary
from .subject import Earlier, Subject
from .supplied import Supplied

NO_STUDY = "none"
"""The `method` of a folder that holds a plan and no study."""

_DATA_MARKS = ("the data set", "the calibration data")


def load_stored(
    folder: RunFolder,
    settings: Mapping[str, object],
    overrides: Mapping[str, object],
    supplied: Supplied,
    data_dir: str | None,
    earlier: Earlier,
) -> Subject:
    """Load the subject that a folder's `settings` describe.

    `data_dir` is the data folder that it remembers, which is used if it still exists.
    """
    source = Source(str(folder.path / "experiment.yaml"), {}, tuple(overrides))
    experiment = validate(dict(settings), overrides, source, Path(), Experiment, stored=True)
    for file in python_files(experiment):  # a folder from someone else can name any file
        print(printable(f"Running {file}, which {folder.path} names."), file=sys.stderr)
    remembered = data_dir if data_dir and Path(data_dir).is_dir() else None
    with source.locating():
        data_folder_now = data_folder(supplied.data_dir or remembered)
        return Subject(experiment, replace(supplied, data_dir=data_folder_now), earlier=earlier)


def python_files(experiment: Experiment) -> list[str]:
    """Return the user's Python files that loading this experiment runs."""
    named = [metric.function for metric in experiment.metrics if metric.function]
    if experiment.network.is_built_by_function:
        named.insert(0, experiment.network.model)
    files = dict.fromkeys(function.rpartition(":")[0] for function in named)
    return [file for file in files if file != IN_MEMORY]


def results_without_study(subject: Subject) -> Results:
    """What a folder says of its subject, where only a plan is made."""
    description, data_dir = subject.describe(for_study=False), subject.supplied.data_dir
    is_scored = not subject.supplied.only_calibration
    digital_metrics = {
        name: value for name, value in description.digital_metrics.items() if np.isfinite(value)
    }
    summary = Summary(
        name=description.name,
        method=NO_STUDY,
        samples=0,
        complete=True,
        inputs=description.weights,
        digital=description.digital,
        digital_metrics=digital_metrics if is_scored and digital_metrics else None,
        simulator=description.simulator,
        inference=description.inference,
        images=description.images if is_scored else None,
        versions=subject.versions(),
        notes=description.notes if is_scored else None,
        warnings=description.warnings or None,
        outputs={},
        settings=subject.experiment.settings(),
    )
    origin = Origin(
        _without_data(subject.fingerprint.marks),
        nominal=[value if is_scored else None for value in description.nominal.values()],
        data_dir=str(data_dir) if data_dir else None,
        random_stream=subject.random_stream,
        scored_on=subject.examples.digest() if is_scored else None,
    )
    return Results(
        summary,
        [],
        subject.layers,
        tilings=subject.layout.tilings,
        measured=list(subject.sampler.measured),
        origin=origin,
        mappings=subject.layout.mappings,
    )


def reopen_without_study(
    folder: RunFolder, results: Results, overrides: Mapping[str, object], supplied: Supplied
) -> Subject:
    """Load the subject of a plan that was made without a study.

    The plan saw no labels, so any data may score it. The model and device must be its own.
    """
    assert results.origin
    settings = results.experiment.settings() | {"simulator": results.summary.simulator}
    layers = [layer.name for layer in results.layers]
    supplied = replace(supplied, only_layers=layers, labels_optional=True)
    earlier = Earlier(results.layers, results.experiment.plan, results.origin.random_stream)
    subject = load_stored(folder, settings, overrides, supplied, results.origin.data_dir, earlier)
    now = replace(subject.fingerprint, marks=_without_data(subject.fingerprint.marks))
    if changed := now.changes_since(results.origin.fingerprint):
        raise InputError(
            f"{folder.path} was planned with something else: {changed}. Undo that, or plan again."
        )
    return subject


def is_scored_alike(origin: Origin, subject: Subject) -> bool:
    """Whether a folder without a study was last scored on these examples, by these metrics.

    The figures without errors tell where no digest does: of a function, or in an older folder.
    """
    if origin.scored_on not in (None, subject.examples.digest()):
        return False
    earlier = np.array(origin.nominal, float)
    return np.allclose(earlier, subject.nominal, rtol=1e-4, atol=1e-9, equal_nan=True)


def _without_data(marks: Marks) -> Marks:
    return {key: value for key, value in marks.items() if key not in _DATA_MARKS}
