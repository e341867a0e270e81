"""Designing a plan of rounds: each layer's order and probes, and the cells worth precision."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ... import _memory, _threads
from ...crossbar import WeightBlock
from ...networks.fisher import SharedFisher, shared_fishers
from ...results.lists import best_first
from ...results.plan import LayerRounds, StoredPlan
from ...subject.coverage import Coverage
from ..chips.readout import Readout
from ..procedures.rounds import precise_share
from ..rounds.aiming import Aim
from ..rounds.layer import BlockSteps, LayerSteps
from .design import DAMPINGS, Design, Judgement, Materials, Request, best_damping, dampings_for
from .gaps import drop_unseen_rows, loss_in_gaps
from .head_start import head_start
from .layer_probes import with_probes
from .layer_rounds import damped, order_rows

_LEAST_DAMPING = 0.002
"""All of a layer's columns add to one F, which so needs less damping than a column's own."""
_SPARE_SHARE, _MOST_SPARE = 0.01, 2**18
"""The order of precise cells goes on to this share of the weights, or to so many cells."""


@dataclass(frozen=True)
class _Losses:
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
    def __init__(self, given: Materials, request: Request, blank: StoredPlan, k: int) -> None:
        assert blank.inputs
        process = given.process
        self._request, self._inputs = request, blank.inputs[k]
        self._readout = Readout.of(process.settings, self._inputs.converters)
        self._mapped = mapped = process.wiring.mapped[k]
        self._aim = Aim(process.errors, k, blank.defects)
        self._adc_range = process.settings.adc_range or self._inputs.adc_range
        own = process.subject.targets.conductances[:, mapped.span]
        self._bias, self._variance = process.errors.in_layer(k, own)
        self._effective = process.subject.targets.effective_in(mapped.span)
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

    def worth_precision(self, losses: _Losses, count: int) -> np.ndarray:
        """Return up to `count` weights that gain from precision, best first.

        Cells with a known defect are left out, since no precision heals them.
        """
        best = _best(losses.by_cell, count)
        return best[~self._aim.is_defective(best)]

    def steps(self, rounds: LayerRounds) -> LayerSteps:
        return LayerSteps(rounds, self._mapped, self._aim, self._readout, self._adc_range)

    def losses(self, steps: LayerSteps, fishers: list[SharedFisher]) -> _Losses:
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
        return _Losses(by_cell, from_noise, without)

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


@dataclass(frozen=True)
class _DesignedLayer:
    rounds: LayerRounds
    candidates: np.ndarray
    """The weights whose precision would take most off the loss, numbered among all."""
    gains: np.ndarray
    """How much each would, like `unseen_gains` on the held-back images."""
    unseen_gains: np.ndarray
    unseen_loss: float
    unseen_loss_without: float
    damping: float
    coverage: Coverage


def design_by_rounds(blank: StoredPlan, given: Materials, request: Request, budget: int) -> Design:
    process, subject = given.process, given.process.subject
    gains = [(mapped.row_gain, mapped.column_gain) for mapped in process.wiring.mapped]
    network, metric, size = subject.network, subject.metrics[given.output], len(subject.targets)
    fitting, held_back = (
        shared_fishers(
            network, metric, subject.targets.weights, examples, gains, given.rng, given.advance
        )
        for examples in (given.fitting, given.held_back)
    )
    spare = min(round(_SPARE_SHARE * size), _MOST_SPARE)
    longest = max(budget, size // 10 if request.target else spare)
    designed: dict[int, _DesignedLayer] = {}

    def design(k: int) -> _DesignedLayer:
        designer = _LayerDesigner(given, request, blank, k)
        assert blank.inputs
        coverage = drop_unseen_rows(
            subject.layers[k], blank.inputs[k].vectors, fitting[k], held_back[k]
        )

        def fit(damping: float) -> tuple[_Losses, Judgement]:
            steps = designer.steps(designer.rounds(fitting[k], damping))
            seen, unseen = (designer.losses(steps, on[k]) for on in (fitting, held_back))
            return unseen, Judgement(*(one.total / (one.without or 1) for one in (seen, unseen)))

        # A fit that either sample does not reach cannot be judged, and so is not trusted.
        dampings = dampings_for(blank.inputs[k].vectors, (_LEAST_DAMPING, *DAMPINGS))
        if not all(any(f.diagonal.any() for f in on[k]) for on in (fitting, held_back)):
            dampings, coverage = (
                dampings[-1:],
                replace(coverage, silent=np.ones_like(coverage.silent)),
            )
        damping, unseen = best_damping(fit, dampings)
        for own, other in zip(fitting[k], held_back[k], strict=True):
            own.blend(other, given.held_back_share)
        rounds = designer.with_head_start(designer.rounds(fitting[k], damping))
        losses = designer.losses(designer.steps(rounds), fitting[k])
        fitting[k] = held_back[k] = []  # their memory is free for the next layer
        removed = np.float32(1 - precise_share(process.settings, blank.errors.variance[k].mean()))
        best = designer.worth_precision(losses, longest if removed else 0)
        candidates = process.wiring.mapped[k].span.start + best
        by_cell = removed * losses.by_cell[best], removed * unseen.by_cell[best]
        return _DesignedLayer(
            rounds, candidates, *by_cell, unseen.total, unseen.without, damping, coverage
        )

    # The largest layer takes most memory, and so comes when the others have freed theirs.
    by_size = sorted(range(len(gains)), key=lambda k: subject.layers[k].size)

    def work(start: int, stop: int) -> None:
        for k in by_size[start:stop]:
            designed[k] = design(k)
            _memory.release(size)

    _threads.split(work, len(gains))
    layers = [designed.pop(k) for k in range(len(gains))]
    best = _best(np.concatenate([layer.gains for layer in layers]), longest)
    order = np.concatenate([layer.candidates for layer in layers])[best]
    unseen_gains = np.concatenate([layer.unseen_gains for layer in layers])[best]
    falls = np.r_[0, unseen_gains.cumsum(dtype=float)]
    loss, rounds = sum(layer.unseen_loss for layer in layers), [layer.rounds for layer in layers]
    coverages = [layer.coverage for layer in layers]
    dampings = [layer.damping for layer in layers if layer.coverage.gap < 1]
    return Design(
        replace(blank, order=order, stops=np.arange(len(order) + 1), rounds=rounds),
        sum(layer.unseen_loss_without for layer in layers),
        lambda length: float(loss - falls[length]),
        float(np.median(dampings or DAMPINGS[-1:])),
        coverages,
        loss_in_gaps(coverages, [layer.unseen_loss_without for layer in layers]),
    )


def _best(gains: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` weights that gain anything, best first."""
    count = min(count, len(gains))
    least = np.partition(gains, -count)[-count] if count else np.inf
    best = np.flatnonzero((gains >= least) & (gains > 0))
    return best[best_first(gains[best])][:count]
