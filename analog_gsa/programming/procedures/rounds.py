"""Programming in rounds: each is read by a few products, and the next makes up for its errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...corrections import Corrections
from ...experiment.schema import VerifySection
from ...results.plan import StoredPlan
from ...results.tables import within
from ..chips.bench import Bench
from ..chips.readout import Readout, measure, require_circuits_noise
from ..chips.wiring import Wiring
from ..device_errors import DeviceErrors
from ..rounds.aiming import Aim
from ..rounds.layer import LayerSteps
from ..rounds.on_chip import LayerOnChip

_NO_CELLS = np.arange(0)


def precise_share(settings: VerifySection, device_variance: float) -> float:
    """The share of a device's error variance that is left when it is programmed precisely."""
    if settings.tolerance is None:
        return settings.factor**-2
    left = settings.read_noise**2 + settings.tolerance**2 / (3 * device_variance + 1e-30)
    return left / (1 + left)


def layer_steps(plan: StoredPlan, wiring: Wiring, settings: VerifySection) -> list[LayerSteps]:
    """Prepare each layer's part of the plan, for chips that are read as `settings` says."""
    assert plan.rounds and plan.inputs
    errors = DeviceErrors(plan.errors, wiring.layers, wiring.targets)
    for own in plan.inputs:
        if own.converters:
            require_circuits_noise(settings, own.converters)
    return [
        LayerSteps(
            plan.rounds[k],
            mapped,
            Aim(errors, k, plan.defects),
            Readout.of(settings, plan.inputs[k].converters),
            settings.adc_range or plan.inputs[k].adc_range,
        )
        for k, mapped in enumerate(wiring.mapped)
    ]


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
        return sum(one.readout.count(probes) for one in self.steps for probes in one.probes)

    def program(self, bench: Bench) -> Corrections:
        bench.require("write", *["multiply"] * bool(self.products))
        layers = [
            LayerOnChip(steps, within(steps.mapped.span, self.cells)[1], share)
            for steps, share in zip(self.steps, self.precise_shares, strict=True)
        ]
        taken = 0
        for number in range(len(self.steps[0].probes)):
            by_layer = self.earlier[taken] if taken < len(self.earlier) else self.steps
            for layer, steps in zip(layers, by_layer, strict=True):
                layer.steps = steps
                layer.write(bench, number)
            self._read(bench, layers, number)
            taken += any(len(steps.probes[number]) for steps in by_layer)
        return self._corrections(layers)

    def calibrate(self, bench: Bench) -> Corrections:
        """New corrections for a chip that holds the network already, from the last probes."""
        bench.require("multiply")
        layers = [LayerOnChip(steps, _NO_CELLS, 1.0) for steps in self.steps]
        for layer in layers:
            layer.assume_written()
        self._read(bench, layers, -1, aged=True)
        return self._corrections(layers)

    def _read(
        self, bench: Bench, layers: Sequence[LayerOnChip], number: int, aged: bool = False
    ) -> None:
        probes = [layer.steps.probes[number] for layer in layers]
        products = measure(bench, [layer.steps.readout for layer in layers], probes)
        for layer, applied, found in zip(layers, probes, products, strict=True):
            layer.observe(bench, applied, found, aged)

    def _corrections(self, layers: Sequence[LayerOnChip]) -> Corrections:
        pairs = zip(self.steps, layers, strict=True)
        return {steps.mapped.layer.number: layer.correction() for steps, layer in pairs}
