"""A run's results as they stand, finished or not."""

from ..results.folder import RunFolder
from ..results.results import Results


def results_of(folder: RunFolder) -> Results:
    """The stored ones, or else those of the latest checkpoint. Nothing is written."""
    if folder.has_current_results():
        return folder.results()
    from .checkpoint import Checkpoint  # these load Numba, which `export` should not wait for
    from .summarize import summarize

    return summarize(Checkpoint.load(folder))
