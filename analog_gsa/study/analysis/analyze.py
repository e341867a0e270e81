"""The results of samples that come from files."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..._version import __version__
from ...experiment.reader import Source, validate
from ...experiment.schema import Analysis
from ...results.records import plain
from ...results.results import Histogram, Results
from ...results.summary import Summary
from ...tables.source import Options
from ..list_warnings import with_list_warnings
from ..screening import Screening
from .estimate import estimate_table, sum_warnings
from .sums import Groups, group_sums, members_of


def analysis_settings(name: str, overrides: Mapping[str, object]) -> Analysis:
    defaults = {"name": name, "estimator": {"partition": "adaptive", "initial_samples": 2000}}
    return validate(defaults, overrides, Source("analyze", {}, tuple(overrides)), None, Analysis)


def analyze(
    files: list[Path], options: Options, settings: Analysis, groups: Groups, progress: bool
) -> Results:
    found = estimate_table(files, options, settings.estimator, progress)
    screening = Screening(found.result, settings.screen)
    members = members_of(groups, found.inputs)
    entries, outputs = {}, []
    for k, name in enumerate(found.outputs):
        entry, arrays = screening.output(k, found.main_effect, Histogram(*found.histograms[k]))
        warnings = [*found.output_warnings[k], *sum_warnings(found.result, k, arrays.retained)]
        entries[name] = replace(
            entry, warnings=entry.warnings + warnings, groups=group_sums(members, arrays) or None
        )
        words = {i: list(found.categories[i]) for i in arrays.effects if i in found.categories}
        outputs.append(replace(arrays, categories=words))
    given = {key: value for key, value in vars(options).items() if key != "text"}
    summary = Summary(
        name=settings.name,
        method="binned",
        samples=found.rows,
        dropped_rows=found.dropped_rows,
        complete=True,
        inputs=len(found.inputs),
        simulator=None,
        versions={"analog_gsa": __version__, "numpy": np.__version__},
        notes=list(found.notes),
        warnings=list(found.warnings),
        outputs=entries,
        settings=settings.settings() | {"files": list(map(str, files))} | plain(given),
    )
    return with_list_warnings(Results(summary, outputs, input_names=list(found.inputs)))
