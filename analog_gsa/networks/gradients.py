"""Derivatives with respect to the analog weights."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError
from .backend import tf
from .data import Images
from .metrics import ClassMetric, Metric
from .network import Network


def _backward(tape: Any, value: Any, weights: Any, where: str) -> Any:
    try:
        gradient = tape.gradient(value, weights)
    except LookupError:
        gradient = None
    if gradient is None:
        raise InputError(
            f"{where} has no gradient with respect to the weights. Use 'method: binned'."
        )
    return gradient


def metric_gradients(
    network: Network, metrics: list[Metric], temperature: float
) -> Callable[[np.ndarray, Images], tuple[np.ndarray, np.ndarray]]:
    """A function of (weights, images) that returns the outputs and (metrics, weights) slopes."""

    @tf.function(autograph=False)
    def sums(weights: Any, x: Any, labels: Any) -> tuple[Any, Any]:
        with tf.GradientTape(persistent=True) as tape:
            tape.watch(weights)
            raw = network.apply(weights, x)
            totals = [tf.reduce_sum(m.tensor(raw, labels, temperature)) for m in metrics]
        pairs = zip(totals, metrics, strict=True)
        return raw, tf.stack([_backward(tape, total, weights, m.where) for total, m in pairs])

    def evaluate(weights: np.ndarray, images: Images) -> tuple[np.ndarray, np.ndarray]:
        pieces = -(-len(images) // network.chunk) if all(m.per_image for m in metrics) else 1
        parts = [images[rows] for rows in np.array_split(np.arange(len(images)), pieces)]
        raws, slopes = zip(*(sums(weights, part.x, part.labels) for part in parts), strict=True)
        counts = [len(images) if metric.per_image else 1 for metric in metrics]
        return np.concatenate(raws), np.sum(slopes, axis=0) / np.array(counts, "f4")[:, None]

    return evaluate


def fisher_diagonal(
    network: Network, weights: np.ndarray, x: np.ndarray, metric: Metric, rng: np.random.Generator
) -> np.ndarray:
    """The loss's second derivative per weight, in the Gauss-Newton (Fisher) approximation.

    The loss is cross-entropy for a classification metric, else the squared change in the outputs
    that the metric reads. Each pass sends back random signs, shaped to have the loss's Hessian as
    their covariance, so the mean squared gradient is unbiased. 500 passes leave about 6% of noise.
    """
    passes, batch = 500, 8

    @tf.function(autograph=False)
    def squared(tensor: Any, images: Any, seed: Any) -> Any:
        with tf.GradientTape() as tape:
            tape.watch(tensor)
            raw = network.apply(tensor, images)
            if isinstance(metric, ClassMetric):
                outputs = metric.logit_tensor(raw)
            else:
                outputs = metric.output_tensor(raw)[:, metric.columns]
            probe = tf.sign(tf.random.stateless_normal(tf.shape(outputs), seed))
            if isinstance(metric, ClassMetric):
                p = tf.nn.softmax(outputs)
                probe *= tf.sqrt(p)
                probe -= p * tf.reduce_sum(probe, axis=1, keepdims=True)
            value = tf.reduce_sum(tf.stop_gradient(probe) * outputs)
        return _backward(tape, value, tensor, "The loss") ** 2

    total = np.zeros(len(weights))
    for rows in np.resize(rng.permutation(len(x)), (passes, batch)):
        total += squared(weights, x[rows], rng.integers(2**31, size=2)).numpy()
    return total / (passes * batch)
