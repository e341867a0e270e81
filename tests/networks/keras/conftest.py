import numpy as np
import pytest

from analog_gsa.data.examples import Examples
from analog_gsa.networks.keras.backend import keras
from analog_gsa.networks.keras.network import KerasNetwork
from analog_gsa.networks.network import NetworkOptions

L = keras.layers


def functional(shape, body):
    image = keras.Input(shape)
    return keras.Model(image, body(image))


def stack(shape, *layers, dtype=None):
    return keras.Sequential([keras.Input(shape, dtype=dtype), *layers])


def residual(x):
    x = L.Conv2D(16, 3, padding="same", activation="relu")(x)
    y = L.ReLU()(L.BatchNormalization()(L.Conv2D(24, 3, padding="same", use_bias=False)(x)))
    x = L.Activation("relu")(L.Add()([x, L.Conv2D(16, 3, padding="same")(y)]))
    y = L.Conv2D(5, 3, 2)(L.ZeroPadding2D(((1, 0), (1, 1)))(x))
    x = L.Add()([L.Conv2D(5, 1, 2)(x), y])
    return L.Dense(3, activation="softmax")(L.GlobalAveragePooling2D()(L.Add()([x, x])))


def reused(x):
    y = L.Conv2D(3, 3, padding="same")(x)
    both = L.Add()([L.ReLU()(y), y])
    return [L.GlobalMaxPooling2D()(both), L.Dense(2)(L.MaxPooling2D(3, 2)(y))]


def shared(x):
    layer = L.Dense(6)
    return L.BatchNormalization()(layer(L.BatchNormalization()(layer(x)) * 2))


def nested(x):
    inner = stack((7, 7, 3), L.Conv2D(4, 3, name="conv"), L.BatchNormalization(), L.ReLU())
    outer = functional((7, 7, 3), lambda v: L.Conv2D(2, 2, name="conv")(inner(v)))
    return L.Softmax()(L.Dense(3)(L.Flatten()(L.BatchNormalization()(outer(x)))))


def attention():
    tokens = keras.Input((5,), dtype="int32")
    x = L.Dense(6, name="mix")(L.Embedding(4, 3, mask_zero=True, name="table")(tokens))
    x = L.MultiHeadAttention(2, 3, name="heads")(x, x, use_causal_mask=True)
    x = L.EinsumDense("abc,cde->abde", (5, 2, 2), bias_axes="e", name="einsum")(x)
    return keras.Model(tokens, x)


KINDS = {
    "volumes": lambda: stack(
        (3, 4, 4, 2),
        L.Conv3D(3, 2, name="conv"),
        L.Conv3DTranspose(2, 2, (1, 2, 1), name="up"),
        L.TimeDistributed(L.SeparableConv2D(3, 2, depth_multiplier=2, name="sep"), name="each"),
        L.TimeDistributed(L.Dense(2, name="dense"), name="last"),
    ),
    "transposed": lambda: stack(
        (4, 3, 2),
        L.Conv2DTranspose(3, (3, 2), 2, "same", name="up"),
        L.Reshape((-1, 3)),
        L.SeparableConv1D(2, 3, 2, activation="tanh", name="sep"),
        L.Conv1DTranspose(4, 2, name="up1"),
        L.Dense(2, name="dense"),
    ),
    "recurrent": lambda: stack(
        (5,),
        L.Embedding(4, 3, mask_zero=True),
        L.Bidirectional(L.LSTM(3, return_sequences=True, dropout=0.5, name="lstm"), name="both"),
        L.GRU(4, return_sequences=True, name="gru"),
        L.GRU(2, return_sequences=True, reset_after=False, name="old"),
        L.SimpleRNN(3, use_bias=False, name="rnn"),
        L.Dense(1, activation="sigmoid", name="dense"),
        dtype="int32",
    ),
    "attention": attention,
}
MODELS = {
    "residual": lambda: functional((12, 4, 3), residual),
    "reused": lambda: functional((7, 7, 2), reused),
    "nested": lambda: functional((7, 7, 3), nested),
    "strided": lambda: stack(
        (11, 8, 1),
        L.Conv2D(9, (4, 2), (2, 3), "same", activation="relu"),
        L.AveragePooling2D((2, 1)),
        L.Dropout(0.5),
        L.Flatten(),
        L.Dense(1, activation="sigmoid"),
    ),
    "grouped": lambda: stack(
        (6, 6, 4),
        L.Conv2D(6, 3, padding="same", groups=2),
        L.BatchNormalization(center=False),
        L.DepthwiseConv2D(3, 2, "same", depth_multiplier=2),
        L.BatchNormalization(scale=False),
        L.Flatten(),
        L.Dense(3),
    ),
    "sequence": lambda: stack(
        (12, 3),
        L.Conv1D(4, 3, padding="causal", activation="tanh"),
        L.BatchNormalization(),
        L.DepthwiseConv1D(2),
        L.Dense(5),
        L.LayerNormalization(),
        L.GlobalAveragePooling1D(),
    ),
    "dilated": lambda: stack((9, 9, 2), L.Conv2D(3, 3, dilation_rate=2), L.Flatten()),
    "shared": lambda: functional((6,), shared),
}


@pytest.fixture
def build(rng):
    """A model with random weights and statistics, and 19 images for it."""

    def make(name):
        model = MODELS[name]()
        for variable in model.weights:
            spread = np.prod(variable.shape[:-1]) ** -0.5
            values = rng.normal(0, spread, variable.shape)
            variable.assign(0.5 + abs(values) if "variance" in variable.name else values)
        return model, rng.normal(size=(19, *model.inputs[0].shape[1:])).astype("f4")

    return make


@pytest.fixture
def example(rng):
    """A model with layers of one kind and random weights, and 6 examples for it."""

    def make(kind):
        model = KINDS[kind]()
        for variable in model.weights:
            variable.assign(rng.normal(0, 0.5, variable.shape))
        shape = (6, *model.inputs[0].shape[1:])
        tokens = model.inputs[0].dtype == "int32"
        return model, rng.integers(4, size=shape) if tokens else rng.normal(size=shape).astype("f4")

    return make


class Studied:
    """A model as a network, with its error-free weights and its images."""

    def __init__(self, model, x, **options):
        images = x if isinstance(x, Examples) else Examples(x)
        self.network = KerasNetwork(model, "m.keras", images, NetworkOptions(**options), "digest")
        self.images = self.network.conform(images, "x.npy")
        self.weights = np.concatenate([layer.weights.ravel() for layer in self.network.layers])
        self.names = [layer.name for layer in self.network.layers]

    def raw(self, weights=None):
        weights = self.weights if weights is None else weights
        return self.network.outputs(np.float32([weights]), self.images)[0].joined

    def predict(self, weights=None):
        return np.asarray(keras.activations.get(self.network.head)(self.raw(weights)))


@pytest.fixture
def studied():
    return Studied
