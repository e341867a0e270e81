"""One layer's part in a plan of rounds: what is known beforehand, and what one chip adds."""

from dataclasses import dataclass

import numpy as np

from ...corrections import Correction
from ...crossbar import WeightBlock
from ...results.plan import LayerRounds
from ..chips.bench import Bench
from ..chips.product_checks import Expectation, checked_products
from ..chips.readout import Readout
from ..chips.wiring import Mapped
from .aiming import Aim
from .belief import Belief
from .metric import BlockMetric
from .probes import converted_cells, usable_probes

_TRIM_LIMITS = (0.5, 2.0)


@dataclass(frozen=True, eq=False)
class BlockSteps:
    block: WeightBlock
    metric: BlockMetric
    round_of_row: np.ndarray
    """(depth,)."""
    shift_matrices: list[np.ndarray]


class LayerSteps:
    """What is the same for every chip."""

    def __init__(
        self, rounds: LayerRounds, mapped: Mapped, aim: Aim, readout: Readout, adc_range: float
    ) -> None:
        self.mapped, self.aim, self.readout, self.adc_range = mapped, aim, readout, adc_range
        layer, self.blocks = mapped.layer, []
        for block, fisher in zip(layer.blocks, rounds.fishers, strict=True):
            metric = BlockMetric(fisher, has_offset=readout.corrections != "none")
            own = rounds.round_of_row[block.rows]
            shifts = metric.shift_matrices(own, len(rounds.directions))
            self.blocks.append(BlockSteps(block, metric, own, shifts))
        *earlier, last = rounds.directions
        # An offset needs only the first of the last probes, which is the mean input.
        last = last[: {"gain": len(last), "offset": 1, "none": 0}[readout.corrections]]
        aimed = aim.for_mean(mapped.ideal())
        cells = layer.spread_out(aimed.mean), layer.spread_out(aimed.variance)
        converted = converted_cells(mapped, aim, aimed, readout)
        self.probes = [
            usable_probes(directions, mapped, *cells, readout, adc_range, converted)
            for directions in (*earlier, last)
        ]
        """Per round, the inputs (probes, rows) that are multiplied after it."""


