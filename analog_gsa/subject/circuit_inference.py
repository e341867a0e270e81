"""From conductances to the network's outputs through CrossSim's circuits."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..corrections import Corrections
from ..hardware.converters import Converters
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
        from ..hardware.crosssim.row_ranges import RowScaledRanges
        from ..hardware.crosssim.signals import LayerRange

        def ranges() -> Sequence[LayerRange]:
            watcher = RowScaledRanges.if_needed(sampler)
            if watcher is None:
                return network.signal_ranges(examples)
            network.converted(watcher.convert)(examples)
            return watcher.seen

        self._circuits = Circuits(sampler, ranges)
        self._forward = network.converted(self._circuits.convert)
        self._circuits.calibrate(lambda: self._forward(examples))

    def drawn(self, seeds: Seeds, x: np.ndarray, examples: Examples) -> list[Outputs]:
        return [self._outputs(seed, None, None, examples) for seed in seeds]

    def programmed(self, chips: Sequence[Programmed], examples: Examples) -> list[Outputs]:
        return [
            self._outputs(chip.seed, chip.conductances, chip.corrections, examples)
            for chip in chips
        ]

    @cached_property
    def converters(self) -> list[Converters]:
        """Those of each analog layer."""
        return self._circuits.converters()

    def multiply(
        self, chip: Programmed, index: int, inputs: np.ndarray, noise_seed: np.random.SeedSequence
    ) -> np.ndarray:
        """As `Chip.multiply`, on the circuits of the analog layer that is `index` in their list."""
        return self._circuits.multiply(index, inputs, chip.conductances, chip.seed, noise_seed)

    def _outputs(
        self,
        seed: np.random.SeedSequence,
        conductances: np.ndarray | None,
        corrections: Corrections | None,
        examples: Examples,
    ) -> Outputs:
        with self._circuits.holding(seed, conductances, corrections):
            return self._forward(examples)
