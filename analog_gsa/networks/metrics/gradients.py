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
    """The gradient of the mean of each of `evaluation.values`, as float32 (metrics, weights)."""
    by_offset: np.ndarray | None
    """The same for the offsets, as float32 (metrics, columns), if offsets were given."""


def metric_gradients(
    network: Network,
    metrics: Sequence[Metric],
    temperature: float,
    weights: np.ndarray,
    examples: Examples,
    offsets: np.ndarray | None = None,
) -> MetricGradients:
    """Evaluate the metrics on these examples, and differentiate each."""
    counts = [len(examples) if metric.per_example else 1 for metric in metrics]

    def slopes(labels: Sequence[Labels], outputs: Outputs) -> np.ndarray:
        each = zip(metrics, labels, counts, strict=True)
        means = [metric.slopes(outputs, truth, temperature) / n for metric, truth, n in each]
        return np.array(means, np.float32)

    separable = all(metric.per_example for metric in metrics)
    rows = examples.piece_rows(network.chunk) if separable else [np.arange(len(examples))]
    parts: list[Evaluation] = []
    for piece in (examples[chosen].trimmed() for chosen in rows):
        labels = [metric.labels_of(piece) for metric in metrics]
        found = network.gradients(weights, piece, partial(slopes, labels), offsets)
        if not parts:
            by_weight, by_offset = found.by_weight, found.by_offset
        else:
            by_weight = by_weight + found.by_weight
            by_offset = None if by_offset is None else by_offset + found.by_offset
        readings = [m.read(found.outputs, truth) for m, truth in zip(metrics, labels, strict=True)]
        parts.append(Evaluation(metrics, piece, readings))
    evaluation = Evaluation.joined(parts, rows, examples)
    pairs = zip(metrics, evaluation.readings, strict=True)
    outer = np.array([[m.outer_slope(reading, examples)] for m, reading in pairs], np.float32)
    if (outer != 1).any():
        by_weight, by_offset = by_weight * outer, None if by_offset is None else by_offset * outer
    return MetricGradients(evaluation, by_weight, by_offset)
