"""The usual calibration: each column's gain and offset, regressed on products of real inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...corrections import Correction, Corrections
from ...experiment.schema import VerifySection
from ...hardware.mapped_layer import MappedLayer
from ...results.plan import ErrorTable, RealInputs
from .product_checks import Expectation, checked_products
from .readout import Readout, measure
from .session import ChipSession


@dataclass(frozen=True, eq=False)
class UsualCalibration:
    """Each sequence has an entry per layer."""

    inputs: Sequence[RealInputs]
    error_variances: Sequence[float]
    """The largest of a cell's, by which products are judged."""
    readouts: Sequence[Readout]

    @classmethod
    def of(
        cls, inputs: Sequence[RealInputs], errors: ErrorTable, settings: VerifySection
    ) -> "UsualCalibration":
        # Two devices with the largest error, or one on an offset core, where it counts twice.
        variances = 4 * (errors.variance + errors.mean**2).max(axis=1)
        return cls(inputs, variances.tolist(), [Readout.of(settings, layer) for layer in inputs])

    @property
    def adc_ranges(self) -> list[float]:
        return [readout.adc_range for readout in self.readouts]

    def calibrate(self, session: ChipSession) -> Corrections:
        session.require("multiply")
        layers = session.layout.mapped
        # So many inputs average the noise themselves.
        readouts = [replace(self.readouts[mapped.index], repeats=1) for mapped in layers]
        applied = [self.applied(mapped) for mapped in layers]
        products = measure(session, readouts, applied)
        return {
            mapped.layer.number: self._fitted(session, mapped, inputs, found)
            for mapped, inputs, found in zip(layers, applied, products, strict=True)
        }

    def applied(self, mapped: MappedLayer, most: int | None = None) -> np.ndarray:
        """A layer's real inputs, as its DAC applies them."""
        vectors = self.inputs[mapped.index].vectors[:most]
        return self.readouts[mapped.index].periphery.prepare_input(vectors)

    def _fitted(
        self, session: ChipSession, mapped: MappedLayer, inputs: np.ndarray, products: np.ndarray
    ) -> Correction:
        k = mapped.index
        if not len(inputs):
            return mapped.correction()
        inputs, readout = inputs.astype(np.float32), self.readouts[k]
        ideal = (inputs @ mapped.layer.spread_out(mapped.ideal())).astype(float)
        variance = (inputs**2).sum(axis=1, keepdims=True) * self.error_variances[k]
        variance += readout.periphery.rounding_variance(inputs, mapped) + 1e-12
        variance = variance * (1 + readout.periphery.read_noise**2)
        deviation = np.broadcast_to(np.sqrt(variance), ideal.shape)
        # Real inputs are so alike that all of a column's products may share one error.
        reach = np.abs(inputs).sum(axis=1)
        expectation = Expectation(ideal, deviation, reach, np.inf, repeats=len(inputs))
        checked = checked_products(session, products, expectation, mapped, aged=True)
        counts = np.maximum(checked.usable.sum(axis=0), 1)
        ideal, products = (np.where(checked.usable, values, 0) for values in (ideal, products))
        mean_ideal, mean_product = ideal.sum(axis=0) / counts, products.sum(axis=0) / counts
        trim = np.ones(len(counts))
        if readout.corrections == "gain":
            centred = (products - mean_product) * checked.usable
            squares = (centred**2).sum(axis=0)
            np.divide((centred * ideal).sum(axis=0), squares, out=trim, where=squares > 1e-20)
        return mapped.correction(trim, (mean_ideal - trim * mean_product) * self.inputs[k].peak)
