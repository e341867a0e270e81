"""One layer of one chip on its way through the rounds, from blank to corrected."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...corrections import Correction
from ...crossbar import WeightBlock
from ...hardware.mapped_layer import MappedLayer
from ...hardware.stuck import Stuck
from ..chip.product_checks import Expectation, checked_products
from ..chip.session import ChipSession
from .belief import Belief
from .layer import BlockSteps, LayerSteps
from .metric import BlockMetric

_TRIM_LIMITS = (0.5, 2.0)
_MOST_HARM = 1.5
"""The factor by which a column's gain may raise that column's own loss."""
_CELLS_AT_ONCE = 2**22
"""A wider block is taken a stretch of columns at a time, which bounds the memory."""


@dataclass(frozen=True, eq=False)
class _Panel:
    """Some or all of a block's columns."""

    steps: BlockSteps
    block: WeightBlock
    belief: Belief


def _panels(steps: BlockSteps, block: WeightBlock) -> Iterator[_Panel]:
    (down, across), depth = block.part, len(block.rows)
    width, most = across.stop - across.start, max(1, _CELLS_AT_ONCE // depth)
    for start in range(0, width, most):
        stop = min(start + most, width)
        columns = slice(block.columns.start + start, block.columns.start + stop)
        part = down, slice(across.start + start, across.start + stop)
        yield _Panel(steps, replace(block, columns=columns, part=part), Belief(depth, stop - start))


class LayerOnChip:
    """One layer of one chip, or a block of its columns, while it is being written.

    `precise` numbers its precise weights, which keep `precise_share` of their error's variance.
    `defects` are numbered as `mapped.span` is.
    """

    def __init__(
        self,
        steps: LayerSteps,
        mapped: MappedLayer,
        defects: Stuck,
        precise: np.ndarray,
        precise_share: float,
    ) -> None:
        self.steps, self._precise, self._precise_share = steps, precise, precise_share
        self._mapped, self._aim = mapped, steps.aim.on(defects, mapped.span)
        blocks = zip(steps.blocks, mapped.layer.blocks, strict=True)
        self._panels = [panel for pair in blocks for panel in _panels(*pair)]
        self._common_gain = 1.0
        self._foreseen = np.zeros((1, 1))
        """What the errors that are known so far will add to the next products."""

    def write(self, session: ChipSession, number: int) -> None:
        """Write one round's rows, shifted against the errors that the earlier ones seem to have."""
        is_precise, waiting, count = self._is_precise(), [], 0
        self._foreseen = np.zeros((len(self.steps.probes[number]), self._mapped.layer.shape[1]))
        start = self.steps.rounds.start_in(self._mapped)
        for panel in self._panels:
            waiting.append(self._targets(panel, panel.block.of(start), number, is_precise))
            count += len(waiting[-1][0])
            if count < _CELLS_AT_ONCE and panel is not self._panels[-1]:
                continue
            which, conductances = (
                np.concatenate(parts, -1) for parts in zip(*waiting, strict=True)
            )
            waiting, count = [], 0
            for precisely in (False, True):
                chosen = np.flatnonzero(is_precise[which] == precisely)
                targets = conductances.take(chosen, axis=1)
                session.write_layer(self._mapped, which[chosen], targets, precisely)

    def _targets(
        self, panel: _Panel, start: np.ndarray, number: int, is_precise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weights (n,) of a panel that this round writes, and their targets (devices, n)."""
        aim, belief = self._aim, panel.belief
        rows, written = panel.steps.round_of_row == number, panel.steps.round_of_row < number
        wanted = start[rows]
        if wanted.size and written.any():
            expected, block = belief.expected(), panel.block
            wanted += panel.steps.shift_matrices[number] @ (expected - start)[written]
            probes = self.steps.probes[number][:, block.rows].astype(np.float32)
            self._foreseen[:, block.columns] = probes @ (expected - belief.mean)
        cells = panel.block.numbers(rows).ravel()
        aimed, precise = aim.for_mean(wanted.ravel()), np.flatnonzero(is_precise[cells])
        exact = aim.exactly(wanted.ravel()[precise])
        aimed.conductances[:, precise], aimed.mean[precise] = exact.conductances, exact.mean
        aimed.variance[precise] *= self._precise_share
        aim.around_defects(aimed, wanted.ravel(), cells)
        belief.mean[rows] = aimed.mean.reshape(wanted.shape)
        belief.variance[rows] = aimed.variance.reshape(wanted.shape)
        return cells, aimed.conductances

    def _is_precise(self) -> np.ndarray:
        is_precise = np.zeros(self._mapped.layer.size, bool)
        is_precise[self._precise] = True
        return is_precise

    def assume_written(self) -> None:
        """Take every row as written, on a chip whose shifts are no longer known."""
        start = self.steps.rounds.start_in(self._mapped)
        for panel in self._panels:
            belief, wanted = panel.belief, panel.block.of(start).ravel()
            aimed = self._aim.for_mean(wanted)
            self._aim.around_defects(aimed, wanted, panel.block.numbers().ravel())
            belief.mean[:] = aimed.mean.reshape(belief.mean.shape)
            belief.variance[:] = aimed.variance.reshape(belief.mean.shape)

    def observe(
        self, session: ChipSession, probes: np.ndarray, products: np.ndarray, aged: bool = False
    ) -> None:
        """Take in the `products` of `probes`, and tell the session of any doubt about them."""
        if not len(probes):
            return
        expectation, noise = self._expectation(probes)
        # The shifts cancel the known errors, so without those the products would seem too small.
        foreseen = replace(expectation, mean=expectation.mean + self._foreseen)
        checked = checked_products(session, products, foreseen, self._mapped, aged)
        self._common_gain = checked.gain
        innovations = np.where(checked.usable, products / checked.gain - expectation.mean, 0)
        noise[~checked.usable] = np.inf
        for panel in self._panels:
            rows, columns = panel.block.rows, panel.block.columns
            panel.belief.observe(probes[:, rows], innovations[:, columns], noise[:, columns])

    def _expectation(self, probes: np.ndarray) -> tuple[Expectation, np.ndarray]:
        """What the products of `probes` should be, and the variance of their noise alone."""
        steps, is_precise = self.steps, self._is_precise()
        mean, variance, noise = np.empty((3, len(probes), self._mapped.layer.shape[1]))
        for panel in self._panels:
            block, belief = panel.block, panel.belief
            inputs = probes[:, block.rows].astype(np.float32)
            mean[:, block.columns] = inputs @ belief.mean
            variance[:, block.columns] = ordinary = inputs**2 @ belief.variance
            if len(self._precise):  # precision does not quieten a cell's reads
                ordinary = inputs**2 @ np.where(
                    block.of(is_precise), belief.variance / self._precise_share, belief.variance
                )
            noise[:, block.columns] = steps.readout.noise_variance(ordinary)
        noise += steps.readout.periphery.rounding_variance(probes, self._mapped)
        reach = np.abs(probes).sum(axis=1)
        deviation = np.sqrt(variance + noise) + 1e-6 * reach[:, None]
        # A sum of several conversions may equal the ADC's range with none of them saturated.
        conversions = len(self._mapped.tiles) * len(steps.readout.periphery.parts(probes))
        adc_range = steps.adc_range if conversions == 1 else np.inf
        return Expectation(mean, deviation, reach, adc_range), noise

    def correction(self) -> Correction:
        """Each column's gain and offset, fitted in the metric of the loss."""
        kind, width = self.steps.readout.corrections, self._mapped.layer.shape[1]
        if kind == "none":
            return self._mapped.correction()
        trim, offset, all_wanted = np.ones(width), np.zeros(width), self._mapped.wanted()
        for panel in self._panels:
            metric, belief, columns = panel.steps.metric, panel.belief, panel.block.columns
            wanted, held = panel.block.of(all_wanted), belief.expected()
            if kind == "gain":
                signal = panel.steps.signal(wanted, self._mapped.first_column + columns.start)
                best = _trim(metric, wanted, signal, held, belief.variance)
                trim[columns] = best / self._common_gain
            on_chip = self._common_gain * (metric.mean_input @ held)
            offset[columns] = metric.mean_input @ wanted - trim[columns] * on_chip
        return self._mapped.correction(trim, offset)


def _trim(
    metric: BlockMetric,
    wanted: np.ndarray,
    signal: np.ndarray,
    held: np.ndarray,
    variance: np.ndarray,
) -> np.ndarray:
    """The gains (width,) that leave each column's error at right angles to its signal.

    Least squares would shrink every column, which adds up over a network. A column whose signal is
    weak beside its errors keeps a gain near 1. So does one whose signal a stuck cell has
    cancelled, where a gain would only amplify the error.
    """
    off, errors = held - wanted, metric.centred_diagonal @ variance + 1e-30
    weighted_off = metric.centred_times(off)
    loss, across = (weighted_off * off).sum(axis=0), (weighted_off * wanted).sum(axis=0)
    trim = ((signal + errors) / np.maximum(signal + across + errors, 1e-30)).clip(*_TRIM_LIMITS)
    trimmed_loss = trim**2 * loss + (trim - 1) * (2 * trim * across + (trim - 1) * signal)
    return np.where(trimmed_loss > _MOST_HARM * loss + errors, 1, trim)
