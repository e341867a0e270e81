"""Kinds of layer and of model, in memory. Keras itself is the reference."""

import subprocess
import sys
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from analog_gsa import InputError
from analog_gsa.data.examples import Examples
from analog_gsa.networks.keras.backend import keras, tf
from analog_gsa.networks.keras.models import pack, unpack
from analog_gsa.networks.keras.network import KerasNetwork
from analog_gsa.networks.keras.runner import named_layers

L = keras.layers
pytestmark = pytest.mark.filterwarnings("ignore:.*mask")


def stack(shape, *layers, dtype=None):
    return keras.Sequential([keras.Input(shape, dtype=dtype), *layers])


class Block(keras.Layer):
    def __init__(self, shortcut, **kwargs):
        super().__init__(**kwargs)
        self.conv, self.norm = L.Conv2D(2, 2, name="conv"), L.BatchNormalization(name="norm")
        self.shortcut = shortcut

    def call(self, x):
        y = self.conv(x)
        return self.norm(y) + (y if self.shortcut else 0)


class Subclassed(keras.Model):
    def __init__(self):
        super().__init__()
        self.blocks = [Block(False, name="plain"), Block(True, name="shortcut")]
        self.table, self.last = L.Embedding(4, 2, name="table"), L.Dense(3, name="last")

    def call(self, inputs):
        x = self.blocks[1](self.blocks[0](inputs["image"]))
        x = tf.reduce_mean(x, (1, 2)) * self.table(inputs["token"])
        return tf.nn.softmax(self.last(x))


NAMES = {
    "volumes": [
        *("conv", "up", "each/sep/depthwise_kernel", "each/sep/pointwise_kernel", "last/dense")
    ],
    "transposed": ["dense", "up", "sep/depthwise_kernel", "sep/pointwise_kernel", "up1"],
    "recurrent": ["dense", "both/forward_lstm", "both/backward_lstm", "gru", "old", "rnn"],
    "attention": [
        *("mix", "heads/query", "heads/key", "heads/value", "heads/attention_output", "einsum")
    ],
}


def randomize(model, rng):
    for variable in model.weights:
        values = rng.normal(0, 0.5, variable.shape)
        variable.assign(0.5 + abs(values) if "variance" in variable.name else values)
    return model


def subclassed(rng):
    inputs = {"token": rng.integers(4, size=6), "image": rng.normal(size=(6, 4, 4, 1)).astype("f4")}
    model = Subclassed()
    model(inputs)
    images = Examples(inputs["token"], None, (inputs["image"],), tuple(inputs))
    return randomize(model, rng), inputs, images


def write_weights(model, network, weights):
    """Put a vector of weights into the model's own arrays, by the exported names and places."""
    layers = named_layers(model)
    for parameter in (p for layer in network.layers for p in layer.parameters):
        owner, _, key = parameter.name.rpartition("/")
        whole = parameter.name in layers
        variable = layers[parameter.name].kernel if whole else getattr(layers[owner], key)
        array = np.zeros(parameter.shape, "f4")
        array.flat[parameter.places()], weights = np.split(weights, [parameter.size])
        variable.assign(array)
    assert not len(weights)


@pytest.mark.parametrize("kind", NAMES)
def test_each_kind_is_analog_and_equals_keras_for_other_weights(kind, example, studied, rng):
    model, x = example(kind)
    one = studied(model, x)
    assert one.names == NAMES[kind]
    bare = one.network.converted(lambda _, layer: layer)(one.images).joined
    assert_allclose(bare, one.raw(), atol=1e-5)

    weights = (one.weights + rng.normal(0, 0.2, len(one.weights))).astype("f4")
    probe = rng.normal(size=bare.shape).astype("f4")
    (slope,) = one.network.gradients(weights, one.images, lambda _: probe[None]).by_weight
    step = 1e-2 * slope / np.linalg.norm(slope)
    change = (probe * (one.raw(weights + step) - one.raw(weights - step))).sum()
    assert change / 2 == pytest.approx(slope @ step, rel=0.02)

    write_weights(model, one.network, weights)
    assert_allclose(one.predict(weights), np.reshape(model(x), (6, -1)), atol=1e-4)


def test_an_embedding_counts_as_a_digital_matrix(example, studied):
    (table,) = (x for x in studied(*example("attention")).network.notes if not x.analog)
    assert (table.number, table.name, table.in_matrices) == (None, "table", 12)


def test_layers_keep_their_numbers_when_others_stay_digital(example, studied):
    model, x = example("transposed")
    assert studied(model, x, only=["dense"]).names == ["dense"]
    network = studied(model, x, digital=["sep", "0"]).network
    assert [layer.number for layer in network.layers] == [1, 4]
    assert network.find("4", "layers") == network.find("up1", "layers")
    with pytest.raises(InputError, match=r"layers.*'upp'.*Did you mean"):
        network.find("upp", "layers")
    with pytest.raises(InputError, match="stored run has an analog layer 'gone'"):
        studied(model, x, only=["dense", "gone"])


