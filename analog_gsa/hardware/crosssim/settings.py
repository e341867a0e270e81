"""From device settings to CrossSim's parameter objects."""

from collections.abc import Sequence

from simulator import CrossSimParameters

from ...errors import InputError
from ..device import Device
from .cores import choice_in, core_in, set_core
from .device_models import is_active, set_device
from .json_file import read_parameters

UNFITTED_RANGE = (-1, 1)
"""An ADC's range until `Circuits` fits it to a layer. A tuple, so that no file's list equals it."""

_PLAIN_ADCS = ("IdealADC", "QuantizerADC", "SignMagnitudeADC")


def parameters(device: Device, cautions: list[str] | None = None) -> CrossSimParameters:
    """CrossSim's parameters for `device`. Sentences on doubtful settings join `cautions`."""
    cautions = [] if cautions is None else cautions
    path = device.crosssim_json
    params = read_parameters(path) if path else CrossSimParameters()
    set_device(params, device, cautions)
    set_core(params, device)
    _set_weight_bits(params, device, cautions)
    core_in(params)  # refuses a core that the cells cannot hold
    _set_weight_limits(params, device)
    _set_dac(params, device)
    _set_adc(params, device, cautions)
    if device.parasitics:
        params.xbar.array.parasitics.update({"enable": True, **device.parasitics.model_dump()})
    if params.xbar.array.parasitics.enable and choice_in(params).core == "bit-sliced":
        raise InputError(
            "device.parasitics: CrossSim 3.2 fails on a bit-sliced core with parasitics. "
            "Turn them off, or use another core."
        )
    params.simulation.hide_convergence_msg = True
    try:
        params.xbar.validate()
        params.xbar.adc.mvm.validate()
    except ValueError as error:
        raise InputError(
            f"device: CrossSim does not accept these keys over {path} ({error}). Change either."
        ) from None
    return params


def _set_weight_bits(params: CrossSimParameters, device: Device, cautions: list[str]) -> None:
    """Unless it is bit-sliced, a core quantizes by `cell_bits` alone. A pair adds a sign bit."""
    weight_bits, cell, core = params.core.weight_bits, params.xbar.device, choice_in(params).core
    sign_bits = int(core == "balanced")
    if core == "bit-sliced" or not weight_bits or cell.cell_bits == weight_bits - sign_bits > 0:
        return
    where = f"{device.crosssim_json}: core.weight_bits is {weight_bits}"
    if device.cell_bits is not None or (device.core and cell.cell_bits):
        params.core.weight_bits = cell.cell_bits + sign_bits if cell.cell_bits else 0
    elif cell.cell_bits == 0 and weight_bits > 1:
        cell.cell_bits = weight_bits - sign_bits
        cautions.append(
            f"{where}, so cell_bits is taken as {cell.cell_bits}. CrossSim's {core} core alone "
            "would not quantize; 'cell_bits: 0' gives that."
        )
    else:
        rule = "a balanced core's weights have one bit more than"
        if not sign_bits:
            rule = "an offset core's weights have as many bits as"
        raise InputError(
            f"{where} and xbar.device.cell_bits is {cell.cell_bits}, but {rule} its cells. "
            "Make them agree, or set device.cell_bits."
        )


def _set_weight_limits(params: CrossSimParameters, device: Device) -> None:
    """Our keys clip the weights before CrossSim sees them, so it is to take their largest."""
    weights = params.core.mapping.weights
    if device.weight_percentile is not None:
        weights.update({"min": None, "max": None, "percentile": 1.0, "clipping": True})
    elif device.scaling == "column" and weights.percentile != 1:
        raise InputError(
            f"device.scaling: core.mapping.weights in {device.crosssim_json} sets limits for a "
            "whole layer. Add device.weight_percentile (100 clips nothing) to replace them."
        )


def _set_dac(params: CrossSimParameters, device: Device) -> None:
    dac = params.xbar.dac.mvm
    if device.dac_bits:
        dac.update({"model": "SignMagnitudeDAC", "bits": device.dac_bits, "signed": True})
        inputs = params.core.mapping.inputs.mvm
        inputs.update({"percentile": None, "min": -1.0, "max": 1.0})  # until it is fitted
    elif device.dac_bits == 0:
        dac.update({"model": "IdealDAC", "bits": 0, "input_bitslicing": False})
        params.xbar.adc.mvm.adc_per_ibit = params.xbar.adc.vmm.adc_per_ibit = False


