"""Vectorized SONOS, state-independent, proportional and measured errors, without CrossSim."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support import _threads
from ..crossbar import Crossbar
from .common import CommonSampler, layout_with_defects, without_drift
from .core_choice import CoreChoice, common_core
from .device import Device
from .layout import ChipLayout, ChipSection
from .mapped_layer import LayerMapping, MappedLayer
from .normals import PIECE, box_muller
from .programming import measured_curves
from .scaling import column_limits
from .stuck import Stuck
from .tiles import Tiling

# SONOS: normal error in the cell current I, of A (1 - exp(-I / B)) nA. Agrawal et al., IEDM 2022,
# as fitted in CrossSim.
_SONOS_A, _SONOS_B = 19.88665, 176.3115


def _floor(device: Device) -> float:
    assert device.Rmin and device.Rmax
    return 0.0 if device.infinite_on_off_ratio else device.Rmin / device.Rmax


def builtin_layout(
    layers: Sequence[Crossbar],
    devices: Sequence[Device],
    cautions: list[str],
    section: ChipSection | None = None,
    defects: Stuck | None = None,
) -> ChipLayout:
    """Map layers as CrossSim would, and add any doubts about that to `cautions`."""
    cores = [CoreChoice().overridden(device).build(device.cell_bits or 0) for device in devices]
    core = common_core(layers, cores, cautions)
    is_tiled = any(device.rows_max or device.cols_max for device in devices)

    def mapped(layer: Crossbar, device: Device) -> MappedLayer:
        assert device.Rmin
        floor, largest = _floor(device), (device.rows_max or 0, device.cols_max or 0)
        mapping = LayerMapping(
            core.name,
            g_max=1 / device.Rmin,
            floor=floor,
            cell_bits=device.cell_bits or 0,
            column_gain=column_limits(layer, device).astype(float) / (1 - floor),
            tiling=Tiling.of(layer.shape, *largest) if is_tiled else None,
        )
        return MappedLayer(layer, mapping)

    return layout_with_defects(list(map(mapped, layers, devices)), devices, section, defects)


def _deviation(g: np.ndarray, device: Device) -> np.ndarray:
    """The error's standard deviation at conductance `g`, both in units of Gmax."""
    if device.model == "SONOS":
        assert device.Vread and device.Rmin
        full_scale = device.Vread / device.Rmin * 1e9
        return -_SONOS_A * np.expm1(-g * full_scale / _SONOS_B) / full_scale
    assert device.alpha is not None
    return device.alpha * (g if device.model == "proportional" else np.ones_like(g))


def _compact(values: np.ndarray) -> np.ndarray:
    """`values`, in no memory if they are all the same."""
    if len(values) and (values == values[0]).all():
        return np.broadcast_to(values[0], len(values))
    return values


@dataclass(frozen=True, eq=False)
class _ClippedNormal:
    """The distribution of n cells' conductances."""

    mean: np.ndarray
    deviation: np.ndarray
    """(devices, n), as `mean` is. Both are those before clipping."""
    low: np.ndarray
    high: np.ndarray
    """(n,), as `low` is."""

    def pieces(self, seed: np.random.SeedSequence) -> Iterator[tuple[slice, np.ndarray]]:
        """One draw, as stretches of cells with their conductances (devices, cells)."""
        bits = np.random.SFC64(seed)
        has_one_range = self.low.strides == self.high.strides == (0,)  # see `_compact`
        for start in range(0, len(self.low), PIECE):
            part = slice(start, start + PIECE)
            g = box_muller(bits, *self.mean[:, part].shape)
            g *= self.deviation[:, part]
            g += self.mean[:, part]
            if has_one_range:  # each way is several times as fast as the other, in its case
                g.clip(self.low[0], self.high[0], out=g)
            else:
                np.maximum(g, self.low[part], out=g)
                np.minimum(g, self.high[part], out=g)
            yield part, g