def test_an_outer_name_leaves_all_crossbars_under_it_digital(studied, rng):
    shared = L.Dense(2, name="shared")
    inner = keras.Sequential([L.GRU(2, return_sequences=True, name="gru"), shared], name="inner")
    first = keras.Sequential([L.Dense(2, name="dense"), inner], name="first")
    second = keras.Sequential([L.Dense(2, name="dense"), shared], name="second")
    model, x = stack((3, 2), first, second, L.Dense(1, name="last")), rng.normal(size=(4, 3, 2))
    assert studied(model, x, digital=["first"]).names == ["second/dense", "last"]
    assert studied(model, x, digital=["first/inner"]).names == [
        "first/dense",
        "second/dense",
        "last",
    ]
    assert studied(model, x, digital=["second"]).names == ["first/dense", "last", "first/inner/gru"]
    stored = ["first/inner/shared", "last"]
    assert studied(model, x, digital=["second"], only=stored).names == stored
    with pytest.raises(InputError, match=r"network\.digital.*Did you mean 'second'"):
        studied(model, x, digital=["secnod"])


@pytest.mark.crosssim
def test_an_lstm_lies_as_in_crosssim(studied, rng):
    from simulator import CrossSimParameters
    from simulator.algorithms.dnn.analog_lstm_cell import AnalogLSTMCell

    model = stack((4, 3), L.LSTM(2))
    (layer,) = studied(model, rng.normal(size=(2, 4, 3))).network.layers
    kernel, recurrent, _ = model.get_weights()
    theirs = AnalogLSTMCell(CrossSimParameters(), 3, 2, 0, 0).form_matrix(kernel.T, recurrent.T)
    assert_array_equal(layer.matrix(), theirs)


@pytest.mark.parametrize("kernels", [False, True])
def test_augmentation_is_off(kernels, studied, rng):
    layers = L.RandomFlip(), L.RandomRotation(0.3), L.GaussianNoise(1), L.Conv2D(2, 3), L.Flatten()
    model, x = stack((5, 5, 3), *layers), rng.normal(size=(9, 5, 5, 3)).astype("f4")
    found = studied(model, x, kernels=kernels).predict()
    assert_allclose(found, model.predict(x, verbose=0), atol=1e-5)


@pytest.mark.parametrize(("mode", "levels"), [("int8", 127), ("int4", 7)])
def test_quantized_kernels_are_dequantized(mode, levels, studied, rng):
    model = stack((3, 6), L.EinsumDense("abc,cde->abde", (3, 2, 4)), L.Flatten(), L.Dense(2))
    x = rng.normal(size=(5, 3, 6)).astype("f4")
    exact = studied(model, x).weights
    model.quantize(mode)
    one = studied(model, x)
    assert 0 < abs(one.weights - exact).max() < 0.51 * abs(exact).max() / levels
    assert all(mode in row.note for row in one.network.notes)


def test_half_precision(studied, rng):
    layers = [L.LSTM(4, dtype="mixed_float16"), L.Dense(3, "softmax", dtype="mixed_float16")]
    model, x = stack((4, 3), *layers), rng.normal(size=(5, 4, 3)).astype("f4")
    one = studied(model, x)
    assert one.network.head == "softmax"
    assert_allclose(one.predict(), model(x), atol=5e-3)


def test_a_subclassed_model_with_named_inputs_is_studied_and_left_alone(studied, rng):
    model, inputs, images = subclassed(rng)
    expected, before = np.array(model(inputs)), model.get_weights()
    attributes = [set(vars(layer)) for layer in named_layers(model).values()]
    one = studied(model, images)
    assert (one.names, one.network.head) == (["plain/conv", "shortcut/conv", "last"], "softmax")
    assert ["folded in" in row.note for row in one.network.notes[:2]] == [True, False]
    assert abs(one.predict(2 * one.weights) - expected).max() > 1e-3
    bare = one.network.converted(lambda _, layer: layer)(one.images).joined
    assert_allclose(keras.ops.softmax(bare), expected, atol=1e-5)

    assert attributes == [set(vars(layer)) for layer in named_layers(model).values()]
    assert_array_equal(model(inputs), expected)
    model.set_weights([0 * array + 1 for array in before])  # as further training would
    assert_allclose(one.predict(), expected, atol=1e-5)


def test_named_inputs_are_put_in_the_models_order(studied, rng):
    a, b = keras.Input((2,), name="a"), keras.Input((2,), name="b")
    model = keras.Model([b, a], {"y": L.Dense(2)(a) - b})
    xa, xb = rng.normal(size=(2, 4, 2)).astype("f4")
    one = studied(model, Examples(xa, None, (xb,), ("a", "b")))
    assert_allclose(one.predict(), model([xb, xa])["y"], atol=1e-6)
    with pytest.raises(InputError, match=r"takes 2 input\(s\) \(b, a\)"):
        studied(model, xa)


