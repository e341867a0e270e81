"""`Run`: the handle on a run folder."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Unpack, cast

import numpy as np

from .._support._progress import say
from ..data.loaders import read_calibration
from ..errors import InputError
from ..programming.procedures.procedure import RunContext
from ..programming.procedures.registry import PLAN, SOBOL, require_known
from ..report.export import export, export_sums, write_cells
from ..report.findings import Findings
from ..results.atomic import replacing_together
from ..results.folder import RunFolder
from ..results.grain import with_grain
from ..results.lists import Limits
from ..results.lock import claimed
from ..results.records import plain
from ..results.results import Results
from ..results.tables import Table, in_framework_order, index_table
from ..results.verification import Measurement
from ..study.current import results_of
from ..subject.supplied import NetworkSize, Supplied
from .arguments import public
from .plan import Plan, open_plan
from .requests import chip_settings, plan_section, request_for, under
from .shapes import (
    ExplainKeys,
    ExplanationDict,
    PriorityColumns,
    SummaryDict,
    VerificationDict,
    VerifyKeys,
)

if TYPE_CHECKING:
    from ..subject.subject import Subject


class Run:
    """A run folder. `run_experiment`, `load_run` and `analyze_table` return one."""

    def __init__(
        self, folder: RunFolder, results: Results, supplied: Supplied | None = None
    ) -> None:
        self._folder, self._results, self._supplied = folder, results, supplied or Supplied()

    def __repr__(self) -> str:
        return f"<Run {self.folder}: {self._results.summary.samples:,} samples>"

    def _repr_html_(self) -> str:
        from ..report.notebook import render_summary

        return render_summary(findings_of(self))

    @property
    def folder(self) -> Path:
        return self._folder.path

    @cached_property
    def summary(self) -> SummaryDict:
        """What summary.json holds."""
        return cast(SummaryDict, plain(self._results.summary))

    @property
    def verification(self) -> list[VerificationDict]:
        """What verification.json holds; empty until `verify` has run."""
        return cast(list[VerificationDict], plain(self._folder.verification()))

    @public
    def first_order(self, output: str | None = None) -> np.ndarray:
        """Return the first-order index of every input, for `output` or else the first output.

        A network's weights come array by array, and each array is in the framework's own order.
        """
        results = self._results
        index = results.arrays(results.output_name(output)).columns.first_order
        return in_framework_order(results.layers, index)

    @public
    def priority(self, output: str | None = None) -> PriorityColumns:
        """The columns of priority.csv for one output, ready for `pandas.DataFrame`."""
        name = self._results.output_name(output)
        listed = self._results.arrays(name).listed()
        return cast(PriorityColumns, index_table(self._results, name, listed))

    @public
    def export(
        self,
        path: str | os.PathLike,
        *,
        output: str | None = None,
        ranking: str | None = None,
        top: int | None = None,
        fraction: float | None = None,
        min_index: float | None = None,
        variance_share: float | None = None,
        sum_by: str | None = None,
        reads: bool = False,
        by: Literal["cell", "column", "row"] = "cell",
    ) -> int:
        """Write a list of weights to a file, as `analog-gsa export` does, and return its length.

        Parameters
        ----------
        path
            A .csv, .parquet or .json table, or a .npz file with a mask for each layer.
        ranking
            Which list to write. The default is the priority list, or the plan's cells if the folder
            has no study.
        top, fraction
            Take the best so many weights, or that share of all, even if they fail the screen.
        min_index, variance_share
            Take those that pass the screen, down to this index or up to this sum of indices.
        sum_by
            Write no list, but the indices summed by "row", "column", "tile" or "layer".
        reads
            Write the cells that the plan, or its `top` cells, must have read.
        by
            List whole columns or rows. `top` then counts those, and `fraction` counts weights.
        """
        if by != "cell" and (reads or sum_by):
            raise InputError(
                "--by lists whole columns or rows. Give it without --sum-by or --reads."
            )
        limits = Limits(top, fraction, min_index, variance_share)
        if reads:
            if ranking not in (None, PLAN) or sum_by or limits != Limits(top):
                raise InputError("--reads lists what the plan reads, and takes only --top.")
            table = cast(Table, self.stored_plan().reads(top))
            write_cells(self._folder, Path(path), table, "reads")
            return len(table["row"])
        ranking = ranking or (SOBOL if self._results.has_indices else PLAN)
        name = (
            self._planned_output(output) if ranking == PLAN else self._results.output_name(output)
        )
        context = RunContext(self._folder, self._results, name)
        if sum_by is not None:
            self._results.require_indices()
            return export_sums(context, Path(path), sum_by, ranking, limits)
        return export(context, Path(path), ranking, limits, by)

    @public
    def report(self) -> Path:
        """Write the summary, tables and page afresh, as `analog-gsa report`. Returns the page."""
        from ..report.files import write_all

        self._refresh()
        self._results = with_grain(self._results)  # which earlier releases did not store
        return write_all(self._folder, self._results)

    @public
    def reanalyze(
        self,
        out: str | os.PathLike,
        overrides: Mapping[str, object] | None = None,
        *,
        progress: bool = True,
    ) -> "Run":
        """Estimate again with other bins or screens, as `analog-gsa reanalyze` does.

        The network is not evaluated. `overrides` has the new values by dotted key, and `out` is a
        new folder, whose run is returned.
        """
        from ..report.files import write_all
        from ..study.reanalyze import Reanalysis
        from ..study.summarize import summarize

        self._results.require_indices()
        reanalysis, folder = Reanalysis(self._folder, overrides or {}), RunFolder.at(out)
        with claimed(folder.path, resume=False):
            results = summarize(reanalysis.write(folder, progress))
            write_all(folder, results)
        return Run(folder, results, self._supplied)

    @public
    def verify(
        self,
        *,
        output: str | None = None,
        target: str | float | None = None,
        ranking: str | None = None,
        quick: bool = False,
        data_dir: str | os.PathLike | None = None,
        progress: bool = True,
        **keys: Unpack[VerifyKeys],
    ) -> list[VerificationDict]:
        """Measure what each programming procedure buys, and its cost, as `analog-gsa verify` does.

        It returns the entries that it has added to `verification`. On a drifting device, those
        whose `ranking` begins with "recalibrated:" are calibrated again when the network runs.

        Parameters
        ----------
        target
            A mean, or "std=VALUE". Each procedure is searched for the fewest precise cells that
            reach it, and the cheapest is marked.
        ranking
            Measure or search only this procedure, such as "sobol", "calibration" or "plan".
        quick
            Measure each procedure only with its own number of precise cells, and draw no curves.
            The number of chips stays the same.
        keys
            Keys of the experiment's `verify`, such as `samples` and `factor`.
        """
        from ..programming.chip.model import ChipModel
        from ..programming.memory import MemoryToVerify
        from ..programming.verify.search import Target
        from ..programming.verify.verification import Verification
        from ..report.files import write_page

        goal = None if target is None else Target.parse(target)
        with self._working():
            name, plan = self._planned_output(output), self._folder.plan_summary()
            if ranking:
                require_known(ranking, self._results)
            usual = self._results.experiment.verify
            if plan and plan.output == name:
                usual = plan.precision.model_copy(update={"samples": usual.samples})
            settings = chip_settings(usual, keys, str(self.folder))
            if quick and (goal or settings.ages):
                raise InputError(
                    "--quick leaves out the curves against the budget, and with --target or "
                    "--ages there are none. To save time, name one --ranking instead."
                )
            reads_devices = bool(plan and not plan.rounds and ranking in (None, PLAN))
            fits = MemoryToVerify(not ranking, reads_devices)
            chip_model = ChipModel(self._subject(data_dir, progress, require_memory=fits), settings)
            verification = Verification(
                RunContext(self._folder, self._results, name, chip_model), progress
            )
            rows = (
                verification.search(ranking, goal) if goal else verification.curves(ranking, quick)
            )
            self._save_verification(chip_model.subject, rows, one_ranking=bool(ranking))
            write_page(self._folder, self._results)
        return cast(list[VerificationDict], plain(rows))

    @public
    def plan(
        self,
        cells: int | None = None,
        *,
        target: str | float | None = None,
        by: Literal["cell", "row"] = "cell",
        rounds: int | None = None,
        probes: int | None = None,
        output: str | None = None,
        calibration: object = None,
        overrides: Mapping[str, object] | None = None,
        data_dir: str | os.PathLike | None = None,
        progress: bool = True,
        **keys: Unpack[VerifyKeys],
    ) -> Plan:
        """Make a programming plan, as `analog-gsa plan`, and store it in place of any other.

        Parameters
        ----------
        cells
            How many cells are precise: by default 0.5% of the weights, or none with `rounds`.
        target
            Instead, the fewest that reach this mean, or "std=VALUE".
        by
            Whether a plan without rounds chooses single cells or whole rows.
        rounds, probes
            Write every cell once, in so many rounds, and read each through so many products.
        calibration
            Examples to fit it on, in any form that `run_experiment` takes as `data`.
        overrides, keys
            Values for the experiment's `plan`, by dotted key, and for its `verify`.
        """
        from ..programming.memory import MemoryToPlan
        from ..programming.planning.planner import check_request, plan_for
        from ..report.files import write_plan

        for key in overrides or {}:
            if key.split(".")[0] != "plan":
                raise InputError(f"--set {key}: only the keys under 'plan' can change here.")
        overrides = {**(overrides or {}), **under("plan", {"rounds": rounds, "probes": probes})}
        with self._working():
            results, name = self._results, str(self.folder)
            request = request_for(
                plan_section(results.experiment, overrides, name), cells, target, by
            )
            check_request(request, results.summary.inputs)
            number = results.output_number(results.output_name(output))
            settings = chip_settings(results.experiment.verify, keys, name)
            subject = self._subject(
                data_dir, progress, overrides, MemoryToPlan(bool(request.rounds))
            )
            most = subject.experiment.plan.count
            examples = None if calibration is None else read_calibration(calibration, most)
            plan = plan_for(subject, number, request, settings, examples, self._folder, progress)
            write_plan(self._folder, results, plan)
            return Plan(self._folder, self._folder.require_plan())

    @public
    def stored_plan(self) -> Plan:
        """The plan that `plan` last made."""
        return open_plan(self.folder)

    @public
    def explain(
        self,
        *,
        output: str | None = None,
        quick: bool = False,
        data_dir: str | os.PathLike | None = None,
        progress: bool = True,
        **keys: Unpack[ExplainKeys],
    ) -> ExplanationDict:
        """Find each layer's part in the variance, and try remedies, as `analog-gsa explain` does.

        It returns what explanation.json holds.

        Parameters
        ----------
        quick
            Give the layers a quarter of their realizations, unless `samples` is given, and give a
            remedy no more chips once it is known not to be the best.
        keys
            Keys of the experiment's `explain`, such as `samples` and `remedy_samples`.
        """
        from ..explain.explainer import Explainer, quick_samples
        from ..report.files import write_page

        self._results.require_indices()
        with self._working():
            name = self._results.output_name(output)
            if quick and keys.get("samples") is None:
                keys["samples"] = quick_samples(self._results.experiment.explain.samples)
            subject = self._subject(data_dir, progress, under("explain", keys))
            explainer = Explainer(subject, self._folder, self._results, name, progress, quick)
            explanation = explainer.explain()
            self._folder.save_explanation(explanation)
            write_page(self._folder, self._results)
        return cast(ExplanationDict, plain(explanation))

    def _refresh(self) -> None:
        """The run may have gone on since it was opened."""
        self._results = results_of(self._folder)
        self.__dict__.pop("summary", None)

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Hold the folder while something is added to it. Its tables are brought up to date."""
        from ..report.files import write_all

        self._folder.require_network()
        with claimed(self.folder, resume=True):
            written = self._folder.has_current_results()
            self._refresh()
            yield
            if not written:
                write_all(self._folder, self._results)

    def _planned_output(self, output: str | None) -> str:
        """Return `output` if given. Otherwise take the plan's output, or else the first."""
        plan = None if output else self._folder.plan_summary()
        return self._results.output_name(plan.output if plan else output)

    def _subject(
        self,
        data_dir: str | os.PathLike | None,
        shown: bool,
        overrides: Mapping[str, object] | None = None,
        require_memory: Callable[[NetworkSize], None] | None = None,
    ) -> "Subject":
        from ..study.resuming import reopen
        from ..subject.stored import reopen_without_study

        data_dir = Path(data_dir) if data_dir else None
        supplied = replace(
            self._supplied, data_dir=data_dir, shown=shown, require_memory=require_memory
        )
        if self._results.has_indices:
            return reopen(self._folder, overrides or {}, supplied)
        return reopen_without_study(self._folder, self._results, overrides or {}, supplied)

    def _save_verification(
        self, subject: "Subject", rows: list[Measurement], one_ranking: bool
    ) -> None:
        """Without a study, a folder learns only now what its plan is scored on.

        If those are other data than before, what was measured on the earlier ones goes.
        """
        from ..programming.verify.merging import merged, merged_by_ranking
        from ..subject.stored import is_scored_alike, results_without_study

        origin, earlier = self._results.origin, self._folder.verification()
        if origin and earlier and not is_scored_alike(origin, subject):
            say("These are other data than before, so the earlier verification is replaced.", True)
            earlier = []
        with replacing_together(self.folder) as path:
            drafts = RunFolder(path)
            drafts.save_verification((merged_by_ranking if one_ranking else merged)(earlier, rows))
            if origin:
                drafts.save_results(results_without_study(subject))
        if origin:
            self._refresh()


def findings_of(run: Run) -> Findings:
    """All that the run's folder knows now. Its results, which may be large, are not read again."""
    return Findings.of(run._folder, run._results)  # noqa: SLF001 (of this module's class)
