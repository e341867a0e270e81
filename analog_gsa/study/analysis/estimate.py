"""From files to indices."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..._support._progress import progress as progress_bar
from ...errors import InputError
from ...experiment.schema import EstimatorSection
from ...sobol.result import MainEffect, SobolResult
from ...tables.source import Options
from ...tables.table import Table
from . import dependence
from .dependence import Finding, Grouping
from .estimator import TableEstimator, require_memory
from .grouped import Grouped
from .survey import Survey

_HISTOGRAM_BINS = 50


@dataclass(frozen=True)
class TableEstimate:
    result: SobolResult
    """Its arrays are (inputs, outputs)."""
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    rows: int
    dropped_rows: int
    groups: int | None
    """How many chips the rows are reads of, or None if the rows are independent."""
    main_effect: Callable[[int, int], MainEffect]
    """Returns the main effect for an input's number and an output's."""
    categories: Mapping[int, tuple[str, ...]]
    """By the number of a text input, the words that its values 0, 1, … stand for."""
    histograms: tuple[tuple[np.ndarray, np.ndarray], ...]
    """Per output, the counts and edges of all rows."""
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    output_warnings: tuple[tuple[str, ...], ...]


def sum_warnings(result: SobolResult, output: int, listed: np.ndarray) -> list[str]:
    """A warning if an output's `listed` inputs (a mask, or their numbers) explain too much."""
    total = result.first_order[listed, output].sum()
    error = np.sqrt((result.standard_error[listed, output] ** 2).sum())
    if total <= 1 + max(0.1, 2 * error):
        return []
    name = f"'{result.output_names[output]}'" if result.output_names else f"output {output}"
    return [
        f"The listed indices of {name} sum to {total:.2f}, and those of independent inputs cannot "
        "exceed 1. Either inputs are correlated, and each gets credit for the others' effects, or "
        "the rows are not independent. Keep one of each set of related inputs, with --ignore."
    ]


def _surveyed(
    files: list[Path], options: Options, settings: EstimatorSection
) -> tuple[Table, Survey, Finding]:
    def admit(columns: int) -> None:
        require_memory(settings, max(columns - len(options.outputs), 1), len(options.outputs))

    if options.group and options.independent:
        raise InputError("Give --group or --independent, not both.")
    table = Table(files, options, admit, settings.bins)
    probed = not (options.group or options.independent)
    survey = Survey(table, settings.initial_samples, probed)
    if survey.rows < 2:
        raise InputError(f"There are {survey.rows} complete row(s), and indices need more.")
    if not probed:
        return table, survey, Finding(Grouping(table.labels[0]) if options.group else None)
    if label := dependence.chip_label(survey.probe, table.inputs):
        return _surveyed(files, replace(options, group=label), settings)
    return table, survey, dependence.diagnose(survey.probe, table.inputs)


def _grouped(
    table: Table, grouping: Grouping, settings: EstimatorSection, survey: Survey
) -> Grouped:
    grouped = Grouped(table, grouping, settings, survey.sample)
    if grouped.larger and len(grouped.larger.columns) == grouped.shared_inputs:
        # The label numbers the reads or sessions, and the inputs tell the chips apart.
        grouped = Grouped(table, grouped.larger, settings, survey.sample)
    if grouped.larger:
        raise dependence.nested([table.inputs[i] for i in grouped.larger.columns])
    return grouped


def _cautions(table: Table, rows: int, groups: int | None) -> list[str]:
    found = []
    if table.incomplete:
        found.append(
            f"Dropped {table.incomplete:,} row(s) with a missing or infinite value; the first is "
            f"{table.first_incomplete}."
        )
    if (groups or rows) < 200:
        samples = f"{groups} independent groups of rows" if groups else f"{rows} rows"
        found.append(f"With only {samples}, the indices and their intervals are rough.")
    return found


def estimate_table(
    files: list[Path], options: Options, estimator_settings: EstimatorSection, progress: bool
) -> TableEstimate:
    """Read the files once to choose the bins and judge the rows, and again to fill the bins."""
    table, survey, finding = _surveyed(files, options, estimator_settings)
    notes = table.notes.copy()
    for i, categories in table.categories.items():
        notes += categories.notes(table.inputs[i])
    estimator: TableEstimator | Grouped
    if finding.grouping:
        estimator = _grouped(table, finding.grouping, estimator_settings, survey)
        groups = estimator.count
        notes.append(estimator.note())
    else:
        estimator, groups = TableEstimator(estimator_settings, survey.sample, table.outputs), None

    edges = [
        np.linspace(low, high, _HISTOGRAM_BINS + 1)
        for low, high in zip(survey.low, survey.high, strict=True)
    ]
    counts, done = np.zeros((len(edges), _HISTOGRAM_BINS), int), 0
    with progress_bar("Rows", 0, survey.rows, progress) as show:
        for rows in table.rows():
            if isinstance(estimator, Grouped):
                estimator.update(rows)
            else:
                estimator.update(rows.x, rows.y)
            counts += [np.histogram(y, e)[0] for y, e in zip(rows.y.T, edges, strict=True)]
            done += len(rows.y)
            show(done)

    result = estimator.result()
    doubts = [finding.doubt] if finding.doubt else []
    squares = result.variance * (survey.rows - 1)
    return TableEstimate(
        result=result,
        inputs=tuple(table.inputs),
        outputs=tuple(table.outputs),
        rows=survey.rows,
        dropped_rows=table.incomplete,
        groups=groups,
        main_effect=estimator.main_effect,
        categories={i: categories.names for i, categories in table.categories.items()},
        histograms=tuple(zip(counts, edges, strict=True)),
        notes=tuple(notes),
        warnings=(*_cautions(table, survey.rows, groups), *doubts, *survey.warnings),
        output_warnings=tuple(
            survey.wild_output(k, result.mean[k], squares[k]) for k in range(len(edges))
        ),
    )