def test_later_examples_may_have_their_keys_in_another_order(studied, rng):
    model, inputs, images = subclassed(rng)
    one = studied(model, images)
    other = Examples(inputs["image"], None, (inputs["token"],), ("image", "token"))
    (found,) = one.network.outputs(one.weights[None], one.network.conform(other, "calibration"))
    assert_array_equal(found.joined, one.raw())


def test_a_layers_own_tf_function_does_not_hide_its_products(studied, rng):
    class Compiled(keras.Layer):
        def __init__(self):
            super().__init__()
            self.dense = L.Dense(2)

        @tf.function
        def call(self, x):
            return self.dense(x)

    layer, x = Compiled(), rng.normal(size=(4, 3)).astype("f4")
    layer.dense.build((None, 3))
    model = stack((3,), layer)
    one = studied(model, x)
    assert_allclose(one.raw(2 * one.weights), 2 * np.array(model(x)), atol=1e-6)


REFUSED = {
    "is stateful": lambda: keras.Sequential(
        [keras.Input((3, 2), batch_size=4), L.GRU(2, stateful=True)]
    ),
    "others in its batch": lambda: stack(
        (3, 2), L.Dense(2), L.Lambda(lambda x: x - tf.reduce_mean(x, 0))
    ),
    "no dense or convolutional layer": lambda: stack((3, 2), L.LayerNormalization()),
    "has no weights": lambda: keras.Sequential([L.Dense(2)]),
    r"have shape \(3, 2\), and the model takes \(6,\)": lambda: stack((6,), L.Dense(2)),
    "not all whole numbers": lambda: stack((3, 2), L.Embedding(3, 2), L.Dense(2), dtype="int32"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_their_cause(cause, studied, rng):
    with pytest.raises(InputError, match=cause):
        studied(REFUSED[cause](), rng.normal(size=(4, 3, 2)))


def test_a_token_out_of_range_is_bad_input(studied):
    tokens = np.arange(20)[:, None]
    one = studied(stack((1,), L.Embedding(12, 2), L.Dense(2), dtype="int32"), tokens)
    with pytest.raises(InputError, match=r"fails on these examples.*is not in \[0, 12\)"):
        one.raw()


def test_the_digest_follows_what_is_computed_and_not_the_names():
    def digest(activation="tanh", power=2, first=0.1, last_bias=0.1):
        layers = L.GRU(2, activation=activation), L.Lambda(lambda x: x**power), L.Dense(2)
        model = stack((3, 2), *layers)
        arrays = [np.full(variable.shape, 0.1) for variable in model.weights]
        arrays[0].flat[0], arrays[-1][0] = first, last_bias
        model.set_weights(arrays)
        return KerasNetwork(model, "m", Examples(np.ones((2, 3, 2)))).digest

    changed = [digest("relu"), digest(power=3), digest(first=0.1001), digest(last_bias=0)]
    usual = digest()
    assert usual == digest()
    assert len({usual, *changed}) == 5


WORKER = """
import pickle, sys
from analog_gsa.networks.keras.models import unpack
from analog_gsa.networks.keras.network import KerasNetwork
for packed, images in pickle.load(sys.stdin.buffer):
    print(KerasNetwork(unpack(packed), "m", images).digest)
"""


def test_a_packed_model_is_the_same_in_another_process(example, rng):
    import cloudpickle

    scale = rng.normal(size=3).astype("f4")
    layers = L.LSTM(3), L.Lambda(lambda x: tf.sin(x) * np.abs(scale)), L.Dropout(0.1), L.Dense(2)
    trained, x = stack((4, 2), L.Rescaling(2), *layers), rng.normal(size=(4, 4, 2)).astype("f4")
    trained.compile("adam", "mse", metrics=["mae"])
    trained.fit(x, x[:, 0], verbose=0)
    own, _, images = subclassed(rng)
    heads, tokens = example("attention")
    cases = [(trained, Examples(x)), (own, images), (heads, Examples(tokens))]
    module = sys.modules[__name__]
    cloudpickle.register_pickle_by_value(module)  # as a notebook's classes are
    try:
        sent = cloudpickle.dumps([(pack(model), images) for model, images in cases])
    finally:
        cloudpickle.unregister_pickle_by_value(module)
    done = subprocess.run([sys.executable, "-c", WORKER], input=sent, capture_output=True)
    expected = [KerasNetwork(model, "m", images).digest for model, images in cases]
    assert done.stdout.decode().split() == expected, done.stderr.decode()


def test_what_cannot_be_packed_is_named():
    model = stack((2,), L.Dense(2))
    assert_array_equal(unpack(pack(model)).get_weights()[0], model.get_weights()[0])
    model.layers[0].guard = threading.Lock()
    with pytest.raises(InputError, match=r"cannot be sent to workers.*lock"):
        pack(model)
