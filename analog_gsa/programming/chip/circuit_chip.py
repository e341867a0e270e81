"""A simulated chip whose products come from CrossSim's circuits."""

from collections.abc import Sequence

import numpy as np

from ...subject.circuit_inference import CircuitInference
from ...subject.inference import Programmed
from .simulated import SectionRealization, SimulatedChip


class CircuitChip(SimulatedChip):
    """A simulated chip that multiplies through the same circuits that later run the network.

    Their converters keep the ranges that were fitted to the network, whatever a procedure expects.
    """

    def multiply(self, layer: int, inputs: np.ndarray) -> np.ndarray:
        """Multiply by what has been written so far. A blank cell's devices are at Gmin."""
        self._settle()
        circuits = self._model.chip_model.subject.inference
        assert isinstance(circuits, CircuitInference)
        is_written = self._state.astype(bool)
        held = np.where(is_written, self._held, self._targets.floor)
        noise_seed = np.random.SeedSequence(int(self._rng.integers(2**63)))
        self.spent.products += len(inputs)
        so_far = Programmed(self._realization.seed, held)
        return circuits.multiply(so_far, self._index[layer], inputs, noise_seed)


def blank_chip(
    realization: SectionRealization, order: np.ndarray, adc_ranges: Sequence[float]
) -> SimulatedChip:
    """Return a blank chip. It multiplies through CrossSim's circuits if the network does."""
    has_circuits = isinstance(realization.model.chip_model.subject.inference, CircuitInference)
    return (CircuitChip if has_circuits else SimulatedChip)(realization, order, adc_ranges)