class LayerOnChip:
    """One layer of one chip, from blank to corrected.

    `precise` numbers the layer's precise weights, which keep `precise_share` of the variance.
    """

    def __init__(self, steps: LayerSteps, precise: np.ndarray, precise_share: float) -> None:
        self._steps, self._precise, self._precise_share = steps, precise, precise_share
        self._mapped = steps.mapped
        self._beliefs = [
            Belief(*one.block.of(self._mapped.layer.weights.ravel()).shape) for one in steps.blocks
        ]
        self._common_gain = 1.0

    def write(self, bench: Bench, number: int) -> None:
        """Write one round's rows, shifted against the errors that the earlier ones seem to have."""
        ideal, aim, mapped = self._mapped.ideal(), self._steps.aim, self._mapped
        is_precise = np.zeros(mapped.layer.size, bool)
        is_precise[self._precise] = True
        cells, targets = [], []
        for one, belief in zip(self._steps.blocks, self._beliefs, strict=True):
            rows, written = one.round_of_row == number, one.round_of_row < number
            wanted = one.block.of(ideal)[rows]
            if wanted.size and written.any():
                errors = (belief.expected() - one.block.of(ideal))[written]
                wanted += one.shift_matrices[number] @ errors
            own_cells = one.block.numbers(rows).ravel()
            aimed, precise = aim.for_mean(wanted.ravel()), np.flatnonzero(is_precise[own_cells])
            exact = aim.exactly(wanted.ravel()[precise])
            aimed.conductances[:, precise], aimed.mean[precise] = exact.conductances, exact.mean
            aimed.variance[precise] *= self._precise_share
            belief.mean[rows] = aimed.mean.reshape(wanted.shape)
            belief.variance[rows] = aimed.variance.reshape(wanted.shape)
            cells.append(own_cells)
            targets.append(aimed.conductances)
        which, conductances = np.concatenate(cells), np.concatenate(targets, axis=1)
        for precisely in (False, True):
            chosen = is_precise[which] == precisely
            bench.write_layer(mapped, which[chosen], conductances[:, chosen], precisely)

    def assume_written(self) -> None:
        """For a chip that was programmed earlier, whose shifts are no longer known."""
        ideal = self._mapped.ideal()
        for one, belief in zip(self._steps.blocks, self._beliefs, strict=True):
            aimed = self._steps.aim.for_mean(one.block.of(ideal).ravel())
            belief.mean[:] = aimed.mean.reshape(belief.mean.shape)
            belief.variance[:] = aimed.variance.reshape(belief.mean.shape)

    def observe(self, probes: np.ndarray, products: np.ndarray, aged: bool = False) -> list[str]:
        """Take in the `products` of `probes`. Returns warnings about them."""
        if not len(probes):
            return []
        steps, blocks = self._steps, [one.block for one in self._steps.blocks]
        mean, variance, noise = np.empty((3, *products.shape))
        is_precise = np.zeros(self._mapped.layer.size, bool)
        is_precise[self._precise] = True
        for block, belief in zip(blocks, self._beliefs, strict=True):
            own = probes[:, block.rows].astype(np.float32)
            mean[:, block.columns] = own @ belief.mean
            variance[:, block.columns] = ordinary = own**2 @ belief.variance
            if len(self._precise):  # precision does not quieten a cell's reads
                ordinary = own**2 @ np.where(
                    block.of(is_precise), belief.variance / self._precise_share, belief.variance
                )
            noise[:, block.columns] = steps.readout.noise_variance(ordinary)
        noise += steps.readout.rounding_variance(probes, self._mapped, steps.adc_range)
        reach = np.abs(probes).sum(axis=1)
        deviation = np.sqrt(variance + noise) + 1e-6 * reach[:, None]
        # A sum of several conversions may equal the ADC's range with none of them saturated.
        conversions = len(self._mapped.tiles) * len(steps.readout.parts(probes))
        adc_range = steps.adc_range if conversions == 1 else np.inf
        expectation = Expectation(mean, deviation, reach, adc_range)
        checked = checked_products(products, expectation, self._mapped, aged)
        self._common_gain = checked.gain
        surprises = np.where(checked.usable, products / checked.gain - mean, 0)
        noise[~checked.usable] = np.inf
        for block, belief in zip(blocks, self._beliefs, strict=True):
            columns = block.columns
            belief.observe(probes[:, block.rows], surprises[:, columns], noise[:, columns])
        return checked.warnings

    def correction(self) -> Correction:
        """Each column's gain and offset, fitted in the metric of the loss."""
        kind, ideal = self._steps.readout.corrections, self._mapped.ideal()
        trim, offset = np.ones(self._mapped.layer.shape[1]), np.zeros(self._mapped.layer.shape[1])
        if kind == "none":
            return self._mapped.correction()
        for one, belief in zip(self._steps.blocks, self._beliefs, strict=True):
            wanted, held, columns = one.block.of(ideal), belief.expected(), one.block.columns
            if kind == "gain":
                trim[columns] = _trim(one.metric, wanted, held, belief.variance) / self._common_gain
            mean_input = one.metric.mean_input
            on_chip = self._common_gain * (mean_input @ held)
            offset[columns] = mean_input @ wanted - trim[columns] * on_chip
        return self._mapped.correction(trim, offset)


def _trim(
    metric: BlockMetric, wanted: np.ndarray, held: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """The gains (width,) that leave each column's error at right angles to its signal.

    Least squares would shrink every column, which adds up over a network. A column whose signal is
    weak beside its errors keeps a gain near 1.
    """
    signal = metric.centred_times(wanted)
    errors = metric.centred_diagonal @ variance + 1e-30
    with_itself, with_held = (signal * wanted).sum(axis=0), (signal * held).sum(axis=0)
    return ((with_itself + errors) / np.maximum(with_held + errors, 1e-30)).clip(*_TRIM_LIMITS)
