"""From conductances to the network's outputs: by exact products, or through CrossSim's circuits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..hardware.sampler import Sampler
from ..hardware.targets import Targets
from ..networks.data import Examples
from ..networks.network import Network
from ..networks.outputs import Outputs
from .streams import Seeds


@dataclass(frozen=True, eq=False)
class Programmed:
    """A chip as the network finds it."""

    seed: np.random.SeedSequence
    """Any read noise follows from it."""
    conductances: np.ndarray
    """(devices, weights), as shares of Gmax."""


class Inference(Protocol):
    """Both methods return the outputs of each realization."""

    @property
    def name(self) -> str: ...

    def drawn(self, seeds: Seeds, x: np.ndarray, examples: Examples) -> list[Outputs]:
        """For the effective conductances `x` that the sampler draws from `seeds`."""

    def programmed(self, chips: Sequence[Programmed], examples: Examples) -> list[Outputs]:
        """For chips that hold any conductances."""


class ExactInference:
    def __init__(self, network: Network, targets: Targets) -> None:
        self.name = network.engine
        self._network, self._targets = network, targets

    def drawn(self, seeds: Seeds, x: np.ndarray, examples: Examples) -> list[Outputs]:
        return self._network.outputs(x * self._targets.gain, examples)

    def programmed(self, chips: Sequence[Programmed], examples: Examples) -> list[Outputs]:
        effective = [self._targets.effective_of(chip.conductances) for chip in chips]
        return self.drawn([], np.array(effective, np.float32), examples)


class CircuitInference:
    """With converters, read noise and parasitics, which are fitted to `examples`."""

    name = "crosssim"

    def __init__(self, network: Network, sampler: Sampler, examples: Examples) -> None:
        from ..hardware.crosssim.circuits import Circuits

        self._circuits = Circuits(sampler, lambda: network.signal_ranges(examples))
        self._forward = network.converted(self._circuits.convert)
        self._circuits.calibrate(lambda: self._forward(examples))

    def drawn(self, seeds: Seeds, x: np.ndarray, examples: Examples) -> list[Outputs]:
        return [self._outputs(seed, None, examples) for seed in seeds]

    def programmed(self, chips: Sequence[Programmed], examples: Examples) -> list[Outputs]:
        return [self._outputs(chip.seed, chip.conductances, examples) for chip in chips]

    def _outputs(
        self, seed: np.random.SeedSequence, conductances: np.ndarray | None, examples: Examples
    ) -> Outputs:
        with self._circuits.holding(seed, conductances):
            return self._forward(examples)
