"""Choosing the sampler, and refusing settings that it would ignore."""

from collections.abc import Sequence

from ..crossbar import Crossbar
from ..errors import InputError, suggest
from .builtin import BuiltinSampler
from .device import BUILTIN_MODELS, Device
from .installation import INSTALL, find_crosssim
from .layout import ChipSection
from .sampler import Sampler
from .stuck import Stuck


def crosssim_version() -> str | None:
    """Return CrossSim's version without importing it, or None if no usable one is installed."""
    return find_crosssim().version


def resolve_simulator(simulator: str, inference: str, devices: Sequence[Device]) -> str:
    """Return "crosssim" or "builtin", having checked that it can honour the settings."""
    if simulator == "builtin":
        _require_builtin(inference, devices, "Use 'simulator: crosssim'")
        return "builtin"
    found = find_crosssim()
    if found.version is not None:
        _require_crosssim(inference, devices)
        return "crosssim"
    fix = found.obstacle or INSTALL
    if simulator == "crosssim":
        raise InputError(
            f"'simulator: crosssim' needs CrossSim. {fix}, or use 'simulator: builtin'."
        )
    _require_builtin(inference, devices, fix)
    return "builtin"


def _require_builtin(inference: str, devices: Sequence[Device], fix: str) -> None:
    beyond = [f"device.{key}" for device in devices for key in device.beyond_builtin()]
    if inference == "crosssim":
        beyond.append("inference: crosssim")
    if beyond:
        models = [d.model for d in devices if d.model not in (*BUILTIN_MODELS, None)]
        hint = f" {suggest(models[0], BUILTIN_MODELS)}" if models else ""
        raise InputError(
            f"The built-in simulator cannot honour {', '.join(dict.fromkeys(beyond))}. "
            f"{fix}, or change that.{hint}"
        )


def _require_crosssim(inference: str, devices: Sequence[Device]) -> None:
    try:
        from .crosssim.cores import choice_in
        from .crosssim.settings import circuit_settings, parameters, require_converter_models
    except ImportError as error:
        raise InputError(
            f"simulator: CrossSim at {find_crosssim().path} does not load ({error}). "
            f"{INSTALL} again, or use 'simulator: builtin'."
        ) from None
    layers = [(device, parameters(device)) for device in dict.fromkeys(devices)]
    active = [name for device, params in layers for name in circuit_settings(device, params)]
    if active and inference != "crosssim":
        raise InputError(
            f"{', '.join(dict.fromkeys(active))} would have no effect with 'inference: "
            f"{inference}'. Use 'inference: crosssim', or turn that off."
        )
    for device, params in layers:
        if choice_in(params).has_unit_column and inference != "crosssim":
            where = "device.offset" if device.offset else f"{device.crosssim_json}: core.offset"
            raise InputError(
                f"{where}: a unit column's errors are shared by all the weights of a row, and "
                f"'inference: {inference}' has only errors of single weights. Use 'inference: "
                "crosssim', or 'offset: digital'."
            )
        if choice_in(params).has_unit_column and device.varies_by_itself:
            raise InputError(
                "device.offset: a unit column has only CrossSim's own errors, so it cannot be "
                "PCM, resampled or stuck. Use 'offset: digital'."
            )
        require_converter_models(device, params)


def make_sampler(
    simulator: str,
    crossbars: Sequence[Crossbar],
    devices: Sequence[Device],
    section: ChipSection | None = None,
    defects: Stuck | None = None,
) -> Sampler:
    """The sampler for one device per crossbar. `simulator` is what `resolve_simulator` returned.

    For a `section` of a chip, `defects` are its share of the chip's known ones.
    """
    if simulator == "crosssim":
        from .crosssim.sampler import CrossSimSampler

        return CrossSimSampler(crossbars, devices, section, defects)
    return BuiltinSampler(crossbars, devices, section, defects)


def passed_over(simulator: str, requested: str) -> list[str]:
    """A caution, if "auto" found something that is called `simulator` and could not use it."""
    if (simulator, requested) == ("builtin", "auto") and (obstacle := find_crosssim().obstacle):
        return [f"The built-in simulator is used, not CrossSim. {obstacle}."]
    return []
