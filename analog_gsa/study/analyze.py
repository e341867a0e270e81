"""Indices for samples that come from files."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .._store import FORMAT_VERSION, to_json
from ..errors import InputError
from ..report.files import write_all
from ..report.results import Run
from ..sobol.binned import StreamingSobol
from ..tables.source import Options
from ..tables.table import Rows, Table
from .conclude import screened
from .experiment import Source, validate
from .folder import claimed
from .progress import progress as progress_bar
from .schema import Analysis

_DEFAULTS = {"partition": "adaptive", "initial_samples": 2000}


class _Survey:
    """The first pass: a random sample of all rows for the partition, and the outputs' extremes."""

    def __init__(self, table: Table, size: int) -> None:
        self.rows, self._rng = 0, np.random.default_rng(0)
        self._sample = np.empty((size, len(table.inputs)))
        self.low, self.high = np.full((2, len(table.outputs)), [[np.inf], [-np.inf]])
        self.places: dict[tuple[int, float], str] = {}
        for rows in table.rows():
            self._add(rows)
        self.sample = self._sample[: self.rows]
        table.sort_categories()
        for i, codes in table.categories.items():  # so that even the rarest has a bin
            self.sample[:, i] = np.resize(np.arange(len(codes)), len(self.sample))

    def _add(self, rows: Rows) -> None:
        # Reservoir sampling: row n takes a random one of n + 1 slots, most of which do not exist.
        numbers = self.rows + np.arange(len(rows.x))
        slots = (self._rng.random(len(numbers)) * (numbers + 1)).astype(np.intp)
        slots = np.where(numbers < len(self._sample), numbers, slots)
        for row in np.flatnonzero(slots < len(self._sample)):
            self._sample[slots[row]] = rows.x[row]
        self.rows += len(numbers)
        for k, y in enumerate(rows.y.T):
            for row in (y.argmin(), y.argmax()):
                if not self.low[k] <= y[row] <= self.high[k]:
                    self.places[k, y[row]] = rows.source.place(rows.places[row])
                    self.low[k], self.high[k] = min(self.low[k], y[row]), max(self.high[k], y[row])
        self.places = {
            (k, y): at for (k, y), at in self.places.items() if y in (self.low[k], self.high[k])
        }

    def wild_output(self, k: int, name: str, mean: float, variance: float) -> list[str]:
        value = max(self.low[k], self.high[k], key=lambda y: abs(y - mean))
        share = (value - mean) ** 2 / (variance * (self.rows - 1))
        if share <= 0.5:
            return []
        return [
            f"One value of '{name}' holds {share:.0%} of its variance: {value:g} at "
            f"{self.places[k, value]}. The indices mostly describe that row. Check it."
        ]


def _cautions(table: Table, rows: int) -> list[str]:
    found = []
    if table.incomplete:
        found.append(
            f"Dropped {table.incomplete:,} row(s) with a missing or infinite value; the first is "
            f"{table.first_incomplete}."
        )
    if rows < 200:
        found.append(f"With only {rows} rows, the indices and their intervals are rough.")
    return found


def analyze(
    files: list[Path],
    options: Options,
    out: str | os.PathLike,
    overrides: Mapping[str, Any],
    progress: bool,
) -> Run:
    """Read the files twice: to choose the bins, whatever the rows' order, and to fill them."""
    source, folder = Source("analyze", {}, tuple(overrides)), Path(out).expanduser()
    defaults = {"name": files[0].stem, "estimator": dict(_DEFAULTS)}
    settings = validate(defaults, overrides, source, None, Analysis)
    estimator = StreamingSobol(**settings.estimator.model_dump())

    def admit(columns: int) -> None:
        outputs = len(options.outputs)
        estimator._require_memory(max(columns - outputs, 1), outputs, 8)

    table = Table(files, options, admit, settings.estimator.bins)
    with claimed(folder, resume=False):
        survey = _Survey(table, settings.estimator.initial_samples)
        if survey.rows < 2:
            raise InputError(f"There are {survey.rows} complete row(s), and indices need more.")
        estimator._choose_partition(survey.sample)
        estimator._output_names = tuple(table.outputs)
        edges = [np.linspace(*ends, 51) for ends in zip(survey.low, survey.high, strict=True)]
        counts = np.zeros((len(edges), 50), int)
        with progress_bar("Rows", 0, survey.rows, progress) as show:
            for rows in table.rows():
                estimator.update(rows.x, rows.y)
                counts += [np.histogram(y, e)[0] for y, e in zip(rows.y.T, edges, strict=True)]
                show(estimator.samples)

        def effect(i: int, k: int) -> dict[str, Any]:
            words = {"categories": to_json([*table.categories[i]])} if i in table.categories else {}
            return vars(estimator._main_effect(i, k)) | words

        result, histograms = estimator.result(), list(zip(counts, edges, strict=True))
        entries, arrays = screened(result, settings.screen, effect, histograms)
        for k, (name, entry) in enumerate(entries.items()):
            entry |= {"nominal": None, "layers": []}
            entry["warnings"] += survey.wild_output(k, name, result.mean[k], result.variance[k])
        summary = {
            "format_version": FORMAT_VERSION,
            "name": settings.name,
            "method": "binned",
            "samples": survey.rows,
            "dropped_rows": table.incomplete,
            "complete": True,
            "inputs": len(table.inputs),
            "simulator": None,
            "versions": {"analog_gsa": __version__, "numpy": np.__version__},
            "notes": table.notes,
            "warnings": _cautions(table, survey.rows),
            "outputs": entries,
            "settings": settings.settings() | {"files": list(map(str, files)), **vars(options)},
        }
        run = Run(
            folder, json.loads(to_json(summary)), arrays, [], {"names": to_json(table.inputs)}
        )
        write_all(run)
    return run
