"""The commands that start from an experiment or from files, as functions."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, Unpack, cast

from ..data.loaders import read_calibration
from ..errors import InputError
from ..experiment.reader import Source, bundled_studies, load_experiment, write_example
from ..experiment.schema import IN_MEMORY, Experiment
from ..results.atomic import finish_replacing
from ..results.description import Description
from ..results.evaluation import ChipEvaluation, EvaluationFiles
from ..results.folder import STATE, RunFolder
from ..results.lock import claimed
from ..results.records import plain
from ..study.current import results_of
from ..subject.supplied import Supplied
from .arguments import for_caller, public
from .plan import Plan
from .requests import chip_settings, chips_and_ages, request_for, under
from .run import Run
from .settings import ExperimentLike, resolve, supplied_again
from .shapes import DescriptionDict, EvaluationDict, StudyDict, VerifyKeys

_FEW_EXAMPLES = 16


@public
def run_experiment(
    path_or_name: ExperimentLike,
    *,
    model: object = None,
    data: object = None,
    metric: object = None,
    out: str | os.PathLike | None = None,
    samples: int | None = None,
    seed: int | None = None,
    overrides: Mapping[str, object] | None = None,
    data_dir: str | os.PathLike | None = None,
    workers: int | None = None,
    scheduler: str | os.PathLike | None = None,
    progress: bool = True,
) -> Run:
    """Run a study, or resume or extend it, and write its folder: `out`, or runs/NAME.

    On Ctrl-C or SIGTERM the work is saved and a `KeyboardInterrupt` is raised.

    Parameters
    ----------
    path_or_name
        A YAML file, a bundled study's name, or a mapping with the same keys.
    model
        A Keras model or PyTorch module, in place of `network.model`. It is left as it is.
    data
        `(x, y)` or `x` as arrays or tensors, a DataLoader or a tf.data set, in place of
        `data.source`. It is read once.
    metric
        A `function(outputs, labels)`, or anything else that `metrics` takes.
    overrides
        Values by dotted key, as `--set` gives them.
    workers, scheduler
        Start that many local processes, or use a running dask cluster, by its address or file.
    """
    experiment, source, supplied = resolve(
        path_or_name,
        _with_flags(overrides, samples=samples, seed=seed),
        data_dir,
        model=model,
        data=data,
        metric=metric,
    )
    if workers is not None and (workers < 1 or scheduler):
        raise InputError("Give either --workers, of 1 or more, or --scheduler.")

    from .._support import _memory
    from ..report.files import write_all
    from ..study.cluster import connect
    from ..study.loop import run_study
    from ..study.summarize import summarize

    folder = RunFolder.at(out or _usual_folder(experiment.name))
    cluster = connect(workers, scheduler) if workers or scheduler else None
    with claimed(folder.path, resume=folder.has(STATE)):
        results = summarize(
            run_study(experiment, source, supplied, folder, cluster=cluster, progress=progress)
        )
        _memory.release(results.summary.inputs)
        write_all(folder, results)
    # A layer's weights may be a view of the user's model, which is free to change from here on.
    layers = [replace(layer, weights=layer.weights.copy()) for layer in results.layers]
    return Run(folder, replace(results, layers=layers), supplied)


def _with_flags(overrides: Mapping[str, object] | None, **flags: object) -> dict[str, object]:
    return {**(overrides or {}), **{key: flag for key, flag in flags.items() if flag is not None}}


def _usual_folder(name: str) -> Path:
    return Path("runs") / (re.sub(r"[^\w.-]+", "-", name).strip(".-")[:100] or "study")


@public
def make_plan(
    path_or_name: ExperimentLike,
    cells: int | None = None,
    *,
    model: object = None,
    data: object = None,
    metric: object = None,
    calibration: object = None,
    out: str | os.PathLike | None = None,
    target: str | float | None = None,
    by: Literal["cell", "row"] = "cell",
    rounds: int | None = None,
    probes: int | None = None,
    output: str | None = None,
    seed: int | None = None,
    overrides: Mapping[str, object] | None = None,
    data_dir: str | os.PathLike | None = None,
    progress: bool = True,
    **keys: Unpack[VerifyKeys],
) -> Plan:
    """Make a programming plan with no study and no labels, and write its folder.

    The arguments are those of `run_experiment` and `Run.plan`. The folder is `out`, or
    runs/NAME-plan; a plan that is there already is replaced. With `calibration`, no `data` is
    needed until the plan is verified: `load_run(plan.folder, model=..., data=...).verify()`.
    """
    given = _with_flags(overrides, seed=seed) | under("plan", {"rounds": rounds, "probes": probes})
    experiment, source, supplied = resolve(
        path_or_name,
        given,
        data_dir,
        model=model,
        data=data,
        metric=metric,
        data_may_follow=calibration is not None,
    )
    only_calibration = (
        calibration is not None and data is None and experiment.data.source == IN_MEMORY
    )
    if only_calibration and target is not None:
        raise InputError("--target needs examples to score the plan on. Give `data` as well.")
    settings = chip_settings(experiment.verify, keys, source.name)
    request = request_for(experiment.plan, cells, target, by)
    folder = RunFolder.at(out or _usual_folder(f"{experiment.name}-plan"))
    if folder.has(STATE):
        raise InputError(
            f"{folder.path} holds a study. Plan for that with `analog-gsa plan {folder.path}`, or "
            "give another --out."
        )

    from ..programming.memory import MemoryToPlan
    from ..programming.planning.planner import plan_for
    from ..report.files import write_plan
    from ..subject.stored import results_without_study
    from ..subject.subject import Subject

    examples = None if calibration is None else read_calibration(calibration, experiment.plan.count)
    fits = MemoryToPlan(bool(request.rounds))
    supplied = replace(supplied, labels_optional=True, require_memory=fits, shown=progress)
    if only_calibration and examples:  # a few of them show the network what it takes
        supplied = replace(supplied, images=examples[:_FEW_EXAMPLES], only_calibration=True)
    finish_replacing(folder.path)
    with claimed(folder.path, resume=folder.has_plan_alone):
        with source.locating():
            subject = Subject(experiment, supplied, calibration=examples)
        results = results_without_study(subject)
        number = results.output_number(results.output_name(output))
        plan = plan_for(subject, number, request, settings, examples, folder, progress)
        write_plan(folder, results, plan, fresh=True)
        return Plan(folder, folder.require_plan())


@public
def evaluate_experiment(
    path_or_name: ExperimentLike,
    *,
    model: object = None,
    data: object = None,
    metric: object = None,
    calibration: object = None,
    chips: int | None = None,
    ages: str | float | Sequence[float | str] | None = None,
    drift_compensation: bool = True,
    out: str | os.PathLike | None = None,
    seed: int | None = None,
    overrides: Mapping[str, object] | None = None,
    data_dir: str | os.PathLike | None = None,
    progress: bool = True,
) -> EvaluationDict:
    """Score a network on simulated chips, with no study and no plan, as `analog-gsa evaluate`.

    The other arguments are those of `run_experiment`.

    Parameters
    ----------
    calibration
        Examples for the drift gain, a calibration or a fitted scaling, in any form that `data`
        takes. They need no labels.
    chips
        How many chips are simulated: by default `verify.samples` if the settings give it, or 10.
    ages
        Times since programming, in days or with a unit, such as `["1h", "1y"]`. The default is
        `verify.ages`, or else the device's `drift_days`.
    drift_compensation
        Whether at each age a chip gets one gain per layer, or its device's own `calibration`.
    out
        A folder for evaluation.json and evaluation.png, or a .json file, which gets the plot
        beside it. Only an earlier evaluation is replaced. Without `out`, nothing is written.
    """
    given = _with_flags(overrides, seed=seed)
    resolved = resolve(path_or_name, given, data_dir, model=model, data=data, metric=metric)
    found = evaluation_of(resolved, calibration, chips, ages, drift_compensation, out, progress)
    return cast(EvaluationDict, plain(found))


def evaluation_of(
    resolved: tuple[Experiment, Source, Supplied],
    calibration: object,
    chips: int | None,
    ages: object,
    drift_compensation: bool,
    out: str | os.PathLike | None,
    progress: bool,
) -> ChipEvaluation:
    experiment, source, supplied = resolved
    chips, days = chips_and_ages(experiment.verify, chips, ages, source.name)
    files = None if out is None else EvaluationFiles.at(out)
    if files:
        files.require_room()

    from ..programming.memory import require_memory_to_evaluate
    from ..programming.verify.evaluation import evaluate_chips
    from ..subject.subject import Subject

    examples = None if calibration is None else read_calibration(calibration, experiment.plan.count)
    supplied = replace(
        supplied, errors_optional=True, require_memory=require_memory_to_evaluate, shown=progress
    )
    with source.locating():
        subject = Subject(experiment, supplied, calibration=examples)
    found = evaluate_chips(subject, chips, days, drift_compensation, examples)
    found = replace(
        found,
        notes=list(map(for_caller, found.notes)),
        warnings=list(map(for_caller, found.warnings)),
    )
    if files:
        from ..report.evaluation import write_evaluation

        write_evaluation(files, found)
    return found


@public
def load_run(
    folder: str | os.PathLike, *, model: object = None, data: object = None, metric: object = None
) -> Run:
    """Open a run folder, finished or not. Nothing in it changes.

    To verify, plan or explain a run that was given its `model`, `data` or `metric` from Python,
    give the same again. A plan that was made without a study can be verified on any `data`.
    """
    opened = RunFolder.open(folder)
    results = results_of(opened)
    if model is None and data is None and metric is None:
        return Run(opened, results)
    opened.require_network()
    supplied = supplied_again(results.experiment, model=model, data=data, metric=metric)
    return Run(opened, results, supplied)


@public
def check_experiment(
    path_or_name: ExperimentLike,
    *,
    model: object = None,
    data: object = None,
    metric: object = None,
    overrides: Mapping[str, object] | None = None,
    data_dir: str | os.PathLike | None = None,
) -> DescriptionDict:
    """Load an experiment without running it, and return what `analog-gsa check` prints."""
    in_memory = {"model": model, "data": data, "metric": metric}
    description = describe_experiment(path_or_name, overrides or {}, data_dir, **in_memory)
    return cast(DescriptionDict, plain(description))


def describe_experiment(
    given: ExperimentLike,
    overrides: Mapping[str, object],
    data_dir: str | os.PathLike | None,
    *,
    model: object = None,
    data: object = None,
    metric: object = None,
) -> Description:
    resolved = resolve(given, overrides, data_dir, model=model, data=data, metric=metric)

    from ..study.study import prepare  # only now, so that a bad file fails at once

    return prepare(*resolved).subject.describe()


@public
def analyze_table(
    files: str | os.PathLike | Sequence[str | os.PathLike],
    *,
    output: str | Sequence[str],
    out: str | os.PathLike,
    ignore: str | Sequence[str] = (),
    drop_missing: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    missing: Sequence[float] = (),
    skip_units: bool = False,
    group: str | None = None,
    independent: bool = False,
    sums: Mapping[str, str | Sequence[str]] | None = None,
    overrides: Mapping[str, object] | None = None,
    progress: bool = True,
) -> Run:
    """Estimate indices from samples in files, as `analog-gsa analyze` does.

    Parameters
    ----------
    files
        One table or several, with a row for each sample.
    output
        The names of the output columns. Every other column is an input, unless it is in `ignore`.
    out
        A new folder for the results.
    drop_missing, missing
        Leave out the rows that lack a value, and take the numbers in `missing` for such gaps.
    encoding, decimal, skip_units
        How a text file is written, where that cannot be detected.
    group, independent
        Name the column that says which chip a row is a read of, or say that there is none.
    sums
        The name of each group of inputs whose indices are to be summed, with its columns.
    overrides
        Values for the keys under `estimator` and `screen`, by dotted key.
    """
    from ..report.files import write_all
    from ..study.analysis.analyze import analysis_settings, analyze
    from ..tables.source import Options

    def several(names: str | Sequence[str]) -> tuple[str, ...]:
        return (names,) if isinstance(names, str) else tuple(names)

    given = [files] if isinstance(files, str | os.PathLike) else files
    paths = [Path(file).expanduser() for file in given]
    if not paths or not output:
        raise InputError("Give at least one file, and the name of an output column.")
    options = Options(
        outputs=several(output),
        ignore=several(ignore),
        drop_missing=drop_missing,
        encoding=encoding,
        decimal=decimal,
        missing=tuple(missing),
        skip_units=skip_units,
        group=group,
        independent=independent,
    )
    settings, folder = analysis_settings(paths[0].stem, overrides or {}), RunFolder.at(out)
    with claimed(folder.path, resume=False):
        groups = {name: several(columns) for name, columns in (sums or {}).items()}
        results = analyze(paths, options, settings, groups, progress)
        write_all(folder, results)
    return Run(folder, results)


def list_studies() -> list[StudyDict]:
    """The bundled studies: each one's `name`, `description` and `samples`."""
    studies = [load_experiment(path)[0] for path in bundled_studies().values()]
    return [StudyDict(name=s.name, description=s.description, samples=s.samples) for s in studies]


@public
def init_experiment(path: str | os.PathLike, *, template: str | None = None) -> None:
    """Write an experiment file to start from: a bundled study, or one for your own network."""
    write_example(Path(path).expanduser(), template)
