"""Find the few weights of an analog neural network that deserve precise programming."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__ as __version__
from .errors import InputError

if TYPE_CHECKING:
    from .api.functions import (
        analyze_table,
        check_experiment,
        init_experiment,
        list_studies,
        load_run,
        run_experiment,
    )
    from .sobol.streaming import StreamingSobol

__all__ = [
    "InputError",
    "StreamingSobol",
    "analyze_table",
    "check_experiment",
    "init_experiment",
    "list_studies",
    "load_run",
    "run_experiment",
]


def __getattr__(name: str) -> Any:
    """Names are imported on first use, so that `--help` waits for neither NumPy nor Numba."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = ".sobol.streaming" if name == "StreamingSobol" else ".api.functions"
    return getattr(import_module(home, __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
