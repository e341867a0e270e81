"""Writing a run folder's tables and page."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ..programming.retarget import Retargeter
from ..results.atomic import write_text
from ..results.folder import INDICES, PAGE, PLAN_CELLS, PLAN_READS, PRIORITY, RunFolder
from ..results.lists import best_first
from ..results.plan import StoredPlan
from ..results.results import OutputArrays, Results
from ..results.tables import Table, index_table, is_ascii
from .csv_files import write_csv
from .findings import Findings
from .page import render

_ROWS = 100_000  # at a time, which bounds the memory


def _parts(results: Results, order: Callable[[OutputArrays], np.ndarray]) -> Iterator[Table]:
    for output in results.summary.outputs:
        chosen = order(results.arrays(output))
        for start in range(0, len(chosen) or 1, _ROWS):
            yield index_table(results, output, chosen[start : start + _ROWS], start + 1)


def write_all(folder: RunFolder, results: Results) -> Path:
    """Returns the page's path."""
    folder.save_results(results)
    everything = _parts(results, lambda arrays: best_first(arrays.columns.first_order))
    listed = _parts(results, OutputArrays.listed)
    write_csv(folder.path / INDICES, everything, ascii_only=is_ascii(results))
    write_csv(folder.path / PRIORITY, listed, ascii_only=is_ascii(results))
    write_page(folder, results)
    return folder.path / PAGE


def write_page(folder: RunFolder, results: Results) -> None:
    write_text(folder.path / PAGE, render(Findings.of(folder, results)))


def write_plan_tables(folder: RunFolder, results: Results, plan: StoredPlan) -> None:
    """The cells that are written last, and those that are read first."""
    retargeter = Retargeter(plan, plan.summary.cells, plan.summary.precision.read_noise)
    cells = index_table(results, plan.summary.output, retargeter.cells)
    write_csv(folder.path / PLAN_CELLS, [cells], ascii_only=is_ascii(results))
    write_csv(folder.path / PLAN_READS, [retargeter.table_of_reads()], ascii_only=True)
