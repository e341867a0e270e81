"""From conductances to the network's outputs through CrossSim's circuits."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property

import numpy as np

from ..corrections import Corrections
from ..data.examples import Examples
from ..hardware.chip_sampler import ChipSampler
from ..hardware.layout import ChipLayout
from ..hardware.periphery import Periphery
from ..mapping.ranges import RangeMeter
from ..networks.layer_inputs import watch_inputs
from ..networks.network import Network, SignalRange
from ..networks.outputs import Outputs
from .inference import Programmed
from .streams import Seeds

_Forward = Callable[[Examples], Outputs]
_Running = AbstractContextManager[_Forward]


class CircuitInference:
    """Runs the network on CrossSim's circuits, whose converters are fitted to `examples`."""

    name = "crosssim"

    def __init__(self, network: Network, sampler: ChipSampler, examples: Examples) -> None:
        from ..hardware.crosssim.circuits import Circuits

        def run_circuits() -> None:
            """Sequences go piece by piece, as all their logits may not fit."""
            for rows in examples.piece_rows(network.chunk if examples.may_trim else len(examples)):
                self._forward(examples[rows].trimmed())

        self._sampler, whole = sampler, sampler.sampler(None)
        self._circuits = Circuits(whole, lambda: _ranges(network, sampler.layout, examples))
        self._forward = network.converted(self._circuits.convert)
        self._circuits.calibrate(run_circuits)

    def drawn(self, seeds: Seeds, x: np.ndarray, examples: Examples) -> list[Outputs]:
        return [_outputs(self.as_drawn(seed, x), examples) for seed in seeds]

    def programmed(self, chips: Sequence[Programmed], examples: Examples) -> list[Outputs]:
        return [_outputs(self.as_programmed(chip), examples) for chip in chips]

    def as_drawn(self, seed: np.random.SeedSequence, x: np.ndarray) -> _Running:
        return self._holding(seed, self._sampler.draw_devices(seed), None)

    def as_programmed(self, chip: Programmed) -> _Running:
        return self._holding(chip.seed, chip.held, chip.corrections)

    @cached_property
    def peripheries(self) -> list[Periphery]:
        """Return each analog layer's."""
        return self._circuits.peripheries()

    def multiply(
        self, chip: Programmed, index: int, inputs: np.ndarray, noise_seed: np.random.SeedSequence
    ) -> np.ndarray:
        """As `Chip.multiply`, on the circuits of the analog layer that is `index` in their list."""
        return self._circuits.multiply(index, inputs, chip.held, chip.seed, noise_seed)

    @contextmanager
    def _holding(
        self,
        seed: np.random.SeedSequence,
        conductances: np.ndarray,
        corrections: Corrections | None,
    ) -> Iterator[_Forward]:
        with self._circuits.holding(seed, conductances, corrections):
            yield self._forward


def _ranges(network: Network, layout: ChipLayout, examples: Examples) -> list[SignalRange]:
    """What each layer sees after its rows' gains, which the network itself does not know of."""
    if all(layer.row_gains is None for layer in layout.layers):
        return network.signal_ranges(examples)
    meter = RangeMeter(layout, None)
    watch_inputs(network, None, examples, meter.watch, with_padding=True)
    return [
        SignalRange(
            -seen.negative_input, seen.input, seen.product * float(mapped.column_gain.max())
        )
        for mapped, seen in zip(layout.mapped, meter.extremes, strict=True)
    ]


def _outputs(running: _Running, examples: Examples) -> Outputs:
    with running as forward:
        return forward(examples)
