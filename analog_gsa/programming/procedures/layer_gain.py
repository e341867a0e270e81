"""The usual remedy for drift: one digital gain per layer, set anew when the network runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...corrections import Corrections
from ..chips.bench import Bench
from ..chips.calibration import UsualCalibration
from ..chips.readout import measure
from .procedure import Evidence, Ladder, Unavailable

if TYPE_CHECKING:
    from ..chips.process import Process

PRODUCTS = 16
"""Per layer. All its columns share the gain, so a few real inputs fix it."""


@dataclass(frozen=True, eq=False)
class LayerGain:
    """The gain restores the summed size of a layer's outputs. `usual` lends its inputs.

    A layer that is simulated in blocks of columns gets a gain for each block.
    """

    usual: UsualCalibration
    cells = np.arange(0)

    @property
    def adc_ranges(self) -> Sequence[float]:
        return self.usual.adc_ranges

    def program(self, bench: Bench) -> Corrections:
        bench.write_all_but(self.cells)
        return self.calibrate(bench)

    def calibrate(self, bench: Bench) -> Corrections:
        layers, corrections = bench.layout.mapped, {}
        inputs = [self.usual.applied(mapped, PRODUCTS) for mapped in layers]
        products = measure(bench, [self.usual.readouts[each.index] for each in layers], inputs)
        for mapped, applied, found in zip(layers, inputs, products, strict=True):
            ideal = applied @ mapped.layer.spread_out(mapped.ideal())
            wanted, measured = np.abs(ideal).sum(), np.abs(found).sum()
            gain = float(wanted / measured) if wanted and measured else 1.0
            corrections[mapped.layer.number] = mapped.correction(gain)
        return corrections


def ladder(evidence: Evidence) -> Ladder:
    process = evidence.process
    if process is None or not (process.subject.sampler.drifts or process.settings.ages):
        raise Unavailable("One gain per layer is a remedy for drift, and this device has none.")

    def procedure(process: "Process", _: np.ndarray) -> LayerGain:
        return LayerGain(process.calibration)

    return Ladder(
        np.arange(0),
        procedure,
        np.arange(0),
        fitted_on=lambda process: process.calibration_hashes,
        works_without_cells=True,
    )
