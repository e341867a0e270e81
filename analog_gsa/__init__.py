"""Find the few weights of an analog neural network that deserve precise programming."""

from importlib import import_module
from typing import TYPE_CHECKING

from ._version import __version__ as __version__
from .errors import InputError

if TYPE_CHECKING:
    from .api.functions import (
        analyze_table,
        check_experiment,
        evaluate_experiment,
        init_experiment,
        list_studies,
        load_run,
        make_plan,
        run_experiment,
    )
    from .api.plan import Plan
    from .api.run import Run
    from .programming.chip.chip import Chip
    from .sobol.streaming import StreamingSobol

__all__ = [
    "Chip",
    "InputError",
    "Plan",
    "Run",
    "StreamingSobol",
    "analyze_table",
    "check_experiment",
    "evaluate_experiment",
    "init_experiment",
    "list_studies",
    "load_run",
    "make_plan",
    "run_experiment",
]

_HOMES = {
    "Chip": ".programming.chip.chip",
    "Plan": ".api.plan",
    "Run": ".api.run",
    "StreamingSobol": ".sobol.streaming",
}


def __getattr__(name: str) -> object:
    """Names are imported on first use, so that `--help` waits for neither NumPy nor Numba."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, ".api.functions"), __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
