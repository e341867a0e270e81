"""`Run`: the handle on a run folder."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..experiment.reader import Source, validate
from ..experiment.schema import Experiment, VerifySection
from ..networks.loaders import read_examples
from ..programming.rankings import PLAN, SOBOL, Evidence, require_known
from ..report.export import Limits, export, export_sums
from ..report.findings import Findings
from ..results.folder import RunFolder
from ..results.lock import claimed
from ..results.records import Tree, plain
from ..results.results import Results
from ..results.tables import Table, in_framework_order, index_table
from ..study.current import results_of
from ..subject.supplied import Supplied
from .plan import Plan, open_plan

if TYPE_CHECKING:
    from ..subject.subject import Subject


class Run:
    """A study's results. `run_experiment`, `load_run` and `analyze_table` return one."""

    def __init__(
        self, folder: RunFolder, results: Results, supplied: Supplied | None = None
    ) -> None:
        self._folder, self._results, self._supplied = folder, results, supplied or Supplied()

    def __repr__(self) -> str:
        return f"<Run {self.folder}: {self._results.summary.samples:,} samples>"

    def _repr_html_(self) -> str:
        from ..report.notebook import render_summary

        return render_summary(Findings.of(self._folder, self._results))

    @property
    def folder(self) -> Path:
        return self._folder.path

    @cached_property
    def summary(self) -> Tree:
        """What summary.json holds."""
        return plain(self._results.summary)

    @property
    def verification(self) -> list[Tree]:
        """What verification.json holds; empty until `verify` has run."""
        return plain(self._folder.verification())

    def first_order(self, output: str | None = None) -> np.ndarray:
        """Every input's index, in input order. Without `output`, for the first output."""
        results = self._results
        index = results.arrays(results.output_name(output)).columns.first_order
        return in_framework_order(results.layers, index)

    def priority(self, output: str | None = None) -> Table:
        """The columns of priority.csv for one output, ready for `pandas.DataFrame`."""
        name = self._results.output_name(output)
        return index_table(self._results, name, self._results.arrays(name).listed())

    def export(
        self,
        path: str | os.PathLike,
        *,
        output: str | None = None,
        ranking: str = SOBOL,
        top: int | None = None,
        fraction: float | None = None,
        min_index: float | None = None,
        variance_share: float | None = None,
        sum_by: str | None = None,
    ) -> int:
        """Write a list as .csv, .json or .npz masks, as `analog-gsa export`. Returns its length."""
        if output is None and ranking == PLAN and (plan := self._folder.plan_summary()):
            output = plan.output
        evidence = Evidence(self._folder, self._results, self._results.output_name(output))
        limits = Limits(top, fraction, min_index, variance_share)
        if sum_by is not None:
            return export_sums(evidence, Path(path), sum_by, ranking, limits)
        return export(evidence, Path(path), ranking, limits)

    def report(self) -> Path:
        """Write the summary, tables and page afresh, as `analog-gsa report`. Returns the page."""
        from ..report.files import write_all

        self._refresh()
        return write_all(self._folder, self._results)

    def reanalyze(
        self,
        out: str | os.PathLike,
        overrides: Mapping[str, object] | None = None,
        *,
        progress: bool = True,
    ) -> "Run":
        """A new run folder with other bins or screens, as `analog-gsa reanalyze`."""
        from ..report.files import write_all
        from ..study.reanalyze import Reanalysis
        from ..study.summarize import summarize

        reanalysis, folder = Reanalysis(self._folder, overrides or {}), RunFolder.at(out)
        with claimed(folder.path, resume=False):
            results = summarize(reanalysis.write(folder, progress))
            write_all(folder, results)
        return Run(folder, results, self._supplied)

    def verify(
        self,
        *,
        output: str | None = None,
        target: str | float | None = None,
        ranking: str | None = None,
        data_dir: str | os.PathLike | None = None,
        progress: bool = True,
        **keys: float | None,
    ) -> list[Tree]:
        """Measure what the rankings and the plan buy, as `analog-gsa verify`.

        `keys` are those of the experiment's `verify`, such as `samples` and `factor`. With
        `target`, a mean or "std=VALUE", it searches for the shortest list instead. Returns the new
        entries of `verification`.
        """
        from ..programming.search import Target
        from ..programming.verify import Verification, merged, rankings_to_search

        goal = None if target is None else Target.parse(target)
        with self._working():
            plan = self._folder.plan()
            name = self._results.output_name(output or (plan.summary.output if plan else None))
            plan = plan if plan and plan.summary.output == name else None
            require_known(ranking or SOBOL, self._results)
            settings = self._precision(keys, plan.summary.precision if plan else None)
            searched = rankings_to_search(ranking, settings, plan)
            evidence = Evidence(self._folder, self._results, name, self._study(data_dir))
            verification = Verification(evidence, settings, plan, progress)
            rows = verification.search(searched, goal) if goal else verification.curves()
            self._folder.save_verification(merged(self._folder.verification(), rows))
        return plain(rows)

    def plan(
        self,
        cells: int | None = None,
        *,
        target: str | float | None = None,
        by: str = "cell",
        output: str | None = None,
        calibration: object = None,
        overrides: Mapping[str, object] | None = None,
        data_dir: str | os.PathLike | None = None,
        progress: bool = True,
        **keys: float | None,
    ) -> Plan:
        """Choose the cells that are written last, as `analog-gsa plan`, and store the plan.

        `calibration` is images to fit it on, in any form that `run_experiment` takes as `data`.
        `keys` are those of the experiment's `verify`, and `overrides` those of its `plan`.
        """
        from ..programming.planning.planner import Planner, check_request
        from ..programming.search import Target
        from ..report.files import write_plan_tables

        goal = None if target is None else Target.parse(target)
        with self._working():
            check_request(cells, goal, by, overrides or {}, self._results.summary.inputs)
            number = self._results.output_number(self._results.output_name(output))
            settings, study = self._precision(keys, None), self._study(data_dir, overrides)
            most = study.experiment.plan.count
            images = None if calibration is None else read_examples(calibration, most)
            planner = Planner(study, number, images, progress)
            plan = planner.plan(settings, None if cells is None else int(cells), goal, by)
            verified = self._folder.verification()
            if any(row.ranking == PLAN for row in verified):  # they describe the plan before
                self._folder.save_verification([row for row in verified if row.ranking != PLAN])
            self._folder.save_plan(plan)
            write_plan_tables(self._folder, self._results, plan)
        return Plan(self._folder, plan)

    def stored_plan(self) -> Plan:
        """The plan that `plan` last made."""
        return open_plan(self.folder)

    def explain(
        self,
        *,
        output: str | None = None,
        data_dir: str | os.PathLike | None = None,
        progress: bool = True,
        **keys: int | None,
    ) -> Tree:
        """Each layer's part in the variance, and remedies, as `analog-gsa explain`.

        `keys` are those of the experiment's `explain`. Returns what explanation.json holds.
        """
        from ..programming.explain.explainer import Explainer

        with self._working():
            name = self._results.output_name(output)
            study = self._study(data_dir, _under("explain", keys))
            explanation = Explainer(study, self._folder, self._results, name, progress).explain()
            self._folder.save_explanation(explanation)
        return plain(explanation)

    def _refresh(self) -> None:
        """The run may have gone on since it was opened."""
        self._results = results_of(self._folder)
        self.__dict__.pop("summary", None)

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Hold the folder while something is added to it, and then bring its report up to date."""
        from ..report.files import write_all, write_page

        self._folder.require_checkpoint()
        with claimed(self.folder, resume=True):
            written = self._folder.has_current_results()
            self._refresh()
            yield
            (write_page if written else write_all)(self._folder, self._results)

    def _precision(
        self, keys: Mapping[str, float | None], planned_for: VerifySection | None
    ) -> VerifySection:
        """The run's `verify` keys, or those that its plan was made for, with `keys` on top."""
        settings = self._results.experiment.settings()
        if planned_for:
            settings["verify"] = {"samples": settings["verify"]["samples"]}
            settings["verify"] |= planned_for.precision_keys()
        overrides = _under("verify", keys)
        if {"verify.factor", "verify.tolerance"} <= overrides.keys():
            raise InputError("Give --factor or --tolerance, not both.")
        source = Source(str(self.folder), {}, tuple(overrides))
        return validate(settings, overrides, source, None, Experiment).verify

    def _study(
        self, data_dir: str | os.PathLike | None, overrides: Mapping[str, object] | None = None
    ) -> "Subject":
        from ..study.resuming import reopen

        supplied = replace(self._supplied, data_dir=Path(data_dir) if data_dir else None)
        return reopen(self._folder, overrides or {}, supplied).subject


def _under(section: str, keys: Mapping[str, float | None]) -> dict[str, float]:
    """Keyword arguments as overrides of one section's keys."""
    return {f"{section}.{key}": plain(value) for key, value in keys.items() if value is not None}
