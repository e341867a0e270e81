"""Each layer's real inputs as a chip is given them, and the converters' ranges that they need."""

import numpy as np

from ...networks.data import Examples
from ...networks.layer_inputs import LayerInputs, sample_inputs
from ...results.plan import RealInputs
from ...subject.streams import Stream
from ...subject.subject import Subject
from .wiring import Mapped, Wiring

PRODUCTS = 256
"""Per layer, in the usual calibration. They come from at most as many examples."""
_FOR_THE_RANGE = 1024
"""Vectors per layer, of whose products the largest sets the ADC's range."""


def real_inputs(subject: Subject, wiring: Wiring, examples: Examples) -> list[RealInputs]:
    rng = np.random.default_rng(Stream.PLAN.seeds(subject.experiment.seed, [3])[0])
    weights, examples = subject.targets.weights, examples[:PRODUCTS]
    sampled = sample_inputs(subject.network, weights, examples, _FOR_THE_RANGE, rng)
    return [
        _for_chip(own, mapped, wiring) for own, mapped in zip(sampled, wiring.mapped, strict=True)
    ]


def _for_chip(inputs: LayerInputs, mapped: Mapped, wiring: Wiring) -> RealInputs:
    peak = float((inputs.peaks * mapped.row_gain).max()) or 1.0
    vectors = (inputs.vectors * (mapped.row_gain / peak)).astype(np.float32).clip(-1, 1)
    matrix = mapped.layer.spread_out(wiring.targets.effective[mapped.span])
    largest = max(np.abs(vectors[:, rows] @ matrix[rows]).max(initial=0) for rows in mapped.tiles)
    return RealInputs(vectors[:PRODUCTS].copy(), peak, float(largest) or 1.0)
