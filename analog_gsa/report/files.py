"""Writing a run folder's tables and page."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._support import _threads
from ..programming.procedures.registry import PLAN
from ..programming.readback.retarget import Retargeter
from ..results.atomic import replacing_together, write_text
from ..results.folder import (
    CURVATURE,
    INDICES,
    PAGE,
    PLAN_CELLS,
    PLAN_READS,
    PLAN_ROUNDS,
    PRIORITY,
    VERIFICATION,
    RunFolder,
)
from ..results.lists import best_first
from ..results.plan import StoredPlan
from ..results.results import OutputArrays, Results
from ..results.tables import Table, index_table, is_ascii
from .findings import Findings
from .table_files import write_csv, write_table

_ROWS = 100_000  # at a time, which bounds the memory


def render(findings: Findings) -> str:
    from . import page  # only now, so that Matplotlib does not add to a study's peak of memory

    return page.render(findings)


def _parts(results: Results, order: Callable[[OutputArrays], np.ndarray]) -> Iterator[Table]:
    for output in results.summary.outputs:
        chosen = order(results.arrays(output))
        for start in range(0, len(chosen) or 1, _ROWS):
            yield index_table(results, output, chosen[start : start + _ROWS], start + 1)


def write_all(folder: RunFolder, results: Results) -> Path:
    """Write a folder's results, tables and page. Returns the page's path."""
    folder.save_results(results)
    # PyArrow writes on one core while the other draws.
    page = _threads.beside(lambda: render(Findings.of(folder, results)), results.summary.inputs)
    if results.has_indices:
        _write_index_tables(folder, results)
    write_text(folder.path / PAGE, page())
    return folder.path / PAGE


def _write_index_tables(folder: RunFolder, results: Results) -> None:
    """Write both tables, and in the same step remove any that are in the other format."""
    everything = _parts(results, lambda arrays: best_first(arrays.columns.first_order))
    listed = _parts(results, OutputArrays.listed)
    with replacing_together(folder.path, [*INDICES.values(), *PRIORITY.values()]) as path:
        for names, parts in ((INDICES, everything), (PRIORITY, listed)):
            write_table(path / names[results.table_format], parts, ascii_only=is_ascii(results))


def write_page(folder: RunFolder, results: Results) -> None:
    write_text(folder.path / PAGE, render(Findings.of(folder, results)))


def write_plan(folder: RunFolder, results: Results, plan: StoredPlan, fresh: bool = False) -> None:
    """Replace all of a folder's plan, with the page and what was measured of it, or none.

    In a `fresh` folder the subject is new as well, so nothing that was found before stays.
    """
    before = Findings(folder, results, [], None, None) if fresh else Findings.of(folder, results)
    verified = [row for row in before.verification if row.way != PLAN]
    outdated = [PLAN_READS, PLAN_ROUNDS, VERIFICATION, *[CURVATURE] * fresh]
    with replacing_together(folder.path, outdated) as path:
        drafts = RunFolder(path)
        drafts.save_plan(plan)
        _write_plan_tables(path, results, plan)
        if verified:
            drafts.save_verification(verified)
        if fresh:
            drafts.save_results(results)
            drafts.save_experiment(results.experiment)
        write_text(path / PAGE, render(replace(before, verification=verified, plan=plan.summary)))
    folder.remove_plan_drafts()


def _write_plan_tables(path: Path, results: Results, plan: StoredPlan) -> None:
    """The precise cells; and those that are read, or else each row's round."""
    summary = plan.summary
    cells = index_table(results, summary.output, plan.order[: summary.cells])
    write_csv(path / PLAN_CELLS, [cells], ascii_only=is_ascii(results))
    if plan.rounds:
        write_csv(path / PLAN_ROUNDS, [plan.table_of_rounds()], ascii_only=True)
    else:
        reads = Retargeter(plan, summary.cells, summary.precision.read_noise).table_of_reads()
        write_csv(path / PLAN_READS, [reads], ascii_only=True)
