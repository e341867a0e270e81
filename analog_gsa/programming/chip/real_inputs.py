"""Each layer's real inputs as a chip is given them, and the converters' ranges that they need."""

import itertools

import numpy as np

from ...data.examples import Examples
from ...hardware.converters import Converters, Currents
from ...hardware.layout import ChipSection
from ...networks.layer_inputs import largest_over_inputs, sample_inputs
from ...results.plan import RealInputs
from ...subject.circuit_inference import CircuitInference
from ...subject.streams import Stream
from ...subject.subject import Subject
from .conversions import Conversions

PRODUCTS = 256
"""Per layer, in the usual calibration. They come from at most as many examples."""
_DRAWN_IN_STREAM_1 = 1024
"""Vectors per layer, of which `PRODUCTS` are kept. Stored verifications rest on this draw."""
_CURRENTS_AT_ONCE = 2**21


def real_inputs(subject: Subject, examples: Examples) -> list[RealInputs]:
    """The ranges are those of a layer's circuits, or else they cover all of `examples`."""
    rng = np.random.default_rng(Stream.PLAN.seeds(subject.experiment.seed, [3])[0])
    network, weights, inference = subject.network, subject.mapped_weights(), subject.inference
    drawn = _DRAWN_IN_STREAM_1 if subject.random_stream == 1 else PRODUCTS
    sampled = sample_inputs(network, weights, examples[:PRODUCTS], drawn, rng)

    def extremes_in(k: int, vectors: np.ndarray) -> np.ndarray:
        sections = [section for section in subject.layout.sections if section.whole.index == k]
        return np.max([_extremes(vectors, section, weights) for section in sections], axis=0)

    extremes = largest_over_inputs(network, weights, examples, extremes_in)
    circuits = inference.converters if isinstance(inference, CircuitInference) else None
    return [
        _for_chip(
            sampled[k].vectors[:PRODUCTS],
            extremes[k],
            Conversions.of(mapped),
            circuits[k] if circuits else None,
        )
        for k, mapped in enumerate(subject.layout.mapped)
    ]


def _extremes(vectors: np.ndarray, section: ChipSection, weights: np.ndarray) -> np.ndarray:
    """The largest input, product, current, and current of an input's positive or negative part.

    `weights` are those of the whole network, as its cells hold them.
    """
    mapped, layer = section.mapped, Conversions.of(section.mapped)
    gain = mapped.row_gain.astype(np.float32)
    if layer.mixes.tolist() == [[1, -1]]:  # a pair's current is the product, which is quicker
        table = mapped.layer.spread_out(section.of(weights).ravel())
        cells = [table / mapped.column_gain.astype(np.float32)]
    else:
        cells = [gain[:, None] * table for table in layer.cells(mapped.targets().conductances)]
    # A product is the currents' weighted sum, plus this much of the inputs' sum.
    zero = mapped.any_cell().effective_of(0 * layer.empty)
    extremes, step = np.zeros(4), max(1, _CURRENTS_AT_ONCE // max(mapped.layer.shape))
    for start, rows in itertools.product(range(0, len(vectors), step), mapped.tiles):
        inputs = vectors[start : start + step, rows]
        if (gain == 1).all():  # which is several times faster than by row
            least, most = inputs.min(), inputs.max()
        else:
            least, most = (inputs.min(0) * gain[rows]).min(), (inputs.max(0) * gain[rows]).max()
        products = zero * (inputs @ gain[rows])[:, None] if zero.any() else zero
        for slope, matrix in zip(layer.slopes.tolist(), cells, strict=True):
            currents = inputs @ matrix[rows]
            in_parts = largest = _size(currents)
            if least < 0:
                negative = np.minimum(inputs, 0) @ matrix[rows]
                in_parts = max(_size(negative), _size(currents - negative))
            products = products + slope * currents
            extremes[2:] = np.maximum(extremes[2:], [largest, in_parts])
        extremes[:2] = np.maximum(extremes[:2], [max(most, -least), _size(products)])
    return extremes


def _size(values: np.ndarray) -> float:
    return float(max(values.max(), -values.min()))


def _for_chip(
    vectors: np.ndarray, extremes: np.ndarray, layer: Conversions, circuits: Converters | None
) -> RealInputs:
    peak = circuits.full_scale if circuits else float(extremes[0]) or 1.0
    vectors = (vectors * (layer.mapped.row_gain / peak)).astype(np.float32).clip(-1, 1)
    product, current, unsigned = (float(size / peak) or 1.0 for size in extremes[1:])
    if circuits:
        return RealInputs(vectors, peak, circuits.adc_range or product, circuits)
    currents = Currents(layer.mixes, float(np.linalg.norm(layer.slopes)), current, unsigned)
    return RealInputs(vectors, peak, max(currents.rounding_gain * current, product), currents)
