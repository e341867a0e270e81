import numpy as np
import pytest
from numpy.testing import assert_allclose

from analog_gsa import InputError
from analog_gsa.networks import metrics, scenes
from analog_gsa.networks.backend import keras, tf
from analog_gsa.networks.data import Images
from analog_gsa.networks.gradients import fisher_diagonal, metric_gradients
from analog_gsa.networks.models import load_model
from analog_gsa.networks.network import Network

COVERED = ["residual", "reused", "nested", "strided"]
OTHERS = ["grouped", "sequence", "dilated", "shared"]


@pytest.mark.parametrize("name", COVERED + OTHERS)
def test_the_flattened_graph_equals_keras(name, build):
    model, x = build(name)
    network = Network(model, name)
    ours = keras.activations.get(network.head)(network.with_tensorflow(network.weights, x))
    theirs = np.hstack([np.reshape(part, (19, -1)) for part in keras.tree.flatten(model(x))])
    assert_allclose(ours, theirs, atol=1e-4)
    assert (network.plan is not None) == (name in COVERED)


@pytest.mark.parametrize("digital", [(), ("1",)])
@pytest.mark.parametrize("name", COVERED)
def test_our_kernels_equal_tensorflow(name, digital, build, rng):
    model, x = build(name)
    network = Network(model, name, digital)
    weights = (network.weights + rng.normal(0, 0.05, (3, len(network.weights)))).astype("f4")
    expected = np.array([network.with_tensorflow(row, x) for row in weights])
    assert_allclose(network.plan(weights, x), expected, atol=2e-5 * abs(expected).max())


@pytest.mark.parametrize(
    ("name", "folded", "digital"),
    [("grouped", 2, 0), ("nested", 2, 0), ("sequence", 0, 2), ("shared", 0, 2)],
)
def test_normalization_is_folded_only_where_exact(name, folded, digital, build):
    rows = Network(build(name)[0], name).describe()
    assert sum("folded in" in row["note"] for row in rows) == folded
    assert sum(not row["analog"] for row in rows) == digital


def test_a_model_with_random_outputs_is_refused():
    image = keras.Input((30,))
    model = keras.Model(
        image, keras.layers.Dropout(0.5)(keras.layers.Dense(30)(image), training=True)
    )
    with pytest.raises(InputError, match="training=True"):
        Network(model, "m.keras").require_faithful(np.ones((4, 30), "f4"))


@pytest.mark.parametrize("name", ["residual", "grouped", "sequence"])
def test_gradients_match_finite_differences(name, build, rng):
    model, x = build(name)
    network, images = Network(model, name), Images(x, rng.integers(3, size=19))
    network.chunk = 7
    metric = metrics.CrossEntropy("metrics.0", network.head)
    _, (slope,) = metric_gradients(network, [metric], 0.5)(network.weights, images)
    step = 1e-3 * slope / np.linalg.norm(slope)
    up, down = (network.with_tensorflow(network.weights + s, x) for s in (step, -step))
    change = (metric.values(up, images.labels) - metric.values(down, images.labels)).mean()
    assert change / 2 == pytest.approx(slope @ step, rel=0.02)


def test_fisher_diagonal_is_the_hessian_of_a_linear_classifier(rng):
    model = keras.Sequential([keras.Input((5,)), keras.layers.Dense(3, activation="softmax")])
    network, x = Network(model, "m"), rng.normal(size=(40, 5)).astype("f4")
    found = fisher_diagonal(network, network.weights, x, metrics.TopK("m", "softmax", 1), rng)
    p = np.asarray(model(x))
    assert_allclose(found, ((x**2).T @ (p * (1 - p)) / 40).ravel(), rtol=4 * (2 / 500) ** 0.5)


@pytest.mark.parametrize("one_hot", [False, True])
@pytest.mark.parametrize("probabilities", [False, True])
def test_class_metrics_match_keras(one_hot, probabilities, rng):
    logits, truth = rng.normal(size=(50, 6)).astype("f4"), rng.integers(6, size=50)
    labels = np.eye(6)[truth] if one_hot else truth
    raw = np.asarray(keras.ops.softmax(logits)) if probabilities else logits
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
        sharp = metric.tensor(tf.constant(raw), tf.constant(labels), 1e-6)
        assert_allclose(sharp, np.float32(values), atol=1e-5)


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
        assert_allclose(metric.tensor(tf.constant(raw), tf.constant(given), 1), expected, rtol=1e-5)


def test_the_satellite_network_is_as_its_card_says():
    network = Network(load_model("satellite", None)[0], "satellite")
    assert [layer.kernel.size for layer in network.analog] == [72, 1152, 9216, 256]
    images, truth = scenes.generate(4000, 77)
    outputs, event = network.with_tensorflow(network.weights, images), truth[:, 0] > 0
    assert abs((outputs[event, 0] > 0).mean() - 0.927) < 4 * (0.927 * 0.073 / 2000) ** 0.5
    squares = (outputs - truth)[event, 1] ** 2
    assert abs(squares.mean() - 0.060**2) < 4 * squares.std() / 2000**0.5


def test_scenes_depend_on_the_seed_and_not_the_count():
    few, many = scenes.generate(5, 3)[0], scenes.generate(1500, 3)[0]
    assert (few == many[:5]).all()
    assert (few != scenes.generate(5, 4)[0]).any()
