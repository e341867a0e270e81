"""The usual remedy for drift: one digital gain per layer, set anew when the network runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ...corrections import Correction, Corrections
from ..chip.calibration import UsualCalibration
from ..chip.readout import measure
from ..chip.session import ChipSession
from .procedure import BudgetFamily, RunContext, Unavailable

if TYPE_CHECKING:
    from ..chip.model import ChipModel

PRODUCTS = 16
"""Per layer. All its columns share the gain, so a few real inputs fix it."""


@dataclass(frozen=True, eq=False)
class _SizeRestored(Correction):
    """It keeps the two sums behind its gain, so that a layer's blocks of columns can share one."""

    trim: float
    measured: float
    """The summed size of the products. `trim` times it is that of the ideal ones."""

    @classmethod
    def joined(cls, blocks: Sequence[Correction]) -> Correction:
        alike = [block for block in blocks if isinstance(block, _SizeRestored)]
        measured = sum(block.measured for block in alike)
        trim = sum(block.trim * block.measured for block in alike) / measured if measured else 1.0
        return Correction.joined([replace(b, gain=b.gain * (trim / b.trim)) for b in alike])


@dataclass(frozen=True, eq=False)
class LayerGain:
    """The gain restores the summed size of a layer's outputs. `usual` lends its inputs."""

    usual: UsualCalibration
    cells = np.arange(0)

    @property
    def adc_ranges(self) -> Sequence[float]:
        return self.usual.adc_ranges

    def program(self, session: ChipSession) -> Corrections:
        session.write_all_but(self.cells)
        return self.calibrate(session)

    def calibrate(self, session: ChipSession) -> Corrections:
        layers, corrections = session.layout.mapped, dict[int, Correction]()
        inputs = [self.usual.applied(mapped, PRODUCTS) for mapped in layers]
        products = measure(session, [self.usual.readouts[each.index] for each in layers], inputs)
        for mapped, applied, found in zip(layers, inputs, products, strict=True):
            ideal = applied @ mapped.layer.spread_out(mapped.ideal())
            wanted, measured = np.abs(ideal).sum(), np.abs(found).sum()
            gain = float(wanted / measured) if wanted and measured else 1.0
            steps = vars(mapped.correction(gain))
            corrections[mapped.layer.number] = _SizeRestored(**steps, trim=gain, measured=measured)
        return corrections


def family(context: RunContext) -> BudgetFamily:
    chip_model = context.chip_model
    if chip_model is None or not (chip_model.subject.sampler.drifts or chip_model.settings.ages):
        raise Unavailable("One gain per layer is a remedy for drift, and this device has none.")

    def procedure(chip_model: "ChipModel", _: np.ndarray) -> LayerGain:
        return LayerGain(chip_model.calibration)

    return BudgetFamily(
        np.arange(0),
        procedure,
        np.arange(0),
        fitted_on=lambda chip_model: chip_model.calibration_hashes,
        works_without_cells=True,
    )
