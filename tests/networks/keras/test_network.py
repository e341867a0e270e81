from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from analog_gsa import InputError
from analog_gsa.data import scenes
from analog_gsa.data.examples import Examples
from analog_gsa.networks.curvature.curvature import Curvature
from analog_gsa.networks.keras.backend import keras, tf
from analog_gsa.networks.keras.compiled import Copies
from analog_gsa.networks.keras.models import load_model
from analog_gsa.networks.metrics import standard as metrics
from analog_gsa.networks.metrics.gradients import metric_gradients

COVERED = ["residual", "reused", "nested", "strided"]
OTHERS = ["grouped", "sequence", "dilated", "shared"]


@pytest.mark.parametrize("name", COVERED + OTHERS)
def test_the_flattened_graph_equals_keras(name, build, studied):
    model, x = build(name)
    theirs = np.hstack([np.reshape(part, (19, -1)) for part in keras.tree.flatten(model(x))])
    assert_allclose(studied(model, x, kernels=False).predict(), theirs, atol=1e-4)
    assert (studied(model, x).network.engine == "kernels") == (name in COVERED)


@pytest.mark.parametrize("digital", [(), ("1",)])
@pytest.mark.parametrize("name", COVERED)
def test_our_kernels_equal_tensorflow(name, digital, build, studied, rng):
    model, x = build(name)
    ours, theirs = (studied(model, x, digital=digital, kernels=on) for on in (True, False))
    assert (ours.network.engine, theirs.network.engine) == ("kernels", "tensorflow")
    weights = (ours.weights + rng.normal(0, 0.05, (3, len(ours.weights)))).astype("f4")
    found, expected = (
        np.array([row.joined for row in one.network.outputs(weights, one.images)])
        for one in (ours, theirs)
    )
    assert_allclose(found, expected, atol=2e-5 * abs(expected).max())


@pytest.mark.parametrize(
    ("name", "folded", "digital"),
    [("grouped", 2, 0), ("nested", 2, 0), ("sequence", 0, 2), ("shared", 0, 2)],
)
def test_normalization_is_folded_only_where_exact(name, folded, digital, build, studied):
    notes = studied(*build(name)).network.notes
    assert sum("folded in" in row.note for row in notes) == folded
    assert sum(not row.analog for row in notes) == digital


def test_folding_can_be_switched_off(build, studied):
    model, x = build("grouped")
    plain = studied(model, x, fold_batch_norm=False)
    assert_array_equal(plain.network.layers[0].weights.ravel(), np.ravel(model.layers[0].kernel))
    assert_allclose(plain.predict(), model(x), atol=1e-5)
    digital = [(row.weights, row.in_matrices) for row in plain.network.notes if not row.analog]
    assert digital == [(18, 0), (36, 0)]


def test_a_model_with_random_outputs_is_refused(studied):
    class AlwaysDrops(keras.layers.Dropout):
        def call(self, x):
            return super().call(x, training=True)

    model = keras.Sequential([keras.Input((30,)), keras.layers.Dense(30), AlwaysDrops(0.5)])
    with pytest.raises(InputError, match=r"each time.*training=True"):
        studied(model, np.ones((4, 30), "f4"))


@pytest.mark.parametrize("name", ["residual", "grouped", "sequence"])
def test_gradients_match_finite_differences(name, build, studied, rng):
    model, x = build(name)
    one = studied(model, Examples(x, rng.integers(3, size=19)), kernels=False)
    one.network.chunk = 7
    metric, labels = metrics.CrossEntropy("metrics.0", one.network.head), one.images.labels
    (slope,) = metric_gradients(one.network, [metric], 0.5, one.weights, one.images).by_weight
    step = 1e-3 * slope / np.linalg.norm(slope)
    up, down = one.network.outputs(np.add(one.weights, [step, -step]), one.images)
    change = (metric.values(up, labels) - metric.values(down, labels)).mean()
    assert change / 2 == pytest.approx(slope @ step, rel=0.02)


def test_fisher_diagonal_is_the_hessian_of_a_linear_classifier(studied, rng):
    model = keras.Sequential([keras.Input((5,)), keras.layers.Dense(3, activation="softmax")])
    x = rng.normal(size=(40, 5)).astype("f4")
    one, metric = studied(model, x), metrics.TopK("m", "softmax", 1)
    ((_, found),) = Curvature(one.network, metric, one.images[np.arange(4000) % 40]).diagonals()
    p = np.asarray(model(x))
    assert_allclose(found, (x**2).T @ (p * (1 - p)) / 40, rtol=4 * (2 / 500) ** 0.5)


def test_threads_get_one_threads_numbers(build, studied, rng):
    """The model adds a residual to a convolution, which oneDNN fuses and cannot share."""
    one = studied(*build("residual"), kernels=False)
    network = one.network
    rows = (one.weights + rng.normal(0, 0.05, (120, len(one.weights)))).astype("f4")

    def probes(named):
        outputs = named.joined
        slopes = network.metric_slopes(lambda y, _: keras.ops.softmax(y)[:, 0], outputs, None)
        return np.array([slopes, outputs])

    def realize(weights):
        found = network.gradients(weights, one.images, probes)
        outputs, slopes = found.outputs.joined, found.by_weight
        return np.concatenate([one.raw(weights).ravel(), outputs.ravel(), slopes.ravel()])

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(realize, rows))
    assert_array_equal(together, list(map(realize, rows)))


def test_a_compiled_pass_is_lent_to_one_caller_at_a_time():
    copies, arrays = Copies(lambda specs: object()), [np.zeros(3)]
    with copies.borrow(arrays) as first, copies.borrow(arrays) as second:
        assert first is not second
    with copies.borrow(arrays) as again:
        assert again in (first, second)


def test_a_network_without_gradients_says_so(studied):
    layers = [keras.layers.Dense(2), keras.layers.Lambda(tf.stop_gradient)]
    one = studied(keras.Sequential([keras.Input((3,)), *layers]), np.ones((2, 3)))
    with pytest.raises(InputError, match=r"no gradient.*method: binned"):
        one.network.gradients(one.weights, one.images, lambda outputs: outputs.joined[None])


def test_signal_ranges_are_of_the_bare_product(studied, rng):
    dense = keras.layers.Dense(3, activation="relu", bias_initializer="ones")
    x = rng.normal(size=(9, 4)).astype("f4")
    one = studied(keras.Sequential([keras.Input((4,)), dense]), x)
    (found,) = one.network.signal_ranges(one.images)
    expected = x.min(), abs(x).max(), abs(x @ np.array(dense.kernel)).max()
    assert_allclose((found.least_input, found.peak_input, found.peak_output), expected, rtol=1e-6)


def test_the_satellite_network_is_as_its_card_says(studied):
    images, truth = scenes.generate(4000, 77)
    one = studied(load_model("satellite", None)[0], images, kernels=False)
    assert [layer.size for layer in one.network.layers] == [72, 1152, 9216, 256]
    outputs, event = one.raw(), truth[:, 0] > 0
    assert abs((outputs[event, 0] > 0).mean() - 0.927) < 4 * (0.927 * 0.073 / 2000) ** 0.5
    squares = (outputs - truth)[event, 1] ** 2
    assert abs(squares.mean() - 0.060**2) < 4 * squares.std() / 2000**0.5


def test_scenes_depend_on_the_seed_and_not_the_count():
    few, many = scenes.generate(5, 3)[0], scenes.generate(1500, 3)[0]
    assert (few == many[:5]).all()
    assert (few != scenes.generate(5, 4)[0]).any()
