"""What `import simulator` would find. It is a common name, so nothing is imported to find out."""

import importlib.metadata
import importlib.util
import sys
from dataclasses import dataclass
from pathlib import Path

INSTALL = "Install CrossSim 3.2 or later (https://github.com/sandialabs/cross-sim#installation)"

# CrossSim's package holds no version number, and a copy on the path has no metadata. These files
# tell the releases apart.
_SINCE_3_0 = "parameters/crosssim_parameters.py"
_SINCE_3_1 = "algorithms/dnn/analog_layer.py"
_SINCE_3_2 = "algorithms/dnn/analog_lstm_cell.py"


@dataclass(frozen=True)
class Installation:
    path: Path | None = None
    version: str | None = None
    """None unless it is a CrossSim that can be used."""
    obstacle: str | None = None
    """What was found in its place, and the fix, without a full stop."""


def find_crosssim() -> Installation:
    try:
        spec = importlib.util.find_spec("simulator")
    except ValueError:  # a module that was made in memory
        spec = None
    if spec is None or spec.origin is None:
        return Installation()
    is_package = spec.submodule_search_locations is not None
    path = Path(spec.origin).parent if is_package else Path(spec.origin)
    installed = _installed_version()
    if (path / _SINCE_3_2).is_file():
        return Installation(path, installed or "unknown")
    if (path / _SINCE_3_0).is_file():
        version = "3.1" if (path / _SINCE_3_1).is_file() else "3.0"
        found, fix = f"{path} is CrossSim {version}, which is too old", INSTALL
        if installed and not installed.startswith(version):
            fix = f"It hides CrossSim {installed}: take it off Python's path"
    else:
        found = f"Python finds 'simulator' at {path}, which is not CrossSim"
        fix = f"Rename it, since it hides CrossSim {installed}"
        if not installed:
            fix = f"Rename it. {INSTALL}"
    return Installation(path, obstacle=f"{found}. {fix}")


def _installed_version() -> str | None:
    try:
        return importlib.metadata.version("CrossSim")
    except importlib.metadata.PackageNotFoundError:
        return None


def has_device_class(name: str) -> bool:
    """Whether CrossSim knows a device of this name. If it is not loaded, the user has made none."""
    devices = sys.modules.get("simulator.devices.idevice")
    kinds = devices.IDevice.get_all_subclasses() if devices and hasattr(devices, "IDevice") else ()
    return any(kind.__name__ == name for kind in kinds)