def _set_adc(params: CrossSimParameters, device: Device, cautions: list[str]) -> None:
    adcs = params.xbar.adc  # setting a model replaces `adcs.mvm` by a new object
    if device.adc_bits is None:
        if has_calibrated_adc(params) and not _has_range_per_slice(params, device):
            set_adc_ranges(params, [UNFITTED_RANGE] * _slices(params))
        return
    if device.adc_bits and adcs.mvm.model not in _PLAIN_ADCS:
        cautions.append(
            f"device.adc_bits replaces the {adcs.mvm.model} of {device.crosssim_json} by a plain "
            "quantizer. To keep that circuit, change its bits in the file."
        )
    adcs.mvm.model = "SignMagnitudeADC" if device.adc_bits else "IdealADC"
    adcs.mvm.update({"bits": device.adc_bits, "signed": True, "adc_range_option": "CALIBRATED"})
    set_adc_ranges(params, [UNFITTED_RANGE] * _slices(params))


def _slices(params: CrossSimParameters) -> int:
    choice = choice_in(params)
    return choice.slices if choice.core == "bit-sliced" else 1


def _has_range_per_slice(params: CrossSimParameters, device: Device) -> bool:
    """False where a file leaves the ADC's range empty."""
    if not params.xbar.adc.mvm.calibrated_range:
        return False
    ranges = adc_ranges(params)
    if not (
        isinstance(ranges, list) and len(ranges) == _slices(params) and all(map(_is_range, ranges))
    ):
        raise InputError(
            f"{device.crosssim_json}: xbar.adc.mvm.calibrated_range should be [low, high], or on "
            "a bit-sliced core one such pair per slice. Mend it, or set device.adc_bits."
        )
    return True


def _is_range(given: object) -> bool:
    if not isinstance(given, list) or len(given) != 2:
        return False
    return all(isinstance(end, int | float) for end in given)


def adc_ranges(params: CrossSimParameters) -> Sequence[Sequence[float]]:
    """The ADCs' (low, high) for each bit slice. Other cores have one slice."""
    given = params.xbar.adc.mvm.calibrated_range
    return given if choice_in(params).core == "bit-sliced" else [given]


def set_adc_ranges(params: CrossSimParameters, ranges: Sequence[Sequence[float]]) -> None:
    is_sliced = choice_in(params).core == "bit-sliced"
    params.xbar.adc.mvm.calibrated_range = ranges if is_sliced else ranges[0]


def require_converter_models(device: Device, params: CrossSimParameters) -> None:
    """Refuse a file that gives bits to an ideal converter."""
    for kind, converter in (("adc", params.xbar.adc.mvm), ("dac", params.xbar.dac.mvm)):
        if converter.bits and converter.model == f"Ideal{kind.upper()}":
            raise InputError(
                f"{device.crosssim_json}: xbar.{kind}.mvm.bits is {converter.bits}, which its "
                f"model, {converter.model}, ignores. Name another, or set device.{kind}_bits."
            )


def has_calibrated_adc(params: CrossSimParameters) -> bool:
    """Whether there is an ADC whose range is given, and does not follow from the array's size."""
    adc = params.xbar.adc.mvm
    return adc.bits > 0 and adc.adc_range_option.name == "CALIBRATED"


def circuit_settings(device: Device, params: CrossSimParameters) -> list[str]:
    """The settings in force that act while the network runs, as the user named them."""
    xbar, core = params.xbar, params.core
    rounds_outputs = core.output_dtype.name.startswith(("INT", "FLOAT16"))
    settings = [  # whether it is on, our key, and its name in a file
        (xbar.adc.mvm.bits > 0, "adc_bits", "xbar.adc"),
        (xbar.dac.mvm.bits > 0, "dac_bits", "xbar.dac"),
        (is_active(xbar.device.read_noise), "read_noise", "xbar.device.read_noise"),
        (xbar.array.parasitics.enable, "parasitics", "xbar.array.parasitics"),
        (is_active(xbar.device.nonlinear_IV), None, "xbar.device.nonlinear_IV"),
        (xbar.array.Icol_max > 0, None, "xbar.array.Icol_max"),
        (core.mapping.inputs.mvm.clipping, None, "core.mapping.inputs.mvm.clipping"),
        (rounds_outputs, None, "core.output_dtype"),
    ]
    return [
        f"device.{key}" if key and getattr(device, key) else f"{name} (in {device.crosssim_json})"
        for is_on, key, name in settings
        if is_on
    ]


def error_free(params: CrossSimParameters) -> CrossSimParameters:
    """A copy that quantizes but makes no errors."""
    ideal = params.copy()
    ideal.xbar.device.programming_error.enable = ideal.xbar.device.drift_error.enable = False
    return ideal
