"""Programming in rounds: each is read by a few products, and the next makes up for its errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from ..._support import _threads
from ...corrections import Corrections
from ...crossbar import within
from ...experiment.schema import VerifySection
from ...hardware.mapped_layer import MappedLayer
from ...results.plan import StoredPlan
from ..chip.device_errors import DeviceErrors
from ..chip.readout import Readout, measure, require_circuits_noise
from ..chip.session import ChipSession
from .aiming import Aim
from .layer import LayerSteps
from .on_chip import LayerOnChip

_NO_CELLS = np.arange(0)


def precise_share(settings: VerifySection, device_variance: float) -> float:
    """The share of a device's error variance that is left when it is programmed precisely."""
    if settings.tolerance is None:
        return settings.factor**-2
    left = settings.read_noise**2 + settings.tolerance**2 / (3 * device_variance + 1e-30)
    return left / (1 + left)


def layer_steps(plan: StoredPlan, settings: VerifySection) -> list[LayerSteps]:
    """Prepare each layer's part of the plan, for chips that are read as `settings` says."""
    rounds, inputs, errors = plan.rounds, plan.inputs, DeviceErrors(plan.errors, plan.layout)

    def steps_of(mapped: MappedLayer) -> LayerSteps:
        assert rounds and inputs
        k, converters = mapped.index, inputs[mapped.index].converters
        if converters:
            require_circuits_noise(settings, converters)
        return LayerSteps(rounds[k], mapped, Aim(errors, k), Readout.of(settings, inputs[k]))

    with threadpool_limits(1, user_api="blas"):
        return _threads.mapped(steps_of, plan.layout.mapped)


@dataclass(frozen=True, eq=False)
class Rounds:
    """Every cell is written once; `cells` are precise."""

    steps: Sequence[LayerSteps]
    cells: np.ndarray
    precise_shares: Sequence[float]
    """Per layer."""
    earlier: Sequence[Sequence[LayerSteps]] = ()
    """In place of `steps` for the first products, if those were taken with other settings."""

    @property
    def adc_ranges(self) -> list[float]:
        return [layer.adc_range for layer in self.steps]

    @property
    def products(self) -> int:
        return sum(layer.readout.count(probes) for layer in self.steps for probes in layer.probes)

    def program(self, session: ChipSession) -> Corrections:
        session.require("write", *["multiply"] * bool(self.products))
        cells, layers = session.layout.local(self.cells), []
        for mapped in session.layout.mapped:
            precise, share = within(mapped.span, cells)[1], self.precise_shares[mapped.index]
            steps = self.steps[mapped.index]
            layers.append(LayerOnChip(steps, mapped, session.layout.defects, precise, share))
        taken = 0
        for number in range(len(self.steps[0].probes)):
            by_layer = self.earlier[taken] if taken < len(self.earlier) else self.steps
            for layer, mapped in zip(layers, session.layout.mapped, strict=True):
                layer.steps = by_layer[mapped.index]
                layer.write(session, number)
            self._read(session, layers, number)
            taken += any(len(steps.probes[number]) for steps in by_layer)
        return self._corrections(layers)

    def calibrate(self, session: ChipSession) -> Corrections:
        """New corrections for a chip that holds the network already, from the last probes."""
        session.require("multiply")
        layers = [
            LayerOnChip(self.steps[mapped.index], mapped, session.layout.defects, _NO_CELLS, 1.0)
            for mapped in session.layout.mapped
        ]
        for layer in layers:
            layer.assume_written()
        self._read(session, layers, -1, aged=True)
        return self._corrections(layers)

    def _read(
        self, session: ChipSession, layers: Sequence[LayerOnChip], number: int, aged: bool = False
    ) -> None:
        probes = [layer.steps.probes[number] for layer in layers]
        products = measure(session, [layer.steps.readout for layer in layers], probes)
        for layer, applied, found in zip(layers, probes, products, strict=True):
            layer.observe(session, applied, found, aged)

    def _corrections(self, layers: Sequence[LayerOnChip]) -> Corrections:
        return {layer.steps.mapped.layer.number: layer.correction() for layer in layers}
