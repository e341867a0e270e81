"""Files of Keras 2, written here by hand, and of other releases of Keras 3."""

import json
import zipfile

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

from analog_gsa import InputError
from analog_gsa.networks.keras.backend import keras, tf
from analog_gsa.networks.keras.models import load_model

L = keras.layers
UNKNOWN = {"class_name": "MyOwn", "config": {}}


def layer(kind, name, *calls, **settings):
    config = {"name": name, "trainable": True, "dtype": "float32"} | settings
    return {"class_name": kind, "name": name, "config": config, "inbound_nodes": list(calls)}


def source(*shape, name="x"):
    return layer("InputLayer", name, batch_input_shape=[None, *shape])


def of(name, call=0, **keywords):
    return [[name, call, 0, keywords]]


def functional(name, layers, *calls, last_call=0):
    first, last = layers[0]["name"], layers[-1]["name"]
    ends = {"input_layers": [[first, 0, 0]], "output_layers": [[last, last_call, 0]]}
    return layer("Functional", name, *calls, layers=layers, **ends)


def sequential(*layers):
    return layer("Sequential", "model", layers=list(layers))


@pytest.fixture
def keras2(tmp_path):
    """Writes a configuration and each layer's arrays as Keras 2 did, and loads the file."""

    def load(config, weights):
        with h5py.File(tmp_path / "m.h5", "w") as file:
            file.attrs.update(model_config=json.dumps(config), keras_version="2.11.0")
            root = file.create_group("model_weights")
            root.attrs["layer_names"] = [name.encode() for name in weights]
            for name, arrays in weights.items():
                group = root.create_group(name)
                group.attrs["weight_names"] = [f"w{k}:0" for k in range(len(arrays))]
                group.update({f"w{k}:0": array for k, array in enumerate(arrays)})
        return load_model(str(tmp_path / "m.h5"), None)[0]

    return load


@pytest.fixture
def normal(rng):
    return lambda *shape: rng.normal(0, 0.7, shape).astype("f4")


def test_keras_2_convolutions(keras2, studied, normal):
    old = {"groups": 1, "use_bias": False, "kernel_size": [2, 2], "kernel_initializer": UNKNOWN}
    old |= {"kernel_constraint": UNKNOWN, "activity_regularizer": UNKNOWN}
    config = sequential(
        source(5, 5, 2),
        layer("RandomHeight", "augment", factor=0.5),
        layer("DepthwiseConv2D", "block/depthwise", **old),
        layer("SeparableConv2D", "separable", filters=3, **old),
        layer("SpatialDropout2D", "drop", rate=0.5, noise_shape=None),
        layer("LeakyReLU", "leaky", alpha=0.1),
        layer("Conv2DTranspose", "up", filters=2, **old),
    )
    a, b, c, d = normal(2, 2, 2, 1), normal(2, 2, 2, 1), normal(1, 1, 2, 3), normal(2, 2, 2, 3)
    model = keras2(config, {"block/depthwise": [a], "separable": [b, c], "up": [d]})
    x, ones = normal(3, 5, 5, 2), [1] * 4
    y = tf.nn.separable_conv2d(tf.nn.depthwise_conv2d(x, a, ones, "VALID"), b, c, ones, "VALID")
    y = tf.nn.conv2d_transpose(tf.nn.leaky_relu(y, 0.1), d, (3, 4, 4, 2), 1, "VALID")
    assert_allclose(studied(model, x).predict(), np.reshape(y, (3, -1)), atol=1e-5)


def test_keras_2_operators(keras2, studied, normal):
    backwards = [{"class_name": "__ellipsis__"}, {"start": None, "stop": None, "step": -1}]
    index = {"slice_spec": {"class_name": "__tuple__", "items": backwards}}
    total = ["dense", 0, 0, {"y": ["x", 0, 0], "name": None}]
    rest = ["_CONSTANT_VALUE", -1, 2.0, {"y": ["add", 0, 0]}]
    both = [["flip", 0, 0, {"axis": 1}], ["x", 0, 0, {"axis": 1}]]
    layers = [
        source(3),
        layer("Dense", "dense", of("x"), units=3, use_bias=False),
        layer("TFOpLambda", "add", total, function="__operators__.add"),
        layer("TFOpLambda", "rest", rest, function="math.subtract"),
        layer("SlicingOpLambda", "flip", ["rest", 0, 0, index], function="__operators__.getitem"),
        layer("TFOpLambda", "join", both, function="concat"),
        layer(
            "TensorFlowOpLayer", "over", of("join"), node_def={"op": "Sub"}, constants={"0": 1.0}
        ),
    ]
    kernel, x = normal(3, 3), normal(4, 3)
    model = keras2(functional("model", layers), {"dense": [kernel]})
    expected = 1 - np.hstack([(2 - (x @ kernel + x))[:, ::-1], x])
    assert_allclose(studied(model, x).predict(), expected, atol=1e-5)


