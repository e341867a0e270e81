"""Each layer's real inputs as a chip is given them, and the converters' ranges that they need."""

import numpy as np

from ...data.examples import Examples
from ...hardware.mapped_layer import MappedLayer
from ...hardware.periphery import Conversions, Periphery
from ...mapping.ranges import Currents, LayerExtremes, RangeMeter
from ...networks.layer_inputs import sample_inputs, watch_inputs
from ...results.plan import RealInputs
from ...subject.circuit_inference import CircuitInference
from ...subject.streams import Stream
from ...subject.subject import Subject

PRODUCTS = 256
"""Per layer, in the usual calibration. They come from at most as many examples."""
_DRAWN_IN_STREAM_1 = 1024
"""Vectors per layer, of which `PRODUCTS` are kept. Stored verifications rest on this draw."""


def real_inputs(subject: Subject, examples: Examples) -> list[RealInputs]:
    """The ranges are those of a layer's circuits, or else they cover all of `examples`."""
    rng = np.random.default_rng(Stream.PLAN.seeds(subject.experiment.seed, [3])[0])
    network, weights, inference = subject.network, subject.mapped_weights(), subject.inference
    drawn = _DRAWN_IN_STREAM_1 if subject.random_stream == 1 else PRODUCTS
    meter = RangeMeter(subject.layout, weights)
    sampled = sample_inputs(network, weights, examples[:PRODUCTS], drawn, rng, meter.watch)
    if len(examples) > PRODUCTS:
        watch_inputs(network, weights, examples[PRODUCTS:], meter.watch)
    circuits = inference.peripheries if isinstance(inference, CircuitInference) else None
    return [
        _for_chip(sampled[k].vectors[:PRODUCTS], largest, mapped, circuits[k] if circuits else None)
        for k, (mapped, largest) in enumerate(
            zip(subject.layout.mapped, meter.extremes, strict=True)
        )
    ]


def _for_chip(
    vectors: np.ndarray, largest: LayerExtremes, mapped: MappedLayer, circuits: Periphery | None
) -> RealInputs:
    peak = circuits.full_scale if circuits else largest.input or 1.0
    vectors = (vectors * (mapped.row_gain / peak)).astype(np.float32).clip(-1, 1)
    product, current, of_a_part = (
        size / peak or 1.0 for size in (largest.product, largest.current, largest.current_of_a_part)
    )
    if circuits:
        return RealInputs(vectors, peak, circuits.adc_range or product, circuits)
    conversions = Conversions.of(mapped)
    rounding_gain = float(np.linalg.norm(conversions.slopes))
    currents = Currents(conversions.mixes, rounding_gain, current, of_a_part)
    return RealInputs(vectors, peak, max(rounding_gain * current, product), currents)
