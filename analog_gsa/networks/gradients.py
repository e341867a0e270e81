"""Derivatives of metrics and losses with respect to the analog weights, for any framework."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .data import Examples
from .evaluation import Evaluation
from .metric import Labels, Metric
from .network import Directions, Network
from .outputs import Outputs

_FISHER_PASSES, _FISHER_IMAGES = 500, 8


@dataclass(frozen=True, eq=False)
class MetricGradients:
    evaluation: Evaluation
    by_weight: np.ndarray
    """Of the mean of each of `evaluation.values`: float32 (metrics, weights)."""
    by_offset: np.ndarray | None
    """float32 (metrics, columns), if offsets were given."""


def metric_gradients(
    network: Network,
    metrics: Sequence[Metric],
    temperature: float,
    weights: np.ndarray,
    images: Examples,
    offsets: np.ndarray | None = None,
) -> MetricGradients:
    """The metrics on these images, and a gradient for each."""
    counts = [len(images) if metric.per_image else 1 for metric in metrics]

    def slopes(labels: Sequence[Labels], outputs: Outputs) -> np.ndarray:
        each = zip(metrics, labels, counts, strict=True)
        return np.array([m.slopes(outputs, own, temperature) / n for m, own, n in each], np.float32)

    separable = all(metric.per_image for metric in metrics)
    rows = images.piece_rows(network.chunk) if separable else [np.arange(len(images))]
    parts: list[Evaluation] = []
    for piece in (images[own].trimmed() for own in rows):
        labels = [metric.labels_of(piece) for metric in metrics]
        found = network.gradients(weights, piece, partial(slopes, labels), offsets)
        if not parts:
            by_weight, by_offset = found.by_weight, found.by_offset
        else:
            by_weight = by_weight + found.by_weight
            by_offset = None if by_offset is None else by_offset + found.by_offset
        readings = [m.read(found.outputs, own) for m, own in zip(metrics, labels, strict=True)]
        parts.append(Evaluation(metrics, piece, readings))
    evaluation = Evaluation.joined(parts, rows, images)
    pairs = zip(metrics, evaluation.readings, strict=True)
    outer = np.array([[metric.outer_slope(own, images)] for metric, own in pairs], np.float32)
    if (outer != 1).any():
        by_weight, by_offset = by_weight * outer, None if by_offset is None else by_offset * outer
    return MetricGradients(evaluation, by_weight, by_offset)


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
