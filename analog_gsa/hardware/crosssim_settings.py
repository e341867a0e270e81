"""From device settings to CrossSim's parameter objects."""

import json
import math
from pathlib import Path
from typing import Any

from simulator import CrossSimParameters
from simulator.devices.generic_device import GenericDevice
from simulator.devices.idevice import IDevice

from .._text import read_text
from ..errors import InputError, suggest
from .device import CIRCUIT_KEYS, CROSSSIM_NAMES, DEFAULTS, Device

_FIX = "Mend it, or write the file with CrossSimParameters.to_json."


def _require_types(given: Any, usual: Any, where: str) -> None:
    """CrossSim takes any value for a number or a switch, and fails later or not at all."""
    if isinstance(given, dict) and isinstance(usual, dict):
        for key, value in given.items():
            if value is not None or key not in ("min", "max", "percentile"):
                _require_types(value, usual.get(key), f"{where}{key}.")
    elif type(usual) in (int, float, bool):
        if not isinstance(given, int | float) or not math.isfinite(given):
            wanted = "true or false" if type(usual) is bool else "a number"
            raise InputError(f"{where[:-1]} is {json.dumps(given)}, and should be {wanted}. {_FIX}")


def _from_json(path: str) -> Any:
    try:
        settings = json.loads(read_text(Path(path)))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: not valid JSON ({error.msg}). {_FIX}"
        ) from None
    _require_types(settings, CrossSimParameters().as_dict(), f"{path}: ")
    try:
        params = CrossSimParameters(**settings)
    except (TypeError, KeyError, ValueError, AttributeError) as error:
        raise InputError(
            f"{path}: CrossSim does not accept these parameters ({error}). {_FIX}"
        ) from None
    unsupported = {
        "core.style (use BALANCED)": params.core.style.name != "BALANCED",
        "core.complex_matrix": params.core.complex_matrix,
        "core.complex_input": params.core.complex_input,
        "simulation.useGPU": params.simulation.useGPU,
    }
    for name, used in unsupported.items():
        if used:
            raise InputError(f"{path}: {name} is not supported. Change it in that file.")
    # These only pack windows together for speed, which would change the matrix's shape.
    params.simulation.convolution.x_par = params.simulation.convolution.y_par = 1
    return params


def _set_error(error: Any, key: str, model: str, alpha: float | None) -> None:
    known = {kind.__name__: kind for kind in IDevice.get_all_subclasses()}
    for abstract in ("Device", "EmptyDevice", "GenericDevice"):
        known.pop(abstract, None)
    name = CROSSSIM_NAMES.get(model, model)
    if name not in known:
        hint = suggest(model, {**CROSSSIM_NAMES, **known})
        raise InputError(f"{key}.model: there is no device '{model}'. {hint}")
    scaled = issubclass(known[name], GenericDevice)
    if scaled and alpha is None:
        raise InputError(f"{key}: the {model} model needs alpha, such as 'alpha: 0.025'.")
    if not scaled and alpha is not None:
        raise InputError(f"{key}: the {model} model takes no alpha. Remove it.")
    error.enable, error.model, error.magnitude = True, name, alpha or 0


def parameters(device: Device) -> Any:
    """CrossSimParameters for `device`. Converters have unit ranges until `calibrate` is called."""
    params = _from_json(device.crosssim_json) if device.crosssim_json else CrossSimParameters()
    cell = params.xbar.device
    for key in DEFAULTS.keys() - {"model"}:
        if getattr(device, key) is not None:
            setattr(cell, key, getattr(device, key))
    if device.model or device.alpha is not None:
        model = device.model or cell.programming_error.model
        _set_error(cell.programming_error, "device", model, device.alpha)
    if device.drift_days is not None:
        cell.time = device.drift_days
    if device.drift_days and not cell.drift_error.enable:
        cell.drift_error.enable, cell.drift_error.model = True, cell.programming_error.model
    if noise := device.read_noise:
        _set_error(cell.read_noise, "device.read_noise", noise.model, noise.alpha)
    if device.parasitics:
        params.xbar.array.parasitics.update({"enable": True, **device.parasitics.model_dump()})
    if device.adc_bits:
        params.xbar.adc.mvm.model = "SignMagnitudeADC"
        params.xbar.adc.mvm.update(
            {"bits": device.adc_bits, "adc_range_option": "CALIBRATED", "calibrated_range": [-1, 1]}
        )
    if device.dac_bits:
        params.xbar.dac.mvm.update({"model": "SignMagnitudeDAC", "bits": device.dac_bits})
    return params


def calibrate(params: Any, device: Device, gain: float, ranges: tuple[float, float, float]) -> None:
    """Fit the converters named in `device` to a layer's (least input, peak input, peak output)."""
    least, peak_in, peak_out = ranges
    inputs, dac = params.core.mapping.inputs.mvm, params.xbar.dac.mvm
    if device.dac_bits:
        dac.signed = least < 0
        dac.model = "SignMagnitudeDAC" if dac.signed else "QuantizerDAC"
        inputs.percentile, inputs.max = None, peak_in or 1.0
        inputs.min = -inputs.max if dac.signed else 0.0
    if device.adc_bits:
        unit = peak_in if inputs.percentile else inputs.range / (2 if dac.signed else 1)
        limit = peak_out / (gain * unit) if peak_out else 1.0
        params.xbar.adc.mvm.calibrated_range = [-limit, limit]


def circuit_settings(device: Device, params: Any) -> list[str]:
    """The settings in force that act while the network runs, as the user named them."""
    if typed := [f"device.{key}" for key in CIRCUIT_KEYS if getattr(device, key)]:
        return typed
    xbar, noise = params.xbar, params.xbar.device.read_noise
    active = {
        "xbar.adc": xbar.adc.mvm.bits > 0,
        "xbar.dac": xbar.dac.mvm.bits > 0,
        "xbar.device.read_noise": noise.enable and noise.model != "IdealDevice",
        "xbar.device.nonlinear_IV": xbar.device.nonlinear_IV.enable,
        "xbar.array.parasitics": xbar.array.parasitics.enable,
        "xbar.array.Icol_max": xbar.array.Icol_max > 0,
        "core.mapping.inputs.mvm.clipping": params.core.mapping.inputs.mvm.clipping,
    }
    return [f"{name} (in {device.crosssim_json})" for name, on in active.items() if on]


def error_free(params: Any) -> Any:
    """A copy that quantizes but makes no errors."""
    ideal = params.copy()
    ideal.xbar.device.programming_error.enable = ideal.xbar.device.drift_error.enable = False
    return ideal
