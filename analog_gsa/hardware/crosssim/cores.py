"""Our keys for cores and array sizes, to and from CrossSim's parameters."""

from simulator import CrossSimParameters

from ...errors import InputError
from ..core_choice import CoreChoice
from ..cores.core import Core
from ..cores.registry import core_named
from ..device import MOST_WEIGHT_BITS, Device
from ..tiles import even_split_fits

_STYLES = {"balanced": "BALANCED", "offset": "OFFSET", "bit-sliced": "BITSLICED"}
_OFFSETS = {"digital": "DIGITAL_OFFSET", "unit-column": "UNIT_COLUMN_SUBTRACTION"}


def choice_in(params: CrossSimParameters) -> CoreChoice:
    core = params.core
    return CoreChoice(
        core=next(ours for ours, theirs in _STYLES.items() if theirs == core.style.name),
        slices=core.bit_sliced.num_slices,
        slice_style=core.bit_sliced.style.name.lower(),
        weight_bits=core.weight_bits or CoreChoice.weight_bits,
        offset=next(ours for ours, theirs in _OFFSETS.items() if theirs == core.offset.style.name),
    )


def core_in(params: CrossSimParameters) -> Core:
    choice = choice_in(params)
    if choice.core == "balanced" and params.core.balanced.style.name == "TWO_SIDED":
        return core_named("two-sided")
    return choice.build(params.xbar.device.cell_bits)


def set_core(params: CrossSimParameters, device: Device) -> None:
    """Write the keys that describe the core and the arrays' size over `params`."""
    core, choice = params.core, choice_in(params).overridden(device)
    if choice.core == "bit-sliced":
        is_said = device.core or device.weight_bits or core.weight_bits
        if not (is_said and 2 <= choice.weight_bits <= MOST_WEIGHT_BITS):
            raise InputError(
                f"{device.crosssim_json}: core.weight_bits is {core.weight_bits}, and a bit-sliced "
                f"core needs 2 to {MOST_WEIGHT_BITS}. Change it, or set device.weight_bits."
            )
        core.weight_bits, core.bit_sliced.num_slices = choice.weight_bits, choice.slices
        core.bit_sliced.style = choice.slice_style.upper()
    core.style, core.offset.style = _STYLES[choice.core], _OFFSETS[choice.offset]
    if choice.has_offset:
        core.balanced.interleaved_posneg = False  # there are no pairs, but slices would seek them
    for key in ("rows_max", "cols_max"):
        if getattr(device, key) is not None:
            setattr(core, key, getattr(device, key))
        elif getattr(core, key) < 0 or getattr(core, key) % 1:
            raise InputError(
                f"{device.crosssim_json}: core.{key} is {getattr(core, key)}. Give a whole "
                "number of lines, or 0 for no limit."
            )


def keep_tiles_within(params: CrossSimParameters, device: Device, shape: tuple[int, int]) -> None:
    """Fill the tiles in turn where an even split of `shape` would exceed the size in our keys."""
    weights = params.core.mapping.weights  # its rows are the array's columns
    if not even_split_fits(shape[0], device.rows_max or 0):
        weights.col_partition_strategy = "MAX"
    if not even_split_fits(shape[1], device.cols_max or 0):
        weights.row_partition_strategy = "MAX"
