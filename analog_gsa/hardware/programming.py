"""What both samplers need to program cells: who shares a device, and precision."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ..crossbar import Crossbar
from .device import Device
from .measured.curve import MeasuredCurve
from .targets import EVERY_CELL, Cells


def measured_curves(devices: Sequence[Device]) -> list[MeasuredCurve]:
    """Return the devices' measured curves: first at the time of a read, then at any later age."""
    later = [device.real_cells.later for device in devices if device.real_cells]
    return list(dict.fromkeys(filter(None, [*(device.curve for device in devices), *later])))


class DeviceGroups:
    """Cells grouped by their settings, so that one call serves all the layers that share them."""

    def __init__(self, crossbars: Sequence[Crossbar], devices: Sequence[Device]) -> None:
        self._distinct = list(dict.fromkeys(devices))
        self._group_of_layer = np.array(
            [self._distinct.index(device) for device in devices], np.int16
        )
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
