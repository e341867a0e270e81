"""Derivatives of metrics and losses with respect to the analog weights, for any framework."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...data.examples import Examples
from ..network import Network
from ..outputs import Outputs
from .evaluation import Evaluation
from .metric import Labels, Metric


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
