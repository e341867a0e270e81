"""From the keys that describe a core to the one core that all layers share."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

from ..crossbar import Crossbar
from ..errors import InputError
from .cores.bit_sliced import BitSliced
from .cores.core import Core
from .cores.registry import core_named
from .device import Device


@dataclass(frozen=True)
class CoreChoice:
    """The device keys of the same names, with their defaults."""

    core: str = "balanced"
    slices: int = 2
    slice_style: str = "balanced"
    weight_bits: int = 8
    offset: str = "digital"

    @property
    def has_offset(self) -> bool:
        return (self.slice_style if self.core == "bit-sliced" else self.core) == "offset"

    @property
    def has_unit_column(self) -> bool:
        return self.has_offset and self.offset == "unit-column"

    def overridden(self, device: Device) -> "CoreChoice":
        """Apply the keys that `device` gives, and refuse any that the core would ignore."""
        given = device.model_dump(include={key.name for key in fields(self)}, exclude_none=True)
        choice = replace(self, **given)
        for key in ("slices", "slice_style", "weight_bits"):
            if key in given and choice.core != "bit-sliced":
                raise InputError(
                    f"device.{key}: only a bit-sliced core takes it, and this one is "
                    f"{choice.core}. Remove it, or set 'core: bit-sliced'."
                )
        if "offset" in given and not choice.has_offset:
            raise InputError(
                "device.offset: this core has balanced pairs, and no offset. Remove it, or set "
                "'core: offset', or 'slice_style: offset' on a bit-sliced core."
            )
        return choice

    def build(self, cell_bits: int) -> Core:
        """The core, if cells of `cell_bits` can hold it."""
        if self.core == "offset" and cell_bits == 1:
            raise InputError(
                "device.cell_bits: on an offset core, one bit leaves no level but zero. "
                "Use 2 or more."
            )
        if self.core != "bit-sliced":
            return core_named(self.core)
        if not 1 <= self.slices <= self.weight_bits:
            raise InputError(
                f"device.slices: {self.weight_bits} bits cannot be cut into {self.slices} slices. "
                "Change slices or weight_bits."
            )
        core = BitSliced(self.slice_style, self.weight_bits, self.slices)
        if 0 < cell_bits < core.slice_bits:
            raise InputError(
                f"device.cell_bits: it is {cell_bits}, and {self.weight_bits} bits in "
                f"{self.slices} slices need cells of {core.slice_bits}. Raise it, or add slices."
            )
        if self.has_unit_column and self.weight_bits % self.slices:
            raise InputError(
                f"device.slices: CrossSim's unit column holds the wrong offset unless weight_bits "
                f"({self.weight_bits}) is a multiple of slices ({self.slices}). Change either, or "
                "set 'offset: digital'."
            )
        return core


def common_core(crossbars: Sequence[Crossbar], cores: Sequence[Core], cautions: list[str]) -> Core:
    """Return the one core that all layers share, and add any doubts about it to `cautions`."""
    first = cores[0]
    if {core.name for core in cores} == {"balanced", "two-sided"}:
        cautions.append(
            "The layers mix one-sided and two-sided cores. A cell that is given a new target takes "
            "the one-sided form."
        )
        return core_named("balanced")
    for crossbar, core in zip(crossbars, cores, strict=True):
        if core.name != first.name:
            raise InputError(
                f"layers: the core of '{crossbars[0].name}' is {first.name}, and that of "
                f"'{crossbar.name}' is {core.name}. All analog layers need the same, so set it "
                "under 'device'."
            )
    if isinstance(first, BitSliced) and (first.slices - 1) * first.slice_bits >= first.held_bits:
        cautions.append(
            f"The core is {first.name}, of {first.slice_bits} bit(s) each, so the top slice holds "
            "nothing and only adds errors. See device.slices and device.weight_bits."
        )
    return first
