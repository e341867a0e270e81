"""A network's analog layers on CrossSim's circuits: converters, read noise and parasitics."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...corrections import Correction, Corrections
from ...errors import InputError
from ..cores.offset import used_share
from ..periphery import Periphery
from ..sampler import Sampler
from . import signals
from .arrays import CROSSSIM_ERRORS, Layout
from .batches import DigitalSteps, PiecewiseCore, in_batches
from .cores import choice_in
from .generator import FIXED_SEED, seeded
from .periphery import input_range, periphery_of
from .sampler import CrossSimSampler, Layer
from .settings import UNFITTED_RANGE, adc_ranges, has_calibrated_adc, set_adc_ranges
from .signals import LayerRange, PeakMeter
from .tiles import tiles
from .twins import converted_layer


@dataclass(frozen=True, eq=False)
class _Circuit:
    """One converted layer. `core` and its tiles read their settings from `layout.params`."""

    layer: Layer
    layout: Layout
    core: PiecewiseCore
    fits_adc: bool
    """Whether its ADC's range is ours to choose."""
    adc_limit: float | None
    """That range, where it is known without measuring."""

    def hold(self, conductances: np.ndarray) -> None:
        """Take this layer's part of `conductances`, and forget the realizations before."""
        self.core.set_matrix(self.layout.matrix)  # draws the ADCs' mismatch, and sets their ranges
        self.rewrite(conductances, self.layout.ideal_units)

    def rewrite(self, conductances: np.ndarray, units: Sequence[np.ndarray]) -> None:
        """As `hold`, but the ADCs stay as they are, and each tile's unit columns get `units`."""
        on_array = self.layout.scatter(conductances[:, self.layer.span])
        for tile, unit_cells in zip(tiles(self.core), units, strict=True):
            tile.hold(on_array[:, *tile.part], unit_cells)
            for array in tile.arrays:
                if array.circuit_solver_mvm is not None:  # it shortens its steps when they diverge
                    array.circuit_solver_mvm.gamma = self.layout.params.simulation.relaxation_gamma

    def write_unit_columns(self) -> None:
        """After `hold`, give any unit columns the errors of an ordinary write."""
        for tile in tiles(self.core):
            if tile.unit_columns:
                tile.hold(tile.read(), self.layer.model.apply_write_error(tile.read_units()))

    @property
    def per_siemens(self) -> float:
        """What the circuit puts out for an input of 1 on an effective conductance of 1 siemens."""
        return (
            self.layout.gain * _share_in_products(self.layout) * self.layout.params.xbar.device.Rmin
        )

    def correct(self, correction: Correction | None) -> None:
        """Set the digital steps. Without a correction, they are the mapping's own gains."""
        of_mapping = _digital_gains(self.layout)
        if correction is None:
            self.core.digital = DigitalSteps(self.layout.row_gains, of_mapping)
            return
        # The mapping's own gains come back rounded to float32, which is not to move any output.
        gains = correction.gain / self.per_siemens
        usual = np.ones(len(gains)) if of_mapping is None else of_mapping
        gains = np.where(np.isclose(gains, usual, rtol=3e-7, atol=0), usual, gains)
        input_gains = correction.input_gain.astype(np.float32)
        self.core.digital = DigitalSteps(
            None if (input_gains == 1).all() else input_gains, gains, correction.offset
        )

    def set_adc_limits(self, limits: Sequence[float]) -> None:
        """One per bit slice. They take effect at the next `hold`."""
        ranges = [[-limit, limit] for limit in limits]
        set_adc_ranges(self.layout.params, ranges)
        for tile in tiles(self.core):
            for (_, adc), ends in zip(tile.slices, ranges, strict=True):
                adc.mvm.calibrated_range = ends  # a slice's ADC does not look in the parameters


