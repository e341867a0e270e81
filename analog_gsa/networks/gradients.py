"""Derivatives of metrics and losses with respect to the analog weights, for any framework."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .data import Examples
from .metric import Labels, Metric
from .network import Directions, Gradients, Network
from .outputs import Outputs

_FISHER_PASSES, _FISHER_IMAGES = 500, 8


def metric_gradients(
    network: Network,
    metrics: Sequence[Metric],
    temperature: float,
    weights: np.ndarray,
    images: Examples,
    offsets: np.ndarray | None = None,
) -> Gradients:
    """The outputs on these images, and a gradient for each metric."""
    counts = [len(images) if metric.per_image else 1 for metric in metrics]

    def slopes(labels: Labels, outputs: Outputs) -> np.ndarray:
        pairs = zip(metrics, counts, strict=True)
        return np.array([m.slopes(outputs, labels, temperature) / n for m, n in pairs], np.float32)

    separable = all(metric.per_image for metric in metrics)
    pieces = images.pieces(network.chunk) if separable else [images]
    parts = (network.gradients(weights, p, partial(slopes, p.labels), offsets) for p in pieces)
    first = next(parts)
    joined, by_weight, by_offset = [first.outputs.joined], first.by_weight, first.by_offset
    for part in parts:
        joined.append(part.outputs.joined)
        by_weight = by_weight + part.by_weight
        by_offset = None if by_offset is None else by_offset + part.by_offset
    outputs = Outputs(np.concatenate(joined), first.outputs.shapes, images.mask)
    return Gradients(outputs, by_weight, by_offset)


def loss_directions(metric: Metric, signs: np.ndarray) -> Directions:
    """What to send back so that the gradients' mean outer product is the loss's Fisher matrix.

    The loss is that of `Metric.probe`. `signs` is (directions, examples, width).
    """
    return lambda outputs: np.array([metric.probe(outputs, one) for one in signs], np.float32)


def probe_width(network: Network, metric: Metric, weights: np.ndarray, images: Examples) -> int:
    """The last axis of the signs that `loss_directions` takes."""
    return metric.probe_width(network.outputs(weights[None], images[:1])[0])


def fisher_diagonal(
    network: Network,
    weights: np.ndarray,
    images: Examples,
    metric: Metric,
    rng: np.random.Generator,
) -> np.ndarray:
    """The loss's second derivative per weight, in the Gauss-Newton (Fisher) approximation.

    Each pass sends back random signs, so the mean squared gradient is unbiased. 500 passes leave
    about 6% of noise.
    """
    shape = (_FISHER_IMAGES, probe_width(network, metric, weights, images))
    total = np.zeros(len(weights))
    for rows in np.resize(rng.permutation(len(images)), (_FISHER_PASSES, _FISHER_IMAGES)):
        signs = network.random_signs(shape, rng.integers(2**31, size=2))
        found = network.gradients(weights, images[rows], loss_directions(metric, signs[None]))
        total += found.by_weight[0] ** 2
    return total / (_FISHER_PASSES * _FISHER_IMAGES)
