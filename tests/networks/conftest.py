import numpy as np
import pytest

from analog_gsa.networks.data import Examples
from analog_gsa.networks.keras.backend import keras
from analog_gsa.networks.keras.network import KerasNetwork
from analog_gsa.networks.network import NetworkOptions

L = keras.layers


def functional(shape, body):
    image = keras.Input(shape)
    return keras.Model(image, body(image))


def stack(shape, *layers):
    return keras.Sequential([keras.Input(shape), *layers])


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
        return self.network.outputs(np.float32([weights]), self.images)[0]

    def predict(self, weights=None):
        return np.asarray(keras.activations.get(self.network.head)(self.raw(weights)))


@pytest.fixture
def studied():
    return Studied
