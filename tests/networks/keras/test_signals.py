"""Signals, offsets and named outputs of Keras models."""

from collections import OrderedDict

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from analog_gsa.crossbar import column_spans, spans
from analog_gsa.data.examples import Examples
from analog_gsa.networks.keras.backend import keras, tf
from analog_gsa.networks.signals import NoSignals

L = keras.layers
pytestmark = pytest.mark.filterwarnings("ignore:.*mask")


class Around(keras.Layer):
    """Calls a dense layer in the way that `how` does."""

    def __init__(self, how):
        super().__init__()
        self.how, self.dense = how, L.Dense(2, activation="tanh", name="inner")

    def build(self, shape):
        self.dense.build(shape)

    def compute_output_shape(self, shape):
        return (*shape[:-1], 2)

    def call(self, x):
        return self.how(self.dense, x)


def swapped(x):
    return tf.transpose(x, (1, 0, 2))


def around(how):
    return keras.Sequential([keras.Input((4, 2)), Around(how), L.Dense(3)])


def check_signals(one, rng, count=4):
    """Each example's signals give its own gradients, and together those of the offsets."""
    network, images = one.network, one.images[:count]
    weights = (one.weights + rng.normal(0, 0.05, len(one.weights))).astype("f4")
    (outputs,) = network.outputs(weights[None], images)
    probes = rng.normal(size=(2, *outputs.joined.shape)).astype("f4")
    signals = network.signals(weights, images, lambda _: probes)
    assert signals.outputs.shapes == outputs.shapes
    assert_allclose(signals.outputs.joined, outputs.joined, atol=1e-4)

    # A direction for each probe and example, which is zero for the other examples.
    single = (np.eye(count)[:, :, None] * probes[:, None]).reshape(-1, *probes.shape[1:])
    zeros = np.zeros(column_spans(network.layers)[-1].stop, "f4")
    expected = network.gradients(weights, images, lambda _: single, zeros)
    places = zip(spans(network.layers), column_spans(network.layers), strict=True)
    for layer, seen, (span, columns) in zip(network.layers, signals.layers, places, strict=True):
        products = (seen.inputs.swapaxes(1, 2) @ seen.slopes).reshape(-1, *layer.shape)
        wanted = expected.by_weight[:, span]
        assert abs(wanted).max() > 0
        assert_allclose(products[:, *layer.cells()], wanted, atol=1e-4 * abs(wanted).max())
        sums = seen.slopes.sum(axis=2).reshape(len(single), -1)
        assert_allclose(sums, expected.by_offset[:, columns], atol=1e-4 * abs(seen.slopes).sum())
    return weights, signals


@pytest.mark.parametrize(
    "name", ["grouped", "sequence", "dilated", "shared", "strided", "reused", "residual"]
)
def test_signals_give_each_examples_gradients(name, build, studied, rng):
    check_signals(studied(*build(name), kernels=False), rng)


@pytest.mark.parametrize("digital", [(), ("0",)])
@pytest.mark.parametrize("name", ["strided", "reused", "residual", "nested"])
def test_so_do_those_of_the_kernels(name, digital, build, studied, rng):
    one = studied(*build(name), digital=digital)
    assert one.network.engine == "kernels"
    check_signals(one, rng, count=7)


@pytest.mark.parametrize("kind", ["volumes", "transposed", "recurrent", "attention"])
def test_signals_and_offsets_of_each_kind_of_layer(kind, example, studied, rng):
    one = studied(*example(kind))
    network, images = one.network, one.images
    check_signals(one, rng, len(images))

    offsets = rng.normal(0, 0.1, column_spans(network.layers)[-1].stop).astype("f4")
    probe = rng.normal(size=one.raw().shape).astype("f4")
    (slope,) = network.gradients(one.weights, images, lambda _: probe[None], offsets).by_offset
    step = 1e-2 * slope / np.linalg.norm(slope)
    up, down = network.outputs(np.array([one.weights] * 2), images, np.add(offsets, [step, -step]))
    assert (probe * (up.joined - down.joined)).sum() / 2 == pytest.approx(slope @ step, rel=0.02)


@pytest.mark.parametrize(
    "layer",
    [
        lambda: L.Conv1DTranspose(2, 3, dilation_rate=2, padding="same"),
        lambda: L.Conv1DTranspose(2, 2, 3, padding="same"),
        lambda: L.Conv1DTranspose(2, 3, 2, output_padding=1),
        lambda: L.Conv1DTranspose(2, 3, 2, padding="same", output_padding=0),
        lambda: L.Conv1D(2, 2, dilation_rate=3, padding="same"),
        lambda: L.Conv1D(2, 2, 2, padding="same", data_format="channels_first"),
    ],
)
def test_windows_lie_where_keras_puts_them(layer, studied, rng):
    model = keras.Sequential([keras.Input((5, 3)), layer()])
    check_signals(studied(model, rng.normal(size=(4, 5, 3))), rng, count=1)


