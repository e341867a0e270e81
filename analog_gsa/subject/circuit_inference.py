"""From conductances to the network's outputs through CrossSim's circuits."""

from collections.abc import Sequence

import numpy as np

from ..hardware.sampler import Sampler
from ..networks.data import Examples
from ..networks.network import Network
from ..networks.outputs import Outputs
from .inference import Programmed
from .streams import Seeds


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
