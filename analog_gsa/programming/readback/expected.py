"""What the cells that a plan reads should read, on the device that the plan was made for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...crossbar import spans
from ...networks.layers import AnalogLayer
from ...results.tables import cell_table
from ..chip.device_errors import DeviceErrors

_RESOLUTION = 0.002  # of Gmax; no reader is expected to be better, whatever the device's error
_SAMPLE = 2000  # cells that are enough for a median


@dataclass(frozen=True)
class ReadLines:
    """The cells that are read, grouped by the crossbars' columns, by their rows, or by layer."""

    kind: str
    """The word for one line, such as "column"."""
    cells: np.ndarray
    """Places among the cells that are read (m,), one line after the other."""
    starts: np.ndarray
    """Where each line begins in `cells`. This and the following have one entry per line."""
    sizes: np.ndarray
    layer: np.ndarray
    number: np.ndarray

    @classmethod
    def of(cls, kind: str, layer: np.ndarray, number: np.ndarray) -> "ReadLines":
        """Group cells into lines, given each cell's layer and the number of its line there."""
        cells = np.lexsort((number, layer))
        layer, number = layer[cells], number[cells]
        starts = np.flatnonzero(np.diff(layer, prepend=-1) | np.diff(number, prepend=-1))
        sizes = np.diff(starts, append=len(cells))
        return cls(kind, cells, starts, sizes, layer[starts], number[starts])

    def cells_of(self, k: int) -> np.ndarray:
        return self.cells[self.starts[k] :][: self.sizes[k]]

    def only(self, chosen: np.ndarray) -> "ReadLines":
        """The lines at which the mask `chosen` is true."""
        sizes = self.sizes[chosen]
        cells, starts = self.cells[self.spread(chosen)], np.cumsum(sizes) - sizes
        return ReadLines(self.kind, cells, starts, sizes, self.layer[chosen], self.number[chosen])

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Per line, the sum of `values`, which are in the order of `cells`."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def maxima(self, values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(values, self.starts, axis=-1)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Each line's value, repeated for each of its cells."""
        return np.repeat(values, self.sizes, axis=-1)


class SoundLines:
    """What `lines` read if they are sound. Arrays of cells are in the order of `lines.cells`."""

    def __init__(
        self, lines: ReadLines, targets: np.ndarray, signal: np.ndarray, noise: np.ndarray
    ) -> None:
        self.lines, self.counts = lines, lines.sizes.astype(np.float32)
        self.highest_target = lines.maxima(targets[:, lines.cells])
        """(devices, lines)."""
        signal = signal[lines.cells]
        self.centred = signal - lines.spread(lines.sums(signal) / self.counts)
        """Each cell's signal less its line's mean."""
        self.variance = noise[lines.cells] ** 2
        self.contrast = lines.sums(self.centred**2) + 1e-12
        """Each line's sum of squares of `centred`. The following have an entry per line too."""
        self.mean_variance = lines.sums(self.variance) / self.counts
        self.slope_error = np.sqrt(lines.sums(self.variance * self.centred**2)) / self.contrast
        """The standard error of the slope of what is read against what is expected."""


class ExpectedReads:
    """Conductances are float32 shares of Gmax, of the m cells that are read.

    A cell's *signal* is its effective conductance without the constant that an offset core
    subtracts, so a gain on all its devices is the same gain on its signal.
    """

    def __init__(
        self,
        layers: Sequence[AnalogLayer],
        errors: DeviceErrors,
        cells: np.ndarray,
        read_noise: float,
    ) -> None:
        targets, with_reading = errors.layout.targets, 1 + read_noise**2
        self.layers, self.device_names = layers, targets.core.device_names
        self.places = cell_table(layers, cells)
        self.g_max = targets.g_max[cells]
        self.sample = np.random.default_rng(0).permutation(len(cells))[:_SAMPLE]
        """Some of the cells, for medians that would be slow on all."""

        self.targets = np.ascontiguousarray(targets.conductances[:, cells])
        """(devices, m), like `mean` and `deviation`."""
        bias, variance = errors.of_devices(self.targets, cells)
        self.mean = self.targets + bias
        self.deviation = np.sqrt(with_reading * variance + _RESOLUTION**2)
        widest = np.sqrt(with_reading * errors.table.variance.max(axis=1), dtype=np.float32)
        layer_ends = [span.stop for span in spans(layers)]
        self.widest_deviation = widest[np.searchsorted(layer_ends, cells, side="right")]
        """(m,): the largest that the cell's device has at any target."""

        self.constant = targets.effective_of(np.zeros_like(self.mean), cells)
        units = np.eye(len(self.mean), dtype=np.float32)[:, :, None].repeat(len(cells), axis=2)
        self._slopes = np.array(
            [targets.effective_of(unit, cells) - self.constant for unit in units]
        )
        self.signal = self.signal_of(self.mean)
        """(m,), like `noise`, which is its standard deviation."""
        self.noise = np.sqrt(((self._slopes * self.deviation) ** 2).sum(axis=0))
        self.is_off = self.targets <= targets.floor[cells] + 1e-6
        self.signal_at_rest = self.signal_of(np.where(self.is_off, self.targets, self.mean))
        """The signal if the devices that are off have no bias, as when they are never written."""

        self.columns, self.rows = self._lines("column"), self._lines("row")
        self.by_layer = ReadLines.of("layer", self.places["layer"], self.places["layer"])

    def _lines(self, kind: str) -> SoundLines:
        lines = ReadLines.of(kind, self.places["layer"], self.places[kind])
        return SoundLines(lines, self.targets, self.signal, self.noise)

    def signal_of(self, conductances: np.ndarray) -> np.ndarray:
        return np.einsum("dm,dm->m", self._slopes, conductances)

    def excess_noise(self, signal: np.ndarray, gain: float = 1.0) -> float:
        """How many times the expected error most cells have. A few wild ones do not count."""
        some = self.sample
        errors = np.abs(signal[some] - gain * self.signal[some]) / self.noise[some]
        return float(np.median(errors)) / 0.6745  # the median size of a unit normal

    def cell_name(self, k: int) -> str:
        return ", ".join(f"{title} {numbers[k]}" for title, numbers in self.places.items())
