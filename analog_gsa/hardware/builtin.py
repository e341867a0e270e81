"""Vectorized SONOS, state-independent and proportional programming errors, without CrossSim."""

from collections.abc import Sequence

import numpy as np

from .. import _threads
from .device import Device
from .layout import Crossbar
from .sampler import Sampler, Targets

# SONOS: normal error in the cell current I, of A (1 - exp(-I / B)) nA. Agrawal et al., IEDM 2022,
# as fitted in CrossSim.
_SONOS_A, _SONOS_B = 19.88665, 176.3115
_PIECE = 2**15  # weights at a time, so that the temporaries stay in the cache


def _floor(device: Device) -> float:
    assert device.Rmin and device.Rmax
    return 0.0 if device.infinite_on_off_ratio else device.Rmin / device.Rmax


def _conductances(crossbar: Crossbar, device: Device) -> tuple[np.ndarray, float]:
    """Both devices' targets, (2, weights), and the layer's gain."""
    # In float32 and in this order, a weight half-way between two levels rounds as in CrossSim.
    weights, floor = crossbar.kernel.ravel().astype(np.float32), _floor(device)
    peak = float(np.abs(weights).max() or np.finfo(float).eps)
    g = floor + (1 - floor) * (np.array([weights, -weights]).clip(0) / peak)
    if device.cell_bits:
        per_unit = (2**device.cell_bits - 1) / (1 - floor)
        g = np.rint((g - floor) * per_unit) / per_unit + floor
    return g, peak / (1 - floor)


def _deviation(g: np.ndarray, device: Device) -> np.ndarray:
    """The error's standard deviation at conductance `g`, both in units of Gmax."""
    if device.model == "SONOS":
        assert device.Vread and device.Rmin
        full_scale = device.Vread / device.Rmin * 1e9
        return -_SONOS_A * np.expm1(-g * full_scale / _SONOS_B) / full_scale
    assert device.alpha is not None
    return device.alpha * (g if device.model == "proportional" else np.ones_like(g))


class BuiltinSampler(Sampler):
    name = "builtin"

    def __init__(self, crossbars: list[Crossbar], devices: list[Device]) -> None:
        layers, errors = [], []
        for crossbar, device in zip(crossbars, devices, strict=True):
            assert device.Rmin and not device.beyond_builtin()
            g, gain = _conductances(crossbar, device)
            layers.append((g[0], g[1], 1 / device.Rmin, gain))
            limits = (_floor(device), 1.0) if device.clip_conductance else (0.0, np.inf)
            errors.append(np.broadcast_arrays(g, _deviation(g, device), *limits))
        self.targets = Targets.join(layers)
        self._g, self._sigma, self._low, self._high = np.concatenate(errors, axis=2, dtype="f4")

    def draw(self, seeds: Sequence[np.random.SeedSequence]) -> np.ndarray:
        out = np.empty((len(seeds), self._g.shape[1]), np.float32)

        def work(start: int, stop: int) -> None:
            for k in range(start, stop):
                self._realize(np.random.Generator(np.random.SFC64(seeds[k])), out[k])

        _threads.split(work, len(seeds), grain=_PIECE // out.shape[1])
        return out

    def _realize(self, rng: np.random.Generator, out: np.ndarray) -> None:
        for start in range(0, len(out), _PIECE):
            part = slice(start, start + _PIECE)
            # Box-Muller gives a weight's two errors at once, from NumPy's vectorized float32
            # functions. That takes half the time of `standard_normal`.
            g = rng.random((2, len(out[part])), dtype=np.float32)
            radius = np.sqrt(-2 * np.log(1 - g[0]))
            angle = g[1] * np.float32(2 * np.pi)
            np.cos(angle, out=g[0])
            np.sin(angle, out=g[1])
            g *= radius
            g *= self._sigma[:, part]
            g += self._g[:, part]
            np.maximum(g, self._low[:, part], out=g)
            np.minimum(g, self._high[:, part], out=g)
            np.subtract(g[0], g[1], out=out[part])

    def gaussian(self) -> np.ndarray:
        """Which weights have a normal error: each device is far from its limits, or negligible."""
        room = np.minimum(self._g - self._low, self._high - self._g)
        return ((room >= 5 * self._sigma) | (self._sigma <= 1e-3 * self._sigma[::-1])).all(axis=0)
