"""Designing one layer's rounds: its order and probes, and the cells worth precision."""

from dataclasses import dataclass, replace

import numpy as np

from ...crossbar import WeightBlock
from ...hardware.mapped_layer import MappedLayer
from ...mapping.coverage import Coverage
from ...networks.curvature.fisher import SharedFisher
from ...results.plan import LayerRounds, RealInputs
from ..chip.readout import Readout
from ..planning.design import DAMPINGS, Judgement, Request, best_damping, dampings_for
from ..planning.gaps import drop_unseen_rows
from .aiming import Aim
from .layer import BlockSteps, LayerSteps
from .layer_probes import with_probes
from .row_order import damped, order_rows

_LEAST_DAMPING = 0.002
"""All of a layer's columns add to one F, which so needs less damping than a column's own."""
_COLUMNS_DRAWN = 256
"""So many columns stand for all in the loss from the errors' means, which takes a dense product."""


@dataclass(frozen=True, eq=False)
class LayerSetup:
    """One layer on its devices and converters. Conductances are effective ones, (weights,)."""

    mapped: MappedLayer
    aim: Aim
    readout: Readout
    inputs: RealInputs
    adc_range: float
    effective: np.ndarray
    """The targets of an ordinary write."""
    bias: np.ndarray
    """The mean of that write's error, like `variance`."""
    variance: np.ndarray

    @property
    def has_offset(self) -> bool:
        return self.readout.corrections != "none"

    def steps(self, rounds: LayerRounds) -> LayerSteps:
        return LayerSteps(rounds, self.mapped, self.aim, self.readout)


@dataclass(frozen=True)
class LayerDesign:
    """The rounds have no head start yet."""

    rounds: LayerRounds
    on_all: "Losses"
    on_held_back: "Losses"
    damping: float
    coverage: Coverage


def design_layer(
    layer: LayerSetup,
    fitting: list[SharedFisher],
    held_back: list[SharedFisher],
    held_back_share: float,
    request: Request,
) -> LayerDesign:
    """Design a layer's rounds from its blocks' Fisher matrices on two samples of examples.

    Both are changed in place, and `fitting` ends as the blend of the two.
    """
    vectors = layer.inputs.vectors
    coverage = drop_unseen_rows(layer.mapped.layer, vectors, fitting, held_back)
    dampings = dampings_for(vectors, (_LEAST_DAMPING, *DAMPINGS))
    # A fit that either sample does not reach cannot be judged, and so is not trusted.
    if not all(any(fisher.diagonal.any() for fisher in on) for on in (fitting, held_back)):
        dampings, coverage = dampings[-1:], replace(coverage, silent=np.ones_like(coverage.silent))
    on_fitting, on_held_back = (_Sample(layer, fishers) for fishers in (fitting, held_back))
    order: np.ndarray | None = None

    def rounds_for(sample: _Sample, damping: float) -> LayerRounds:
        nonlocal order  # it is found once, as it takes longest and changes least
        crossbar, count, has_offset = layer.mapped.layer, request.rounds, layer.has_offset
        assert count
        matrices = [damped(fisher.matrix, damping, layer.inputs.peak) for fisher in sample.fishers]
        if order is None:
            order = order_rows(crossbar, matrices, layer.variance, count, has_offset)
        shape = count, request.probes
        return with_probes(crossbar, matrices, order, shape, has_offset, sample.signal_to_noise)

    def fit(damping: float) -> tuple[Losses, Judgement]:
        steps = layer.steps(rounds_for(on_fitting, damping))
        seen, unseen = on_fitting.losses(steps), on_held_back.losses(steps)
        return unseen, Judgement(*(on.total / (on.without or 1) for on in (seen, unseen)))

    damping, unseen = best_damping(fit, dampings)
    for fisher, other in zip(fitting, held_back, strict=True):
        fisher.blend(other, held_back_share)
    on_all = _Sample(layer, fitting)
    rounds = rounds_for(on_all, damping)
    return LayerDesign(rounds, on_all.losses(layer.steps(rounds)), unseen, damping, coverage)


@dataclass(frozen=True, eq=False)
class Losses:
    """The rise in loss that one layer's errors cause, with the rounds and `without`."""

    total: float
    without: float
    shares_left: list[np.ndarray]
    """Per block, the share (depth,) of each row's loss that the rounds leave."""


