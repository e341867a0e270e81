"""Find the few weights of an analog neural network that deserve precise programming."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError

if TYPE_CHECKING:
    from .sobol.binned import StreamingSobol
    from .study.folder import load_run
    from .study.run import run_experiment

__version__ = "0.1.0"
__all__ = ["InputError", "StreamingSobol", "load_run", "run_experiment"]

# Imported on first use, so that `--help` and `export` pay for neither Numba nor TensorFlow.
_HOMES = {
    "StreamingSobol": ".sobol.binned",
    "load_run": ".study.folder",
    "run_experiment": ".study.run",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
