"""Choosing the sampler, and refusing settings that it would ignore."""

import importlib.metadata
import importlib.util

from ..errors import InputError, suggest
from .builtin import BuiltinSampler
from .device import CROSSSIM_NAMES, Device
from .layout import Crossbar
from .sampler import Sampler

INSTALL = "Install CrossSim (https://github.com/sandialabs/cross-sim#installation)"


def crosssim_version() -> str | None:
    """None where CrossSim is not installed."""
    spec = importlib.util.find_spec("simulator")
    # `simulator` is a common name: a user's own folder or module must not pass for CrossSim.
    if spec is None or spec.origin is None or spec.submodule_search_locations is None:
        return None
    if importlib.util.find_spec("simulator.cores") is None:
        return None
    try:
        return importlib.metadata.version("CrossSim")
    except importlib.metadata.PackageNotFoundError:
        return "unknown"


def resolve_simulator(simulator: str, inference: str, devices: list[Device]) -> str:
    """Return "crosssim" or "builtin", having checked that it can honour the settings."""
    installed = simulator != "builtin" and crosssim_version() is not None
    if simulator == "crosssim" and not installed:
        raise InputError(
            f"'simulator: crosssim' needs CrossSim. {INSTALL}, or use 'simulator: builtin'."
        )
    if not installed:
        beyond = [f"device.{key}" for device in devices for key in device.beyond_builtin()]
        beyond += ["inference: crosssim"] * (inference == "crosssim")
        if beyond:
            fix = "Use 'simulator: crosssim'" if simulator == "builtin" else INSTALL
            models = [d.model for d in devices if d.model not in (*CROSSSIM_NAMES, None)]
            hint = f" {suggest(models[0], CROSSSIM_NAMES)}" if models else ""
            raise InputError(
                f"The built-in simulator cannot honour {', '.join(dict.fromkeys(beyond))}. "
                f"{fix}, or change that.{hint}"
            )
        return "builtin"
    from .crosssim_settings import circuit_settings, parameters

    active = [name for d in devices for name in circuit_settings(d, parameters(d))]
    if active and inference != "crosssim":
        raise InputError(
            f"{', '.join(dict.fromkeys(active))} would have no effect with 'inference: "
            f"{inference}'. Use 'inference: crosssim', or remove that."
        )
    return "crosssim"


def make_sampler(simulator: str, crossbars: list[Crossbar], devices: list[Device]) -> Sampler:
    """`simulator` is what `resolve_simulator` returned."""
    if simulator == "builtin":
        return BuiltinSampler(crossbars, devices)
    from .crosssim import CrossSimSampler

    return CrossSimSampler(crossbars, devices)