class BuiltinSampler(CommonSampler):
    """A `Sampler` with CrossSim's distributions, from a faster random stream."""

    name = "builtin"

    def __init__(
        self,
        crossbars: Sequence[Crossbar],
        devices: Sequence[Device],
        section: ChipSection | None = None,
        defects: Stuck | None = None,
    ) -> None:
        self._is_measured = any(device.curve for device in devices)
        self.cautions = [note for curve in measured_curves(devices) for note in curve.notes]
        layout = builtin_layout(crossbars, devices, self.cautions, section, defects)
        super().__init__(layout, devices)
        self.errorless = [
            crossbar.name
            for crossbar, (device, span) in zip(crossbars, self._placed, strict=True)
            if not (device.varies_by_itself or self._has_error(span))
        ]

    def _has_error(self, span: slice) -> bool:
        for start in range(span.start, span.stop, PIECE):
            cells = np.arange(start, min(start + PIECE, span.stop))
            if self._distribution(self.targets.conductances[:, cells], cells).deviation.any():
                return True
        return False

    @cached_property
    def _at_targets(self) -> _ClippedNormal:
        """The distribution at the network's own targets.

        It is made on first use, because a plan of rounds never needs it.
        """
        return self._distribution(self.targets.conductances, None)

    def _distribution(self, targets: np.ndarray, cells: np.ndarray | None) -> _ClippedNormal:
        deviation = np.empty_like(targets)
        mean = targets.copy() if self._is_measured else targets
        low, high = np.empty((2, targets.shape[1]), np.float32)
        for device, places in self._groups.split(cells):
            if device.has_own_model:
                deviation[:, places] = 0
            elif device.curve:
                assert device.Rmin
                bias, deviation[:, places] = device.curve.at(targets[:, places], 1 / device.Rmin)
                mean[:, places] += bias
            else:
                deviation[:, places] = _deviation(targets[:, places], device)
            low[places] = _floor(device) if device.clip_conductance else 0
            high[places] = 1 if device.clip_conductance else np.inf
        return _ClippedNormal(mean, deviation, _compact(low), _compact(high))

    def _simulate_draws(self, seeds: Sequence[np.random.SeedSequence]) -> np.ndarray:
        effective = np.empty((len(seeds), len(self.targets)), np.float32)

        def work(start: int, stop: int) -> None:
            for k in range(start, stop):
                for part, conductances in self._at_targets.pieces(seeds[k]):
                    effective[k, part] = self.targets.effective_of(conductances, part)

        _threads.split(work, len(seeds), grain=PIECE // len(self.targets))
        return effective

    def _simulate_devices(self, seed: np.random.SeedSequence) -> np.ndarray:
        return self._simulate_write(seed, self.targets.conductances, None)

    def _simulate_write(
        self, seed: np.random.SeedSequence, targets: np.ndarray, cells: np.ndarray | None
    ) -> np.ndarray:
        is_at_targets = cells is None and targets is self.targets.conductances
        distribution = self._at_targets if is_at_targets else self._distribution(targets, cells)
        written = np.empty_like(targets)
        for part, conductances in distribution.pieces(seed):
            written[:, part] = conductances
        return written

    def _why_ageless(self, device: Device, days: float, cautions: list[str]) -> str:
        if device.model == "SONOS":
            return "SONOS drifts only in CrossSim. Use 'simulator: crosssim'"
        return without_drift(device)

    def normal_errors(self) -> np.ndarray:
        """Mark the weights whose devices are each far from their limits, or hardly err."""
        distribution = self._at_targets
        room = np.minimum(
            distribution.mean - distribution.low, distribution.high - distribution.mean
        )
        negligible = distribution.deviation <= 1e-3 * distribution.deviation.max(axis=0)
        normal = ((room >= 5 * distribution.deviation) | negligible).all(axis=0)
        for device, span in self._placed:
            normal[span] &= not device.varies_by_itself
        return normal