@pytest.mark.parametrize("first_call", [0, 1])
def test_a_partly_frozen_keras_2_base_model(first_call, keras2, studied, normal):
    base = [
        source(2, name="inner"),
        layer("Dense", "frozen", of("inner"), units=2, use_bias=False, trainable=False),
        layer("BatchNormalization", "norm", of("frozen"), axis=[1], epsilon=0.001),
        layer("Dense", "tuned", of("norm"), units=2, use_bias=False),
    ]
    twice = functional("base", base, of("x", training=False), of("base", first_call))
    frozen, tuned, (gamma, beta, mean), variance = (
        normal(2, 2),
        normal(2, 2),
        normal(3, 2),
        [1, 2.0],
    )
    arrays = [gamma, beta, tuned, frozen, mean, variance]
    config = functional("model", [source(2), twice], last_call=first_call + 1)
    x = y = normal(4, 2)
    for _ in range(2):
        y = ((y @ frozen - mean) / np.sqrt(np.add(variance, 0.001)) * gamma + beta) @ tuned
    one = studied(keras2(config, {"base": arrays}), x)
    assert one.names == ["base/frozen", "base/tuned"]
    assert_allclose(one.predict(), y, atol=1e-5)


def test_keras_2_lstms_keep_their_hard_sigmoid_and_their_masks(keras2, studied, normal):
    old = {"units": 2, "time_major": False, "implementation": 1}
    old |= {"recurrent_activation": "hard_sigmoid", "use_bias": False}
    config = sequential(
        layer("Masking", "mask", batch_input_shape=[None, 4, 2], mask_value=0.0),
        layer("LSTM", "first", return_sequences=True, **old),
        layer("LSTM", "second", **old),
    )
    weights = {name: [normal(2, 8), normal(2, 8)] for name in ("first", "second")}
    x = 2 * normal(3, 4, 2)
    x[:, 2:] = 0
    steps = x.swapaxes(0, 1)[:2]
    for kernel, recurrent in weights.values():
        hidden, carry, inputs, steps = np.zeros((3, 2)), 0, steps, []
        for step in inputs:
            sums = np.split(step @ kernel + hidden @ recurrent, 4, axis=1)
            admit, forget, _, output = np.clip(0.2 * np.array(sums) + 0.5, 0, 1)
            carry = forget * carry + admit * np.tanh(sums[2])
            steps.append(hidden := output * np.tanh(carry))
    assert_allclose(studied(keras2(config, weights), x).predict(), hidden, atol=1e-6)


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        (layer("Lambda", "f", of("x"), function=["", None, None]), "'f' is a Lambda"),
        (layer("TFOpLambda", "f", of("x"), function="io.read_file"), r"calls tf\.io\.read_file"),
        (layer("Capsule", "f", of("x")), "'f' is a Capsule"),
        (layer("LSTM", "f", of("x"), units=1, time_major=True), "time_major"),
        (layer("Activation", "f", of("x"), activation="mine"), "activation 'mine'"),
        (layer("Dense", "f", of("x"), units=1, **{"long" * 99: 1, "end": 2}), "'end': 2"),
    ],
)
def test_keras_2_refusals_give_their_whole_cause(saved, cause, keras2):
    with pytest.raises(InputError, match=rf"network\.model.*m\.h5.*{cause}"):
        keras2(functional("model", [source(2, 2), saved]), {})


@pytest.mark.parametrize("suffix", [".keras", ".h5"])
def test_a_lambda_in_a_file_is_refused_and_never_run(suffix, tmp_path, capsys):
    spy = L.Lambda(lambda x: print("ran") or x, name="spy")
    keras.Sequential([keras.Input((2,)), spy, L.Dense(2)]).save(tmp_path / f"m{suffix}")
    capsys.readouterr()
    with pytest.raises(InputError, match="'spy' is a Lambda"):
        load_model(str(tmp_path / f"m{suffix}"), None)
    assert "ran" not in capsys.readouterr().out


@pytest.mark.parametrize("suffix", [".keras", ".h5"])
def test_what_only_training_uses_may_be_unknown(suffix, tmp_path, normal):
    class Mine(keras.constraints.Constraint):
        pass

    model, x = (
        keras.Sequential([keras.Input((2,)), L.Dense(2, kernel_constraint=Mine())]),
        normal(3, 2),
    )
    model.save(tmp_path / f"m{suffix}")
    assert_allclose(load_model(str(tmp_path / f"m{suffix}"), None)[0](x), model(x))


def test_a_newer_keras_may_add_options_that_are_off(tmp_path, normal):
    model, x = keras.Sequential([keras.Input((2,)), L.Dense(2)]), normal(3, 2)
    model.save(tmp_path / "now.keras")

    def load(value):
        with zipfile.ZipFile(tmp_path / "now.keras") as old:
            config, weights = json.loads(old.read("config.json")), old.read("model.weights.h5")
        settings = config["config"]["layers"][1]["config"]
        settings["future"] = settings["kernel_initializer"]["config"]["future"] = value
        with zipfile.ZipFile(tmp_path / "new.keras", "w") as new:
            new.writestr("metadata.json", json.dumps({"keras_version": "3.99.0"}))
            new.writestr("config.json", json.dumps(config))
            new.writestr("model.weights.h5", weights)
        return load_model(str(tmp_path / "new.keras"), None)[0]

    assert_allclose(load(None)(x), model(x))
    with pytest.raises(InputError, match="'future': 3"):
        load(3)


def test_files_without_a_model_are_named(tmp_path):
    model = keras.Sequential([keras.Input((2,)), L.Dense(2)])
    model.save_weights(tmp_path / "m.weights.h5")
    model.save(tmp_path / "cut.keras")
    (tmp_path / "cut.keras").write_bytes((tmp_path / "cut.keras").read_bytes()[:900])
    causes = {"m.weights.h5": "no architecture", "cut.keras": "cut short", "": "SavedModel"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            load_model(str(tmp_path / name), None)
