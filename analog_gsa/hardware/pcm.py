"""Phase-change memory: Nandakumar et al., ICECS 2019, as fitted in aihwkit's PCMLikeNoiseModel."""

from dataclasses import dataclass

import numpy as np

from .._support._durations import DAY
from .models import Chance, LastWrite, age_key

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
    drifts = True

    def refusal(self, days: float) -> None:
        return None

    def write(self, seed: np.random.SeedSequence, group: int, targets: np.ndarray) -> np.ndarray:
        g = self._of_full_scale(targets)
        deviation = (0.26348 + 1.965 * g - 1.1731 * g**2) * (1e-6 / self.g_max)
        normal = Chance.WRITE.generator(seed, group).standard_normal(g.shape, np.float32)
        return (targets + deviation * normal).clip(*self.limits)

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
        seconds = days * DAY + _FIRST_READ
        exponents = self._exponents(Chance.LASTING.generator(seed, group), last.targets)
        drifted = written * np.exp(-exponents * float(np.log(seconds / _FIRST_READ)))

        programmed = np.maximum(self._of_full_scale(written), _TINY)
        flicker = np.minimum(0.0088 / programmed**0.65, 0.2)
        flicker *= float(np.sqrt(np.log(seconds / _READ_TIME)))
        rng = Chance.FLICKER.generator(seed, group, age_key(days))
        noise = flicker * rng.standard_normal(written.shape, np.float32)
        return (drifted * (1 + noise)).clip(*self.limits)

    def _exponents(self, rng: np.random.Generator, targets: np.ndarray) -> np.ndarray:
        log_g = np.log(np.maximum(self._of_full_scale(targets), _TINY))
        mean = (0.0244 - 0.0155 * log_g).clip(0.049, 0.1)
        deviation = (-0.0059 - 0.0125 * log_g).clip(0.008, 0.045)
        return np.abs(mean + deviation * rng.standard_normal(targets.shape, np.float32))

    def _of_full_scale(self, conductances: np.ndarray) -> np.ndarray:
        return conductances * (self.g_max / FULL_SCALE)
