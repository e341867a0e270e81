"""Derivatives of metrics and losses with respect to the analog weights, for any framework."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .data import Images
from .metrics import Labels, Metric
from .network import Network

_FISHER_PASSES, _FISHER_IMAGES = 500, 8


def metric_gradients(
    network: Network,
    metrics: Sequence[Metric],
    temperature: float,
    weights: np.ndarray,
    images: Images,
) -> tuple[np.ndarray, np.ndarray]:
    """The outputs (n, k), and each metric's gradient on these images: (metrics, weights)."""
    counts = [len(images) if metric.per_image else 1 for metric in metrics]

    def slopes(labels: Labels, raw: np.ndarray) -> np.ndarray:
        pairs = zip(metrics, counts, strict=True)
        return np.array([m.slopes(raw, labels, temperature) / n for m, n in pairs], np.float32)

    separable = all(metric.per_image for metric in metrics)
    first, *others = images.pieces(network.chunk) if separable else [images]
    raw, total = network.gradients(weights, first, partial(slopes, first.labels))
    raws = [raw]
    for piece in others:
        raw, gradient = network.gradients(weights, piece, partial(slopes, piece.labels))
        raws.append(raw)
        total = total + gradient
    return np.concatenate(raws), total


def loss_gradients(
    network: Network, metric: Metric, weights: np.ndarray, images: Images, signs: np.ndarray
) -> np.ndarray:
    """Gradients (probes, weights) whose mean outer product is the loss's Fisher matrix.

    The loss is that of `Metric.probe`, summed over `images`. `signs` is (probes, n, width).
    """

    def probes(raw: np.ndarray) -> np.ndarray:
        return np.array([metric.probe(raw, one) for one in signs], np.float32)

    return network.gradients(weights, images, probes)[1]


def probe_width(network: Network, metric: Metric, weights: np.ndarray, images: Images) -> int:
    """The last axis of the signs that `loss_gradients` takes."""
    return metric.probe_width(network.outputs(weights[None], images[:1])[0])


def fisher_diagonal(
    network: Network, weights: np.ndarray, images: Images, metric: Metric, rng: np.random.Generator
) -> np.ndarray:
    """The loss's second derivative per weight, in the Gauss-Newton (Fisher) approximation.

    Each pass sends back random signs, so the mean squared gradient is unbiased. 500 passes leave
    about 6% of noise.
    """
    shape = (_FISHER_IMAGES, probe_width(network, metric, weights, images))
    total = np.zeros(len(weights))
    for rows in np.resize(rng.permutation(len(images)), (_FISHER_PASSES, _FISHER_IMAGES)):
        signs = network.random_signs(shape, rng.integers(2**31, size=2))
        (gradient,) = loss_gradients(network, metric, weights, images[rows], signs[None])
        total += gradient**2
    return total / (_FISHER_PASSES * _FISHER_IMAGES)
