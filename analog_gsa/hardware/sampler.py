"""The interface of the samplers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Targets:
    """What the weights are programmed to. Every array has one entry per weight."""

    g_plus: np.ndarray
    """The positive device's conductance, in units of `g_max`."""
    g_minus: np.ndarray
    g_max: np.ndarray
    """Siemens."""
    gain: np.ndarray
    """The weight that an effective conductance of 1 stands for."""

    @classmethod
    def join(cls, layers: list[tuple[np.ndarray, np.ndarray, float, float]]) -> "Targets":
        fields = zip(*(np.broadcast_arrays(*layer) for layer in layers), strict=True)
        return cls(*(np.concatenate(parts).astype(np.float32) for parts in fields))

    @property
    def effective(self) -> np.ndarray:
        return self.g_plus - self.g_minus


class Sampler(ABC):
    """Draws effective conductances, G+ less G-, in units of the largest conductance."""

    name: str
    targets: Targets

    @abstractmethod
    def draw(self, seeds: Sequence[np.random.SeedSequence]) -> np.ndarray:
        """One realization per seed, which depends on that seed alone: float32 (seeds, weights)."""