class _Sample:
    """A layer's Fisher matrices on one sample of examples, with its errors summed up by row."""

    def __init__(self, layer: LayerSetup, fishers: list[SharedFisher]) -> None:
        self._layer, self.fishers, self._without = layer, fishers, 0.0
        self._row_variances: list[np.ndarray] = []
        """Per block: of a typical column's errors (depth,), weighted by the columns' loss."""
        self._row_losses: list[np.ndarray] = []
        for block, fisher in zip(layer.mapped.layer.blocks, fishers, strict=True):
            variance, shares = block.of(layer.variance), fisher.column_shares.astype(np.float32)
            self._row_variances.append(variance @ shares if shares.any() else variance.mean(axis=1))
            self._row_losses.append(np.einsum("dw,dw->d", fisher.diagonal, variance) / 2)
            # Systematic sampling: each column is drawn in proportion to its share of the loss.
            ticks = (np.arange(_COLUMNS_DRAWN) + 0.5) / _COLUMNS_DRAWN
            drawn = np.searchsorted(shares.cumsum()[:-1], ticks)
            columns, counts = np.unique(drawn, return_counts=True)
            bias = block.of(layer.bias)[:, columns]
            of_bias = (bias * (fisher.matrix[:-1, :-1] @ bias)).sum(axis=0) @ counts / len(ticks)
            self._without += float(self._row_losses[-1].sum(dtype=float) + of_bias / 2)

    def signal_to_noise(self, block: WeightBlock, probes: np.ndarray) -> np.ndarray:
        """See `SignalToNoise`. A probe is made smaller where it would saturate the ADC."""
        layer = self._layer
        variance = self._row_variances[layer.mapped.layer.blocks.index(block)]
        products = probes.astype(np.float32) @ block.of(layer.effective)
        scale = 1 / np.maximum(np.abs(products).max(axis=1) / layer.adc_range, 1)
        rounding = layer.readout.periphery.rounding_variance(probes, layer.mapped)
        return scale**2 * (probes**2 @ variance) / max(rounding, 1e-30)

    def losses(self, steps: LayerSteps) -> Losses:
        """Predict the rise in loss, if no target hits the device's range."""
        total, shares_left = 0.0, []
        for k, (block, fisher) in enumerate(zip(steps.blocks, self.fishers, strict=True)):
            probes, response, noise = _response(steps, block, self._row_variances[k].astype(float))
            # An error of 1 in row i ends as itself, and as `response @ probes[:, i]` elsewhere.
            coupled = fisher.matrix @ response.astype(np.float32)
            of_response, diagonal = response.T @ coupled, fisher.matrix.diagonal()[:-1]
            left = diagonal + ((2 * coupled[:-1].T + of_response @ probes) * probes).sum(axis=0)
            share_left = (left / np.where(diagonal > 0, diagonal, np.inf)).clip(0)
            total += float(share_left @ self._row_losses[k] + of_response.diagonal() @ noise / 2)
            shares_left.append(share_left.astype(np.float32))
        return Losses(total, self._without, shares_left)


def _response(
    steps: LayerSteps, block: BlockSteps, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The procedure as a linear map, for a column whose rows' errors have this `variance`.

    With M the probes so far, V this variance and N that of the noise, the Kalman gain
    `V M' inverse(M V M' + N)` turns innovations into expected errors. Shifts then cancel those.

    Returns all probes (k, depth), how far each product's innovation moves the rows and the
    offset (depth + 1, k), and the variance of each product's noise (k,).
    """
    by_round = [probes[:, block.block.rows] for probes in steps.probes]
    rounding = [
        steps.readout.periphery.rounding_variance(probes, steps.mapped) for probes in steps.probes
    ]
    probes, counts = np.concatenate(by_round), list(map(len, by_round))
    from_errors = probes**2 @ variance
    noise = steps.readout.noise_variance(from_errors) + np.repeat(rounding, counts)
    covariance = (probes * variance) @ probes.T + np.diag(noise + 1e-5 * from_errors + 1e-20)
    response = np.zeros((len(variance) + 1, len(probes)))
    for number, taken in enumerate(np.cumsum(counts)):
        kalman_gain = np.linalg.solve(covariance[:taken, :taken], probes[:taken] * variance).T
        expected = response[:-1].copy()
        expected[:, :taken] += kalman_gain
        if number + 1 < len(counts):
            written = expected[block.round_of_row <= number].astype(np.float32)
            response[:-1][block.round_of_row == number + 1] = (
                block.shift_matrices[number + 1] @ written
            )
    response[-1] = -block.metric.mean_input @ expected
    return probes, response, noise
