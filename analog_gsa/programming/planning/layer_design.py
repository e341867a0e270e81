"""Designing one layer's rounds: its order and probes, and the cells worth precision."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...crossbar import WeightBlock
from ...networks.fisher import SharedFisher
from ...results.lists import best_first
from ...results.plan import LayerRounds, RealInputs
from ...subject.coverage import Coverage
from ..chips.readout import Readout
from ..chips.wiring import Mapped
from ..rounds.aiming import Aim
from ..rounds.layer import BlockSteps, LayerSteps
from .design import DAMPINGS, Judgement, Request, best_damping, dampings_for
from .gaps import drop_unseen_rows
from .head_start import head_start
from .layer_probes import with_probes
from .layer_rounds import damped, order_rows

_LEAST_DAMPING = 0.002
"""All of a layer's columns add to one F, which so needs less damping than a column's own."""


@dataclass(frozen=True, eq=False)
class LayerSetup:
    """One layer on its devices and converters. Conductances are effective ones, (weights,)."""

    mapped: Mapped
    aim: Aim
    readout: Readout
    inputs: RealInputs
    adc_range: float
    effective: np.ndarray
    """The targets of an ordinary write."""
    bias: np.ndarray
    """The mean of that write's error, like `variance`."""
    variance: np.ndarray


@dataclass(frozen=True)
class LayerDesign:
    rounds: LayerRounds
    candidates: np.ndarray
    """The weights whose errors leave most loss, worst first, numbered within the layer."""
    gains: np.ndarray
    """The loss that each leaves, like `unseen_gains` on the held-back examples."""
    unseen_gains: np.ndarray
    unseen_loss: float
    unseen_loss_without: float
    damping: float
    coverage: Coverage


def design_layer(
    layer: LayerSetup,
    fitting: list[SharedFisher],
    held_back: list[SharedFisher],
    held_back_share: float,
    request: Request,
    most_candidates: int,
) -> LayerDesign:
    """Design a layer's rounds from its blocks' Fisher matrices on two samples of examples.

    Both are changed in place, and `fitting` ends as the blend of the two.
    """
    designer, vectors = _LayerDesigner(layer, request), layer.inputs.vectors
    coverage = drop_unseen_rows(layer.mapped.layer, vectors, fitting, held_back)
    dampings = dampings_for(vectors, (_LEAST_DAMPING, *DAMPINGS))
    # A fit that either sample does not reach cannot be judged, and so is not trusted.
    if not all(any(fisher.diagonal.any() for fisher in on) for on in (fitting, held_back)):
        dampings, coverage = dampings[-1:], replace(coverage, silent=np.ones_like(coverage.silent))

    def fit(damping: float) -> tuple[Losses, Judgement]:
        steps = designer.steps(designer.rounds(fitting, damping))
        seen, unseen = (designer.losses(steps, on) for on in (fitting, held_back))
        return unseen, Judgement(*(on.total / (on.without or 1) for on in (seen, unseen)))

    damping, unseen = best_damping(fit, dampings)
    for fisher, other in zip(fitting, held_back, strict=True):
        fisher.blend(other, held_back_share)
    rounds = designer.with_head_start(designer.rounds(fitting, damping))
    losses = designer.losses(designer.steps(rounds), fitting)
    best = designer.worth_precision(losses, most_candidates)
    gains = losses.by_cell[best], unseen.by_cell[best]
    return LayerDesign(rounds, best, *gains, unseen.total, unseen.without, damping, coverage)


def predicted_losses(
    layer: LayerSetup, rounds: LayerRounds, fishers: list[SharedFisher]
) -> "Losses":
    """Predict the rise in loss with these `rounds`, which may be those of other columns."""
    designer = _LayerDesigner(layer, Request())
    return designer.losses(designer.steps(rounds), fishers)


@dataclass(frozen=True)
class Losses:
    """The rise in loss that one layer's errors cause."""

    by_cell: np.ndarray
    """With the rounds: the part of each weight's own error, (weights,)."""
    from_noise: float
    """With the rounds: that of the noise in the products."""
    without: float

    @property
    def total(self) -> float:
        return float(self.by_cell.sum(dtype=float)) + self.from_noise


