"""Writing a run folder's results."""

from collections.abc import Callable, Iterator

import numpy as np

from .._store import to_json, write_text
from .page import render
from .ranking import best_first
from .results import Run
from .tables import write_csv

_ROWS = 100_000  # at a time, which bounds the memory


def _parts(run: Run, order: Callable[[str], np.ndarray]) -> Iterator[dict[str, np.ndarray]]:
    for output in run.summary["outputs"]:
        chosen = order(output)
        for start in range(0, len(chosen) or 1, _ROWS):
            yield run._table(output, chosen[start : start + _ROWS], start + 1)


def write_all(run: Run) -> None:
    run._save()
    write_text(run.folder / "summary.json", to_json(run.summary))
    everything = _parts(run, lambda output: best_first(run.first_order(output)))
    write_csv(run.folder / "indices.csv", everything, ascii_only=run._ascii_only)
    write_csv(run.folder / "priority.csv", _parts(run, run._listed), ascii_only=run._ascii_only)
    write_text(run.folder / "report.html", render(run))
