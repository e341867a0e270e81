"""Phase-change memory: Nandakumar et al., ICECS 2019, as fitted in aihwkit's PCMLikeNoiseModel."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._support._durations import DAY
from .models import Chance, LastWrite, age_key
from .normals import PIECE, box_muller

FULL_SCALE = 25e-6
"""Siemens. The fits take conductances as shares of this."""
_FIRST_READ, _READ_TIME = 20.0, 500e-9  # seconds
_TINY = np.float32(1e-7)


@dataclass(frozen=True)
class PhaseChange:
    """An `OwnModel`. It changes even by day 0, as a read of the write does not see 1/f noise."""

    g_max: float
    """Siemens."""
    limits: tuple[float, float]
    is_by_section: bool
    """Random stream 2 takes its normal numbers from a faster method than stream 1."""
    drifts = True

    def refusal(self, days: float) -> None:
        return None

    def write(self, seed: np.random.SeedSequence, group: int, targets: np.ndarray) -> np.ndarray:
        rng, written = Chance.WRITE.generator(seed, group), np.empty(targets.shape, np.float32)
        for result, target in _pieces(written, targets):
            g = self._of_full_scale(target)
            deviation = (0.26348 + 1.965 * g - 1.1731 * g**2) * (1e-6 / self.g_max)
            (target + deviation * self._normal(rng, len(g))).clip(*self.limits, out=result)
        return written

    def paths(self, seed: np.random.SeedSequence, group: int, targets: np.ndarray) -> int:
        return 0

    def age(
        self,
        seed: np.random.SeedSequence,
        group: int,
        written: np.ndarray,
        last: LastWrite,
        days: float,
    ) -> np.ndarray:
        seconds, aged = days * DAY + _FIRST_READ, np.empty(written.shape, np.float32)
        log_time = float(np.log(seconds / _FIRST_READ))
        lasting = Chance.LASTING.generator(seed, group)
        passing = Chance.FLICKER.generator(seed, group, age_key(days))
        for result, g, target in _pieces(aged, written, last.targets):
            drifted = g * np.exp(-self._exponents(lasting, target) * log_time) if days else g
            flicker = np.minimum(0.0088 * np.exp(-0.65 * self._log_share(g)), 0.2)
            flicker *= float(np.sqrt(np.log(seconds / _READ_TIME)))
            noise = flicker * self._normal(passing, len(g))
            (drifted * (1 + noise)).clip(*self.limits, out=result)
        return aged

    def _exponents(self, rng: np.random.Generator, targets: np.ndarray) -> np.ndarray:
        log_g = self._log_share(targets)
        mean = (0.0244 - 0.0155 * log_g).clip(0.049, 0.1)
        deviation = (-0.0059 - 0.0125 * log_g).clip(0.008, 0.045)
        return np.abs(mean + deviation * self._normal(rng, len(targets)))

    def _normal(self, rng: np.random.Generator, count: int) -> np.ndarray:
        if not self.is_by_section:
            return rng.standard_normal(count, np.float32)
        return box_muller(rng.bit_generator, 2, (count + 1) // 2).ravel()[:count]

    def _log_share(self, conductances: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(self._of_full_scale(conductances), _TINY))

    def _of_full_scale(self, conductances: np.ndarray) -> np.ndarray:
        return conductances * (self.g_max / FULL_SCALE)


def _pieces(*arrays: np.ndarray) -> Iterator[list[np.ndarray]]:
    """Flat stretches of arrays of one shape. Those of a contiguous array can be written to."""
    flat = [array.reshape(-1) for array in arrays]
    for start in range(0, len(flat[0]), PIECE):
        yield [values[start : start + PIECE] for values in flat]