@pytest.mark.parametrize(
    "how",
    [
        lambda dense, x: swapped(dense(swapped(x))),
        lambda dense, x: x * dense(tf.reshape(tf.range(8.0) / 8, (4, 2))),
        lambda dense, x: x * swapped(dense(tf.ones_like(swapped(x)))),
    ],
    ids=["time first", "a table that all share", "equal inputs with time first"],
)
def test_products_that_are_not_in_the_order_of_the_examples(how, studied, rng):
    """There are as many steps as examples, so that no shape gives it away."""
    one = studied(around(how), rng.normal(size=(4, 4, 2)))
    weights, signals = check_signals(one, rng)
    forward = one.network.signals(weights, one.images)
    assert_allclose(forward.layers[0].inputs, signals.layers[0].inputs, atol=1e-6)


def test_a_layer_that_short_examples_pass_by_has_no_products(studied, rng):
    layers = Around(lambda dense, x: dense(x) if x.shape[1] != 2 else x), L.Dense(3)
    one = studied(keras.Sequential([keras.Input((None, 2)), *layers]), rng.normal(size=(4, 3, 2)))
    short = Examples(one.images.x[:, :2])
    found = one.network.signals(one.weights, short, lambda outputs: outputs.joined[None])
    assert found.outputs.shapes == {"0": (2, 3)}
    assert [layer.slopes.shape for layer in found.layers] == [(1, 4, 2, 3), (1, 4, 0, 2)]


def test_a_layer_in_a_loop_of_tensorflows_is_named(studied, rng):
    one = studied(around(lambda dense, x: tf.map_fn(dense, x)), rng.normal(size=(4, 4, 2)))
    with pytest.raises(NoSignals, match=r"layer '.*inner' runs inside a loop.*network\.digital"):
        one.network.signals(one.weights, one.images)


def test_without_directions_the_network_needs_no_gradients(studied, rng):
    model = keras.Sequential([keras.Input((3,)), L.Dense(2), L.Lambda(tf.stop_gradient)])
    one = studied(model, rng.normal(size=(5, 3)))
    (layer,) = one.network.signals(one.weights, one.images).layers
    assert_array_equal(layer.inputs[:, 0], one.images.x)
    assert layer.slopes.shape == (0, 5, 1, 2)


@pytest.mark.parametrize("kernels", [False, True])
def test_an_offset_is_added_to_its_column_before_the_activation(kernels, studied, rng):
    first, second = L.Conv2D(2, 2, activation="relu"), L.Conv2D(3, 2, activation="relu")
    model = keras.Sequential([keras.Input((4, 4, 1)), first, L.Conv2D(2, 1), second])
    x, offsets = rng.normal(size=(7, 4, 4, 1)).astype("f4"), rng.normal(size=(1, 5)).astype("f4")
    one = studied(model, x, kernels=kernels, digital=["1"])
    (found,) = one.network.outputs(one.weights[None], one.images, offsets)
    first.bias.assign(offsets[0, :2])
    second.bias.assign(offsets[0, 2:])
    assert_allclose(found["0"], model(x), atol=1e-5)


@pytest.mark.parametrize(
    ("packed", "names"),
    [
        (lambda a, b: a, ["0"]),
        (lambda a, b: [a, b], ["map", "logits"]),
        (lambda a, b: [a, b, a], ["map", "logits", "map.2"]),
        (lambda a, b: {"z": a, "y": b}, ["y", "z"]),
        (lambda a, b: OrderedDict(z=a, y=b), ["z", "y"]),
        (lambda a, b: {"hidden": [a, b]}, ["hidden.0", "hidden.1"]),
    ],
)
def test_outputs_have_their_names_and_shapes(packed, names, studied, rng):
    image, x = keras.Input((4, 4, 1)), rng.normal(size=(7, 4, 4, 1)).astype("f4")
    features = L.Conv2D(2, 2, name="map")(image)
    model = keras.Model(image, packed(features, L.Dense(3, name="logits")(L.Flatten()(features))))
    expected = keras.tree.flatten(model(x))
    for kernels in (False, True):
        one = studied(model, x, kernels=kernels)
        assert (one.network.engine == "kernels") == kernels
        (plain,) = one.network.outputs(one.weights[None], one.images)
        for found in (plain, one.network.converted(lambda _, layer: layer)(one.images)):
            assert list(found.shapes) == names
            for name, theirs in zip(names, expected, strict=True):
                assert_allclose(found[name], theirs, atol=1e-5, strict=True)
