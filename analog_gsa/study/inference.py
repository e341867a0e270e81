"""From conductances to the network's outputs: by exact products, or through CrossSim's circuits."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ..hardware.sampler import Sampler
from ..hardware.targets import Targets
from ..networks.data import Images
from ..networks.network import Network
from .streams import Seeds


class Inference(Protocol):
    """Both methods return outputs (realizations, n, k). Any read noise follows from `seeds`."""

    @property
    def name(self) -> str: ...

    def drawn(self, seeds: Seeds, x: np.ndarray, images: Images) -> np.ndarray:
        """For the effective conductances `x` that the sampler draws from `seeds`."""

    def programmed(
        self, seeds: Seeds, conductances: Sequence[np.ndarray], images: Images
    ) -> np.ndarray:
        """For any conductances, (devices, weights) per realization."""


class ExactInference:
    def __init__(self, network: Network, targets: Targets) -> None:
        self.name = network.engine
        self._network, self._targets = network, targets

    def drawn(self, seeds: Seeds, x: np.ndarray, images: Images) -> np.ndarray:
        return self._network.outputs(x * self._targets.gain, images)

    def programmed(
        self, seeds: Seeds, conductances: Sequence[np.ndarray], images: Images
    ) -> np.ndarray:
        effective = np.array([self._targets.effective_of(g) for g in conductances], np.float32)
        return self.drawn(seeds, effective, images)


class CircuitInference:
    """With converters, read noise and parasitics, which are fitted to the study's `images`."""

    name = "crosssim"

    def __init__(self, network: Network, sampler: Sampler, images: Images) -> None:
        from ..hardware.crosssim.circuits import Circuits

        self._circuits = Circuits(sampler, lambda: network.signal_ranges(images))
        self._forward = network.converted(self._circuits.convert)
        self._circuits.calibrate(lambda: self._forward(images))

    def drawn(self, seeds: Seeds, x: np.ndarray, images: Images) -> np.ndarray:
        return np.array([self._outputs(seed, None, images) for seed in seeds])

    def programmed(
        self, seeds: Seeds, conductances: Sequence[np.ndarray], images: Images
    ) -> np.ndarray:
        pairs = zip(seeds, conductances, strict=True)
        return np.array([self._outputs(seed, g, images) for seed, g in pairs])

    def _outputs(
        self, seed: np.random.SeedSequence, conductances: np.ndarray | None, images: Images
    ) -> np.ndarray:
        with self._circuits.holding(seed, conductances):
            return self._forward(images)
