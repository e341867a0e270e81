import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax

from analog_gsa.networks import metrics
from analog_gsa.networks.data import Examples
from analog_gsa.networks.gradients import fisher_diagonal, metric_gradients
from analog_gsa.networks.keras.backend import keras
from analog_gsa.networks.keras.network import KerasNetwork
from analog_gsa.networks.network import NetworkOptions


def numeric_slopes(values, raw):
    """Each image's value depends on its own row alone, so a whole column can move at once."""
    steps = 1e-6 * np.eye(raw.shape[1])
    return np.transpose([(values(raw + step) - values(raw - step)) / 2e-6 for step in steps])


def weights_of(network):
    return np.concatenate([layer.weights.ravel() for layer in network.layers])


@pytest.mark.parametrize("one_hot", [False, True])
@pytest.mark.parametrize("probabilities", [False, True])
def test_class_metrics_match_keras(one_hot, probabilities, rng):
    logits, truth = rng.normal(size=(50, 6)).astype("f4"), rng.integers(6, size=50)
    labels = np.eye(6)[truth] if one_hot else truth
    raw = softmax(logits, axis=1) if probabilities else logits
    expected = {
        metrics.TopK("m", None, 1): logits.argmax(axis=1) == truth,
        metrics.TopK("m", None, 3): keras.metrics.sparse_top_k_categorical_accuracy(
            truth, logits, 3
        ),
        metrics.CrossEntropy("m", None): keras.losses.sparse_categorical_crossentropy(
            truth, logits, True
        ),
    }
    for metric, values in expected.items():
        metric.check(raw, labels)
        assert_allclose(metric.values(raw, labels) * 1.0, np.float32(values), atol=1e-5)


@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("probabilities", [False, True])
def test_top_k_has_the_slopes_of_its_smooth_stand_in(k, probabilities, rng):
    logits, truth = rng.normal(size=(50, 6)), rng.integers(6, size=50)
    raw = softmax(logits, axis=1) if probabilities else logits

    def smooth(raw, temperature=0.5):
        logits = np.log(raw) if probabilities else raw
        others = np.sort(np.where(np.eye(6)[truth], -np.inf, logits), axis=1)
        return expit((logits[np.arange(50), truth] - others[:, -k]) / temperature)

    metric = metrics.TopK("m", None, k)
    metric.check(raw, truth)
    assert_allclose(smooth(raw, 1e-6), metric.values(raw, truth), atol=1e-5)
    assert_allclose(metric.slopes(raw, truth, 0.5), numeric_slopes(smooth, raw), atol=1e-5)


@pytest.mark.parametrize(
    ("head", "width"), [(None, 4), ("softmax", 4), ("sigmoid", 4), ("sigmoid", 1)]
)
def test_slopes_are_derivatives(head, width, rng):
    raw, wanted = rng.normal(size=(2, 9, width))
    cases = [
        (metrics.CrossEntropy("m", head), rng.integers(2, size=9)),
        (metrics.MeanOutput("m", head, 0), None),
        (metrics.MeanOutput("m", head, None), None),
        (metrics.SquaredError("m", head, None), wanted),
        (metrics.SquaredError("m", head, 0), wanted),
    ]
    for metric, labels in cases:
        metric.check(raw, labels)
        numeric = numeric_slopes(lambda raw, m=metric, y=labels: m.values(raw, y), raw)
        assert_allclose(metric.slopes(raw, labels, 1), numeric, atol=1e-7)


def test_a_single_output_is_a_binary_classifier():
    metric, raw = metrics.TopK("m", "sigmoid", 1), np.array([[2.0], [-1], [3]])
    metric.check(raw, np.array([1, 0, 0]))
    assert metric.values(raw, np.array([1, 0, 0])).tolist() == [True, True, False]


def test_regression_metrics(rng):
    raw, labels = rng.normal(size=(2, 9, 3)).astype("f4")
    cases = [
        (metrics.MeanOutput("m", "sigmoid", 1), labels, 1 / (1 + np.exp(-raw[:, 1]))),
        (metrics.SquaredError("m", None, None), labels, ((raw - labels) ** 2).mean(axis=1)),
        (metrics.SquaredError("m", None, 2), labels, (raw - labels)[:, 2] ** 2),
        (metrics.SquaredError("m", None, 2), labels[:, 2], (raw - labels)[:, 2] ** 2),
    ]
    for metric, given, expected in cases:
        metric.check(raw, given)
        assert_allclose(metric.values(raw, given), expected, rtol=1e-5)


@pytest.mark.parametrize("name", ["residual", "grouped", "sequence"])
def test_gradients_match_finite_differences(name, build, rng, monkeypatch):
    model, x = build(name)
    images = Examples(x, rng.integers(3, size=19))
    network = KerasNetwork(model, name, images, NetworkOptions(kernels=False))
    monkeypatch.setattr(network, "chunk", 7)
    metric, weights = metrics.CrossEntropy("metrics.0", network.head), weights_of(network)
    _, (slope,) = metric_gradients(network, [metric], 0.5, weights, images)
    step = 1e-3 * slope / np.linalg.norm(slope)
    up, down = network.outputs(np.array([weights + step, weights - step]), images)
    change = (metric.values(up, images.labels) - metric.values(down, images.labels)).mean()
    assert change / 2 == pytest.approx(slope @ step, rel=0.02)


def test_fisher_diagonal_is_the_hessian_of_a_linear_classifier(rng):
    model = keras.Sequential([keras.Input((5,)), keras.layers.Dense(3, activation="softmax")])
    x = rng.normal(size=(40, 5)).astype("f4")
    network, metric = KerasNetwork(model, "m", Examples(x)), metrics.TopK("m", "softmax", 1)
    found = fisher_diagonal(network, weights_of(network), Examples(x), metric, rng)
    p = np.asarray(model(x))
    assert_allclose(found, ((x**2).T @ (p * (1 - p)) / 40).ravel(), rtol=4 * (2 / 500) ** 0.5)
