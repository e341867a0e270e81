"""Each layer's real inputs as a chip is given them, and the converters' ranges that they need."""

import numpy as np

from ...hardware.converters import Converters
from ...networks.data import Examples
from ...networks.layer_inputs import LayerInputs, sample_inputs
from ...results.plan import RealInputs
from ...subject.circuit_inference import CircuitInference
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
    inference = subject.inference
    converters = inference.converters if isinstance(inference, CircuitInference) else None
    return [
        _for_chip(sampled[k], mapped, wiring, converters[k] if converters else None)
        for k, mapped in enumerate(wiring.mapped)
    ]


def _for_chip(
    inputs: LayerInputs, mapped: Mapped, wiring: Wiring, circuits: Converters | None
) -> RealInputs:
    """The ranges are those of the layer's `circuits`, or else fitted to its inputs."""
    peak = float((inputs.peaks * mapped.row_gain).max()) or 1.0
    peak = circuits.full_scale if circuits else peak
    vectors = (inputs.vectors * (mapped.row_gain / peak)).astype(np.float32).clip(-1, 1)
    matrix = mapped.layer.spread_out(wiring.targets.effective_in(mapped.span))
    largest = max(np.abs(vectors[:, rows] @ matrix[rows]).max(initial=0) for rows in mapped.tiles)
    adc_range = (circuits and circuits.adc_range) or float(largest) or 1.0
    return RealInputs(vectors[:PRODUCTS].copy(), peak, adc_range, circuits)
