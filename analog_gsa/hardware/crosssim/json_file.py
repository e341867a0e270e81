"""Reading a file of CrossSim's parameters."""

import json
import math
from pathlib import Path

from simulator import CrossSimParameters

from ..._support._text import read_text
from ...errors import InputError

_FIX = "Mend it, or write the file with CrossSimParameters.to_json."


def read_parameters(path: str) -> CrossSimParameters:
    try:
        settings = json.loads(read_text(Path(path)))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: not valid JSON ({error.msg}). {_FIX}"
        ) from None
    _require_types(settings, CrossSimParameters().as_dict(), f"{path}: ")
    _fill_other_direction(settings)
    try:
        params = CrossSimParameters(**settings)
    except (TypeError, KeyError, ValueError, AttributeError) as error:
        raise InputError(
            f"{path}: CrossSim does not accept these parameters ({error}). {_FIX}"
        ) from None
    _require_supported(params, path)
    _reset_bookkeeping(params)
    return params


def _require_types(given: object, usual: object, where: str) -> None:
    """CrossSim takes any value for a number or a switch, and fails later or not at all."""
    if isinstance(given, dict) and isinstance(usual, dict):
        for key, value in given.items():
            if value is not None or key not in ("min", "max", "percentile"):
                _require_types(value, usual.get(key), f"{where}{key}.")
    elif type(usual) in (int, float, bool):
        if not isinstance(given, int | float) or not math.isfinite(given):
            wanted = "true or false" if type(usual) is bool else "a number"
            raise InputError(f"{where[:-1]} is {json.dumps(given)}, and should be {wanted}. {_FIX}")


def _fill_other_direction(settings: object) -> None:
    """Let a hand-written file give `mvm` alone, where CrossSim wants an equal `vmm` beside it."""
    if isinstance(settings, dict):
        if "mvm" in settings and settings.get("_match", True):
            settings.setdefault("vmm", settings["mvm"])
        for section in settings.values():
            _fill_other_direction(section)


def _require_supported(params: CrossSimParameters, path: str) -> None:
    unsupported = {
        "core.complex_matrix": params.core.complex_matrix,
        "core.complex_input": params.core.complex_input,
        "simulation.useGPU": params.simulation.useGPU,
    }
    for name, used in unsupported.items():
        if used:
            raise InputError(f"{path}: {name} is not supported. Change it in that file.")
    weights = params.core.mapping.weights
    if not weights.percentile:
        limits = (weights.min, weights.max)
        if not all(isinstance(limit, int | float) for limit in limits) or limits[0] >= limits[1]:
            raise InputError(
                f"{path}: core.mapping.weights needs a percentile, or a min below a max. {_FIX}"
            )


def _reset_bookkeeping(params: CrossSimParameters) -> None:
    """Undo what only says how CrossSim packs, profiles or reports its work."""
    simulation = params.simulation
    simulation.convolution.update({"x_par": 1, "y_par": 1, "Nwindows": 1})
    simulation.analytics.update({"profile_xbar_inputs": False, "profile_adc_inputs": False})
    simulation.disable_fast_matmul = False
    # Networks use one direction (mvm), but CrossSim checks the other (vmm) as well.
    params.core.mapping.inputs.match = params.xbar.dac.match = True