class _LayerDesigner:
    def __init__(self, layer: LayerSetup, request: Request) -> None:
        self._request, self._inputs, self._readout = request, layer.inputs, layer.readout
        self._mapped, self._aim, self._adc_range = layer.mapped, layer.aim, layer.adc_range
        self._bias, self._variance, self._effective = layer.bias, layer.variance, layer.effective
        self._order: np.ndarray | None = None

    def rounds(self, fishers: list[SharedFisher], damping: float) -> LayerRounds:
        """The order of the rows is found once, as it takes longest and changes least."""
        layer, rounds = self._mapped.layer, self._request.rounds
        assert rounds
        has_offset = self._readout.corrections != "none"
        matrices = [damped(fisher.matrix, damping, self._inputs.peak) for fisher in fishers]
        if self._order is None:
            self._order = order_rows(layer, matrices, self._variance, rounds, has_offset)
        shape, clarity = (rounds, self._request.probes), partial(self._clarity, fishers)
        return with_probes(layer, matrices, self._order, shape, has_offset, clarity)

    def _clarity(
        self, fishers: list[SharedFisher], block: WeightBlock, probes: np.ndarray
    ) -> np.ndarray:
        """See `Clarity`. A probe is made smaller where its products would saturate the ADC."""
        shares = fishers[self._mapped.layer.blocks.index(block)].column_shares.astype(np.float32)
        by_row = block.of(self._variance) @ shares if shares.any() else np.ones(len(block.rows))
        products = probes.astype(np.float32) @ block.of(self._effective)
        scale = 1 / np.maximum(np.abs(products).max(axis=1) / self._adc_range, 1)
        rounding = self._readout.rounding_variance(probes, self._mapped, self._adc_range)
        return scale**2 * (probes**2 @ by_row) / max(rounding, 1e-30)

    def with_head_start(self, rounds: LayerRounds) -> LayerRounds:
        has_offset = self._readout.corrections != "none"
        return replace(
            rounds, start=head_start(self._mapped, self._aim, rounds.fishers, has_offset)
        )

    def worth_precision(self, losses: Losses, count: int) -> np.ndarray:
        """Return up to `count` weights that gain from precision, best first.

        Cells with a known defect are left out, since no precision heals them.
        """
        best = largest_gains(losses.by_cell, count)
        return best[~self._aim.is_defective(best)]

    def steps(self, rounds: LayerRounds) -> LayerSteps:
        return LayerSteps(rounds, self._mapped, self._aim, self._readout, self._adc_range)

    def losses(self, steps: LayerSteps, fishers: list[SharedFisher]) -> Losses:
        """Predict the rise in loss from `fishers`, if no target hits the device's range."""
        by_cell, from_noise, without = np.empty_like(self._variance), 0.0, 0.0
        for one, fisher in zip(steps.blocks, fishers, strict=True):
            variance, bias = one.block.of(self._variance), one.block.of(self._bias)
            shares, matrix = fisher.column_shares, fisher.matrix
            probes, answers, noise = self._answers(steps, one, variance @ shares)
            # An error of 1 in row i ends as itself, and as `answers @ probes[:, i]` elsewhere.
            coupled = matrix @ answers.astype(np.float32)
            of_answers = answers.T @ coupled
            own = matrix.diagonal()[:-1]
            left = own + ((2 * coupled[:-1].T + of_answers @ probes) * probes).sum(axis=0)
            share_left = (left / np.where(own > 0, own, np.inf)).clip(0).astype(np.float32)
            one.block.of(by_cell)[:] = share_left[:, None] * fisher.diagonal * variance / 2
            from_noise += float(of_answers.diagonal() @ noise) / 2
            of_bias = (bias * (matrix[:-1, :-1] @ bias)).sum(axis=0) @ shares
            without += float((fisher.diagonal * variance).sum(dtype=float) + of_bias) / 2
        return Losses(by_cell, from_noise, without)

    def _answers(
        self, steps: LayerSteps, one: BlockSteps, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The procedure as a linear map, for a column whose rows' errors have this `variance`.

        Returns all probes (k, depth), how far each product's surprise moves the rows and the
        offset (depth + 1, k), and the variance of each product's noise (k,).
        """
        by_round = [own[:, one.block.rows] for own in steps.probes]
        probes, counts = np.concatenate(by_round), [len(own) for own in by_round]
        rounding = [
            self._readout.rounding_variance(own, self._mapped, self._adc_range)
            for own in steps.probes
        ]
        from_errors = probes**2 @ variance
        noise = self._readout.noise_variance(from_errors) + np.repeat(rounding, counts)
        covariance = (probes * variance) @ probes.T + np.diag(noise + 1e-5 * from_errors + 1e-20)
        answers = np.zeros((len(variance) + 1, len(probes)))
        for number, taken in enumerate(np.cumsum(counts)):
            expected = answers[:-1].copy()
            known = slice(0, taken)
            expected[:, known] += np.linalg.solve(
                covariance[known, known], probes[known] * variance
            ).T
            if number + 1 < len(counts):
                shifts = one.shift_matrices[number + 1] @ expected[one.round_of_row <= number]
                answers[:-1][one.round_of_row == number + 1] = shifts
        answers[-1] = -one.metric.mean_input @ expected
        return probes, answers, noise


def largest_gains(gains: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` weights that gain anything, best first."""
    count = min(count, len(gains))
    least = np.partition(gains, -count)[-count] if count else np.inf
    best = np.flatnonzero((gains >= least) & (gains > 0))
    return best[best_first(gains[best])][:count]
