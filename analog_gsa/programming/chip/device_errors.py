"""The mean and variance of an ordinary write's error, for any device. They are shares of Gmax."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...crossbar import spans, within
from ...hardware.chip_sampler import ChipSampler
from ...hardware.device import Device
from ...hardware.layout import ChipLayout
from ...results.plan import ErrorTable

_POINTS, _DRAWS = 128, 2000
_CELLS_AT_ONCE = 2**16


def tabulate(chip: ChipSampler, seed: np.random.SeedSequence) -> ErrorTable:
    """Write each layer's sound device many times across its range, and read it as a chip would."""

    @cache
    def of_device(device: Device) -> np.ndarray:
        sampler, cell = chip.sampler_with(device)
        targets = sampler.targets
        floor, bits = float(targets.floor[cell]), int(targets.cell_bits[cell])
        shares = np.linspace(0, 1, _POINTS)
        if bits:
            shares = np.rint(shares * (2**bits - 1)) / (2**bits - 1)
        conductance = floor + (1 - floor) * shares
        wanted = np.tile(conductance.astype(np.float32), (len(targets.conductances), _DRAWS))
        written = sampler.write(seed, wanted, np.full(wanted.shape[1], cell))
        errors = (written - wanted).reshape(-1, _POINTS).astype(float)
        mean, variance = errors.mean(axis=0), errors.var(axis=0)
        # Most devices have no bias, and chance should not lend them one.
        mean[np.abs(mean) < 4 * np.sqrt(variance / len(errors))] = 0
        return np.array([conductance, mean, variance])

    rows = list(map(of_device, chip.devices))
    return ErrorTable(*np.stack(rows, axis=1))


def with_stuck(table: ErrorTable, shares: Sequence[tuple[float, float]]) -> ErrorTable:
    """Add to `table` the chance that a device is stuck, at either end of its range."""
    on, off = np.transpose(shares)[:, :, None]
    if not (on.any() or off.any()):
        return table
    g, sound = table.conductance, 1 - on - off
    if_on, if_off = 1 - g, g[:, :1] - g
    mean = sound * table.mean + on * if_on + off * if_off
    square = sound * (table.variance + table.mean**2) + on * if_on**2 + off * if_off**2
    return ErrorTable(g, mean, (square - mean**2).clip(0))


@dataclass(frozen=True)
class DeviceErrors:
    """The errors of the cells in `layout`. Its layer k has row k of `table`."""

    table: ErrorTable
    layout: ChipLayout

    @classmethod
    def of(cls, table: ErrorTable, layout: ChipLayout) -> "DeviceErrors":
        """From the whole network's `table`, for that network or a section of it."""
        rows = [mapped.index for mapped in layout.mapped]
        return cls(ErrorTable(*(values[rows] for values in vars(table).values())), layout)

    def of_devices(
        self, conductances: np.ndarray, cells: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance (devices, n) if `cells` are written to `conductances`."""
        mean, variance = np.empty((2, *conductances.shape), np.float32)
        for k, span in enumerate(spans(self.layout.layers)):
            here, _ = within(span, cells)
            for found, known in ((mean, self.table.mean), (variance, self.table.variance)):
                found[:, here] = np.interp(
                    conductances[:, here], self.table.conductance[k], known[k]
                )
        return mean, variance

    def of_weights(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance (n,) of the error in effective conductance, as first written."""
        mean, variance = self.of_devices(self.layout.targets.conductances[:, cells], cells)
        return self._combined(mean, variance, cells)

    def in_layer(self, k: int, conductances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `of_weights`, in float32, for cells of layer k that are written to `conductances`."""
        from .table_kernels import interpolate  # Numba is slow to load, and `retarget` needs none

        first = spans(self.layout.layers)[k].start
        known = np.array([self.table.mean[k], self.table.variance[k]])
        found = np.empty((2, conductances.shape[1]), np.float32)
        for start in range(0, conductances.shape[1], _CELLS_AT_ONCE):
            part = slice(start, start + _CELLS_AT_ONCE)
            wanted = conductances[:, part]
            by_device = np.empty((2, wanted.size), np.float32)
            interpolate(wanted.ravel(), self.table.conductance[k], known, by_device)
            mean, variance = by_device.reshape(2, *wanted.shape)
            found[:, part] = self._combined(mean, variance, np.array([first]))
        return found[0], found[1]

    def _combined(
        self, mean: np.ndarray, variance: np.ndarray, cells: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From devices' errors (devices, n) to weights'. One of `cells` may stand for all."""
        weight_mean, weight_variance = np.zeros((2, mean.shape[1]))
        nothing = np.zeros((len(mean), len(cells)), np.float32)
        at_zero = self.layout.cell_formats.effective_of(nothing, cells)
        for device in range(len(mean)):
            one_device = nothing.copy()
            one_device[device] = 1
            slope = self.layout.cell_formats.effective_of(one_device, cells) - at_zero
            weight_mean += slope * mean[device]
            weight_variance += slope**2 * variance[device]
        return weight_mean, weight_variance
