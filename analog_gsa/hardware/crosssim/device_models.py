"""Choosing CrossSim's models of programming error, drift and read noise."""

from simulator import CrossSimParameters
from simulator.devices.generic_device import GenericDevice
from simulator.devices.idevice import EmptyDevice, IDevice
from simulator.parameters.xbar_parameters import DeviceParameters, WeightErrorParameters

from ...errors import InputError, suggest
from ..device import CROSSSIM_NAMES, DEFAULTS, FITTED_RANGES, MEASURED, PCM, Device, is_our_pcm
from ..pcm import FULL_SCALE
from .measured import MeasuredDevice, registered

IDEAL = "IdealDevice"
_FITTED_DAYS = {"SONOS": 5}


def is_active(error: WeightErrorParameters) -> bool:
    return bool(error.enable) and error.model != IDEAL


def set_device(params: CrossSimParameters, device: Device, cautions: list[str]) -> None:
    """Write the keys that describe the cells over `params`, and add to `cautions`."""
    cell = params.xbar.device
    if device.model != cell.programming_error.model and not _within_fit(cell, device.model):
        cell.update(FITTED_RANGES[str(device.model)])  # the file's range was for another device
    if is_our_pcm(device.model) and cell.Rmin * FULL_SCALE < 0.99:
        cell.Rmin, cell.Rmax = 1 / FULL_SCALE, DEFAULTS["Rmax"]  # likewise
    for key in DEFAULTS.keys() - {"model"}:
        if getattr(device, key) is not None:
            setattr(cell, key, getattr(device, key))
    if not 0 < cell.Rmin < cell.Rmax:
        raise InputError(
            f"device: with {device.crosssim_json}, Rmin is {cell.Rmin:g} and Rmax {cell.Rmax:g}. "
            "Rmin must be above 0 and below Rmax."
        )
    if device.has_own_model:  # the sampler puts its errors in place of these
        cell.programming_error.update({"enable": False, "model": IDEAL})
        cell.drift_error.update({"enable": False, "model": IDEAL})
        cell.time = 0
    elif device.curve:
        _set_error(cell.programming_error, "device", registered(device.curve).__name__, None)
    elif device.model or device.alpha is not None:
        model = device.model or cell.programming_error.model
        _set_error(cell.programming_error, "device", model, device.alpha)
    if noise := device.read_noise:
        _set_error(cell.read_noise, "device.read_noise", noise.model, noise.alpha)
    if not device.has_own_model:
        _set_drift(cell, device, cautions)
    if device.model == PCM and not device.has_own_model:
        cautions.append("PCM is your own CrossSim device of that name, and not the built-in model.")
    model = cell.programming_error.model
    if cell.programming_error.enable and not _within_fit(cell, model):
        fit = FITTED_RANGES[model]
        cautions.append(
            f"{model} is used from {1e6 * cell.Gmin_norm / cell.Rmin:.3g} to "
            f"{1e6 / cell.Rmin:.3g} µS, and its model is meant for {1e6 / fit['Rmax']:.3g} to "
            f"{1e6 / fit['Rmin']:.3g} µS. See device.Rmin and device.Rmax."
        )


def _within_fit(cell: DeviceParameters, model: str | None) -> bool:
    if model not in FITTED_RANGES:
        return True
    fit = FITTED_RANGES[model]
    return cell.Rmin >= 0.99 * fit["Rmin"] and cell.Rmax <= 1.01 * fit["Rmax"]


def _models() -> dict[str, type[IDevice]]:
    """CrossSim's devices, and any that the user has derived from them."""
    abstract = ("Device", "EmptyDevice", "GenericDevice", "MeasuredDevice")
    kinds = IDevice.get_all_subclasses()
    return {kind.__name__: kind for kind in kinds if kind.__name__ not in abstract}


def _set_error(error: WeightErrorParameters, key: str, model: str, alpha: float | None) -> None:
    known = _models()
    name = CROSSSIM_NAMES.get(model, model)
    if name not in known:
        named = [name for name, kind in known.items() if not issubclass(kind, MeasuredDevice)]
        ours = [*CROSSSIM_NAMES, MEASURED, PCM] if key == "device" else CROSSSIM_NAMES
        hint = suggest(model, dict.fromkeys([*ours, *named]))
        raise InputError(f"{key}.model: there is no device '{model}'. {hint}")
    scaled = issubclass(known[name], GenericDevice)
    if scaled and alpha is None:
        raise InputError(f"{key}: the {model} model needs alpha, such as 'alpha: 0.025'.")
    if not scaled and alpha is not None:
        raise InputError(f"{key}: the {model} model takes no alpha. Remove it.")
    error.enable, error.model, error.magnitude = True, name, alpha or 0


def _set_drift(cell: DeviceParameters, device: Device, cautions: list[str]) -> None:
    """After day 0, and under an ideal device, CrossSim draws from the drift model alone."""
    programming, drift = cell.programming_error, cell.drift_error
    if device.drift_days is not None:
        cell.time = device.drift_days
    where = "device.drift_days"
    if device.drift_days is None:
        where = f"{device.crosssim_json}: xbar.device.time"
    if cell.time < 0:
        raise InputError(f"{where} is {cell.time:g}. It counts days, from 0.")

    model_is_typed = bool(device.model) or device.alpha is not None
    if model_is_typed or (device.drift_days and not is_active(drift)):
        drift.enable = bool(cell.time) and programming.enable
        drift.model = programming.model if drift.enable else IDEAL
        drift.magnitude = programming.magnitude
    if not cell.time:
        return
    if not is_active(drift):
        if is_active(programming):
            raise InputError(
                f"{where} is {cell.time:g} and drift_error is off, so CrossSim would leave out "
                "the programming error too. Turn drift_error on, or set device.drift_days."
            )
        return
    kind = _models().get(drift.model)
    if kind is not None and kind.drift_error is EmptyDevice.drift_error:
        raise InputError(
            f"{where} is {cell.time:g}, but the {device.model or drift.model} model has no drift. "
            "Set 'drift_days: 0', or use a device.model that drifts, such as SONOS."
        )
    if is_active(programming) and programming.model != drift.model:
        cautions.append(
            f"{where} is {cell.time:g}, so all errors come from the drift model, {drift.model}, "
            f"and none from the programming model, {programming.model}."
        )
    if cell.time > _FITTED_DAYS.get(drift.model, cell.time):
        cautions.append(
            f"{where} is {cell.time:g}, but CrossSim's fit of {drift.model} drift ends at "
            f"{_FITTED_DAYS[drift.model]} days. Beyond that it extrapolates in a straight line."
        )