class Circuits:
    """`convert` each layer, then `calibrate` once, then run the network within `holding`.

    `ranges` gives one entry per analog layer, with its inputs as they are after any row gains, and
    is called only if needed. Doubts about a file's converter ranges join the sampler's cautions,
    which are complete after `calibrate`.
    """

    def __init__(self, sampler: Sampler, ranges: Callable[[], Sequence[LayerRange]]) -> None:
        if not isinstance(sampler, CrossSimSampler):
            raise InputError("inference: crosssim needs 'simulator: crosssim'.")
        self._sampler = sampler
        self._ranges = cache(ranges)
        self._circuits: dict[int, _Circuit] = {}
        self._doubts: dict[str, list[str]] = {}
        self._held_seed: np.random.SeedSequence | None = None
        """That of the chip whose ADCs and unit columns the circuits have."""

    def convert(self, index: int, bare_layer: object) -> Callable[..., object]:
        """What computes analog layer `index` on CrossSim, in place of a Keras or PyTorch layer.

        A recurrent cell's biases stay digital.
        """
        layer = self._sampler.layers[index]
        name = layer.crossbar.name
        converted, layout = converted_layer(layer, bare_layer)
        if index not in self._circuits:
            is_recurrent = hasattr(converted.inner, "hidden_size")
            self._circuits[index] = self._build(index, layout, is_recurrent)
        converted.inner.core = self._circuits[index].core
        apply = in_batches(converted.inner)

        def apply_or_refuse(*tensors: object) -> np.ndarray:
            # The parasitics solver overflows on its way to a shorter step.
            with _refusing(name), np.errstate(over="ignore", invalid="ignore"):
                return apply(*tensors)

        converted.inner.apply = apply_or_refuse
        return converted.call

    def _build(self, index: int, layout: Layout, is_recurrent: bool) -> _Circuit:
        layer, params = self._sampler.layers[index], layout.params
        refitted_dac = params.xbar.dac.mvm.bits > 0 and self._fit_dac(index, layout)
        if params.xbar.array.parasitics.enable:
            signals.fit_solver(layout, self._ranges()[index])

        # An ADC's range is in units of the DAC's, so a file's range lapses with its DAC's.
        fits_adc = has_calibrated_adc(params) and (
            refitted_dac or adc_ranges(params)[0] == UNFITTED_RANGE
        )
        limit, rows = None, layout.matrix.shape[1]
        has_one_gain = layout.column_gains is None and layout.row_gains is None
        if (
            fits_adc
            and has_one_gain
            and not is_recurrent
            and signals.adc_sees_outputs(params, rows)
        ):
            signal = self._ranges()[index]
            gain = float(np.float32(layout.gain))
            limit = signal.peak_output / (gain * signals.input_unit(params, signal))
            set_adc_ranges(params, [[-(limit or 1.0), limit or 1.0]])
        with _refusing(layer.crossbar.name), seeded(FIXED_SEED):
            core = PiecewiseCore(layout.matrix, params)
            circuit = _Circuit(layer, layout, core, fits_adc, limit)
            circuit.correct(None)
            circuit.hold(self._sampler.targets.conductances)
        return circuit

    def _fit_dac(self, index: int, layout: Layout) -> bool:
        """Fit the DAC's range, unless a file's is to be kept. Returns whether it did."""
        layer, signal = self._sampler.layers[index], self._ranges()[index]
        device = layer.device
        if not device.dac_bits:
            if signals.dac_suits(layout.params, signal):
                return False
            doubt = f"{device.crosssim_json}: core.mapping.inputs does not suit the inputs of"
            if not device.adc_bits:
                self._doubt(f"{doubt} LAYERS. Set device.dac_bits to have it fitted.", layer)
                return False
            self._doubt(f"{doubt} LAYERS, so it is fitted to them along with the ADC.", layer)
        signals.fit_dac(layout.params, device, signal)
        return True

    def _doubt(self, sentence: str, layer: Layer) -> None:
        self._doubts.setdefault(sentence, []).append(f"'{layer.crossbar.name}'")

    def calibrate(self, forward: Callable[[], object]) -> None:
        """Fit the ADCs that convert a polarity, an input bit or a tile apart, and check a file's.

        `forward` runs the converted network on the study's examples. It is called only if needed.
        """
        unmeasured = [
            circuit
            for circuit in self._circuits.values()
            if has_calibrated_adc(circuit.layout.params) and circuit.adc_limit is None
        ]
        peaks = self._adc_peaks(forward) if unmeasured else {}
        for circuit in unmeasured:
            limits = [max(-low, high) for low, high in adc_ranges(circuit.layout.params)]
            if circuit.fits_adc:
                circuit.set_adc_limits(signals.slice_limits(peaks[circuit]))
            elif not all(map(signals.suits, peaks[circuit], limits)):
                self._doubt(
                    f"{circuit.layer.device.crosssim_json}: xbar.adc.mvm.calibrated_range does not "
                    "suit the currents of LAYERS. Set device.adc_bits to have it fitted.",
                    circuit.layer,
                )
        for sentence, names in self._doubts.items():
            layers = f"layer{'s' * (len(names) > 1)} {', '.join(names)}"
            self._sampler.cautions.append(layers.join(sentence.rsplit("LAYERS", 1)))
        self._doubts.clear()

    def _adc_peaks(self, forward: Callable[[], object]) -> dict[_Circuit, list[float]]:
        """The largest current at each slice's ADCs, with no programming error and no rounding."""
        meters = {
            circuit: [PeakMeter() for _ in tiles(circuit.core)[0].slices]
            for circuit in self._circuits.values()
        }
        with self.holding(FIXED_SEED, self._sampler.targets.conductances):
            replaced = []
            for circuit, by_slice in meters.items():
                for tile in tiles(circuit.core):
                    for (_, adc), meter in zip(tile.slices, by_slice, strict=True):
                        replaced.append((adc, adc.mvm))
                        adc.mvm = meter
            try:
                forward()
            finally:
                for adc, converter in replaced:
                    adc.mvm = converter
        return {circuit: [meter.peak for meter in by_slice] for circuit, by_slice in meters.items()}

    @contextmanager
    def holding(
        self,
        seed: np.random.SeedSequence,
        conductances: np.ndarray | None = None,
        corrections: Corrections | None = None,
    ) -> Iterator[None]:
        """Within this, the layers hold `conductances` (devices, weights), or else `draw`'s.

        Read noise, the ADCs' mismatch and the errors of unit columns follow from `seed`. A layer
        that holds its very targets has no error in its unit columns either. Other threads wait,
        so the network must run on this one.
        """
        if conductances is None:
            conductances = self._sampler.draw_devices(seed)
        with seeded(seed):
            for _, circuit in sorted(self._circuits.items()):
                circuit.hold(conductances)
                circuit.correct(corrections[circuit.layer.crossbar.number] if corrections else None)
            # These come last, since the numbers up to here are those of the weights' own errors.
            targets = self._sampler.targets.conductances
            for _, circuit in sorted(self._circuits.items()):
                span = circuit.layer.span
                if not np.array_equal(conductances[:, span], targets[:, span]):
                    circuit.write_unit_columns()
            self._held_seed = seed
            yield

    def multiply(
        self,
        index: int,
        inputs: np.ndarray,
        conductances: np.ndarray,
        seed: np.random.SeedSequence,
        noise_seed: np.random.SeedSequence,
    ) -> np.ndarray:
        """A layer's products (k, columns) in siemens, for `inputs` (k, rows) within ±1.

        The chip is the one that `holding(seed, conductances)` runs the network on, with the same
        ADCs and unit columns, and with no digital step. Read noise follows from `noise_seed`.
        """
        circuit = self._circuits[index]
        with seeded(noise_seed):
            if self._held_seed is not seed:
                with self.holding(seed, conductances):
                    pass
            circuit.rewrite(conductances, [tile.read_units() for tile in tiles(circuit.core)])
            full_scale, _ = input_range(circuit.layout.params, self._ranges()[index])
            applied = (inputs.T * full_scale).astype(np.float32)
            name = circuit.layer.crossbar.name
            with _refusing(name), np.errstate(over="ignore", invalid="ignore"):
                products = circuit.core.analog_products(applied)
        return products.T.astype(float) / (full_scale * circuit.per_siemens)

    def peripheries(self) -> list[Periphery]:
        """Each layer's, after `calibrate`."""
        targets, ranges = self._sampler.targets, self._ranges()
        with self.holding(FIXED_SEED, targets.conductances):
            return [
                periphery_of(circuit.layer, circuit.core, targets, ranges[index])
                for index, circuit in sorted(self._circuits.items())
            ]


@contextmanager
def _refusing(name: str) -> Iterator[None]:
    try:
        yield
    except CROSSSIM_ERRORS as error:
        raise InputError(
            f"device: CrossSim fails on layer '{name}' with these settings ({error}). "
            "Change them, or list the layer under network.digital."
        ) from None


def _share_in_products(layout: Layout) -> float:
    """CrossSim's offset core leaves a level unused, and does not make up for it in its products."""
    is_offset = choice_in(layout.params).core == "offset"
    return float(used_share(layout.params.xbar.device.cell_bits)) if is_offset else 1.0


def _digital_gains(layout: Layout) -> np.ndarray | None:
    if choice_in(layout.params).core != "offset":
        return layout.column_gains
    gains = np.ones(len(layout.matrix)) if layout.column_gains is None else layout.column_gains
    return gains.astype(float) / _share_in_products(layout)
