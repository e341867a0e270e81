"""Designing a plan of rounds, layer by layer, and one order of the cells worth precision."""

from dataclasses import replace

import numpy as np

from ... import _memory, _threads
from ...networks.curvature import Curvature
from ...results.plan import StoredPlan
from ..chips.process import Process
from ..chips.readout import Readout
from ..procedures.rounds import precise_share
from ..rounds.aiming import Aim
from .design import DAMPINGS, Design, Materials, Request
from .gaps import loss_in_gaps
from .layer_design import LayerDesign, LayerSetup, design_layer, largest_gains

_SPARE_SHARE, _MOST_SPARE = 0.01, 2**18
"""The order of precise cells goes on to this share of the weights, or to so many cells."""


def design_by_rounds(blank: StoredPlan, given: Materials, request: Request, budget: int) -> Design:
    process, subject = given.process, given.process.subject
    gains = [(mapped.row_gain, mapped.column_gain) for mapped in process.wiring.mapped]
    network, metric, size = subject.network, subject.metrics[given.output], len(subject.targets)
    fitting, held_back = (
        dict(Curvature(network, metric, examples, seed, given.advance).shared(gains))
        for examples, seed in zip(
            (given.fitting, given.held_back), given.rng.integers(2**63, size=2), strict=True
        )
    )
    spare = min(round(_SPARE_SHARE * size), _MOST_SPARE)
    longest = max(budget, size // 10 if request.target else spare)
    designed: dict[int, LayerDesign] = {}

    def design(k: int) -> LayerDesign:
        removed = np.float32(1 - precise_share(process.settings, blank.errors.variance[k].mean()))
        samples = fitting[k], held_back[k], given.held_back_share
        layer = design_layer(
            _setup(process, blank, k), *samples, request, longest if removed else 0
        )
        fitting[k] = held_back[k] = []  # their memory is free for the next layer
        return replace(
            layer,
            candidates=process.wiring.mapped[k].span.start + layer.candidates,
            gains=removed * layer.gains,
            unseen_gains=removed * layer.unseen_gains,
        )

    # The largest layer takes most memory, and so comes when the others have freed theirs.
    by_size = sorted(range(len(gains)), key=lambda k: subject.layers[k].size)

    def work(start: int, stop: int) -> None:
        for k in by_size[start:stop]:
            designed[k] = design(k)
            _memory.release(size)

    _threads.split(work, len(gains))
    layers = [designed.pop(k) for k in range(len(gains))]
    best = largest_gains(np.concatenate([layer.gains for layer in layers]), longest)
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


def _setup(process: Process, blank: StoredPlan, k: int) -> LayerSetup:
    assert blank.inputs
    mapped, inputs, targets = process.wiring.mapped[k], blank.inputs[k], process.subject.targets
    return LayerSetup(
        mapped,
        Aim(process.errors, k, blank.defects),
        Readout.of(process.settings, inputs.converters),
        inputs,
        process.settings.adc_range or inputs.adc_range,
        targets.effective_in(mapped.span),
        *process.errors.in_layer(k, targets.conductances[:, mapped.span]),
    )
