"""What both samplers need to program cells: each layer's targets, and who shares a device."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..crossbar import Crossbar
from .cores.core import Core
from .device import Device
from .measured import MeasuredCurve
from .targets import EVERY_CELL, Cells, Targets


@dataclass(frozen=True, eq=False)
class LayerTargets:
    """One layer's part of `Targets`, with one number where all its weights agree."""

    conductances: np.ndarray
    g_max: float
    gain: np.ndarray
    floor: float
    cell_bits: int


def joined(core: Core, layers: Sequence[LayerTargets]) -> Targets:
    sizes = [layer.conductances.shape[1] for layer in layers]

    def per_weight(values: Sequence[float], dtype: type = np.float32) -> np.ndarray:
        if len(set(values)) == 1:  # as is usual, and then they take no memory
            return np.broadcast_to(np.array(values[0], dtype), sum(sizes))
        return np.repeat(np.array(values, dtype), sizes)

    return Targets(
        core,
        np.concatenate([layer.conductances for layer in layers], axis=1, dtype=np.float32),
        g_max=per_weight([layer.g_max for layer in layers]),
        gain=np.concatenate([layer.gain for layer in layers]),
        floor=per_weight([layer.floor for layer in layers]),
        cell_bits=per_weight([layer.cell_bits for layer in layers], np.int8),
    )


def measured_curves(devices: Sequence[Device]) -> list[MeasuredCurve]:
    """Return the devices' measured curves: first at the time of a read, then at any later age."""
    later = [device.real_cells.later for device in devices if device.real_cells]
    return list(dict.fromkeys(filter(None, [*(device.curve for device in devices), *later])))


class DeviceGroups:
    """Cells grouped by their settings, so that one call serves all the layers that share them."""

    def __init__(self, crossbars: Sequence[Crossbar], devices: Sequence[Device]) -> None:
        self._distinct = list(dict.fromkeys(devices))
        self._group_of_layer = np.array([self._distinct.index(one) for one in devices], np.int16)
        self._sizes = [crossbar.size for crossbar in crossbars]

    @cached_property
    def _group_of_cell(self) -> np.ndarray:
        return np.repeat(self._group_of_layer, self._sizes)

    def split(self, cells: np.ndarray | None = None) -> Iterator[tuple[Device, Cells]]:
        """Each device among `cells` (by default all), with the places in `cells` that have it."""
        if len(self._distinct) == 1:
            yield self._distinct[0], EVERY_CELL
            return
        groups = self._group_of_cell if cells is None else self._group_of_cell[cells]
        for group, device in enumerate(self._distinct):
            places = np.flatnonzero(groups == group)
            if len(places):
                yield device, places


def with_precision(
    written: np.ndarray, targets: np.ndarray, precision: np.ndarray | float
) -> np.ndarray:
    """`written` (devices, n) with its errors divided by `precision`, a number or (n,)."""
    ordinary = np.equal(precision, 1)
    if ordinary.all():
        return written
    precise = targets + (written - targets) / np.asarray(precision, np.float32)
    return np.where(ordinary, written, precise)
