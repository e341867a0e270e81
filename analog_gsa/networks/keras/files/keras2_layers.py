"""The Keras 3 layer that computes what a Keras 2 layer did."""

from collections.abc import Callable

from ..backend import keras, tf
from .operators import OPERATOR_LAYERS, make_operator
from .settings import (
    Config,
    Saved,
    Unreadable,
    arguments_of,
    for_inference,
    holds_code,
    own_layer,
    without_unused,
)

_IDLE_IN_INFERENCE = {
    *("ActivityRegularization", "AlphaDropout", "RandomBrightness", "RandomContrast"),
    *("RandomFlip", "RandomHeight", "RandomRotation", "RandomTranslation", "RandomWidth"),
    "RandomZoom",
}
_OBSOLETE = {
    *("batch_input_shape", "input_length", "implementation", "fused", "renorm", "noise_shape"),
    *("query_shape", "key_shape", "value_shape"),
}
_ACTIVATION_KEYS = ("activation", "recurrent_activation")


def make_layer(saved: Config, inner: Callable[[Config], keras.Layer]) -> keras.Layer:
    """Make the layer that `saved` describes. `inner` makes the layers and models that it wraps."""
    class_name, config = saved["class_name"].rpartition(">")[2], saved["config"]
    name = config["name"].replace("/", "_") if "name" in config else None  # Keras 3 forbids "/"
    registered = keras.saving.get_registered_object(saved["class_name"])
    if registered:
        return registered.from_config(config)
    if class_name == "Lambda":
        raise holds_code(name)
    if class_name in OPERATOR_LAYERS:
        return make_operator(class_name, config, name)
    if class_name in _IDLE_IN_INFERENCE:
        return keras.layers.Identity(name=name)
    if class_name == "ThresholdedReLU":
        return keras.layers.ReLU(threshold=config["theta"], name=name)
    kind = own_layer(class_name)
    if kind is None or class_name in ("RandomCrop", "TFSMLayer", "TorchModuleWrapper"):
        raise Unreadable(
            f"layer '{name}' is a {class_name}, and Keras 3 has no layer that does the same. "
            "Rebuild the model in Keras 3, and pass it to run_experiment(model=...)."
        )
    settings: Config = _settings(kind, config) | {"name": name}
    for key in {"layer", "backward_layer", "cell"} & set(settings):
        settings[key] = inner(settings[key])
    if "cells" in settings:
        settings["cells"] = [inner(cell) for cell in settings["cells"]]
    trainable = settings.pop("trainable", True)  # which decides the order of the stored weights
    layer = kind(**settings)
    if not trainable:
        layer.trainable = False
    _pass_masks_on(layer)
    return layer


def _pass_masks_on(layer: keras.Layer) -> None:
    """In Keras 2 a mask outlives a recurrent layer; in some releases of Keras 3 it does not."""
    layers = keras.layers
    if isinstance(layer, layers.Bidirectional):
        layer.forward_layer.supports_masking = layer.backward_layer.supports_masking = True
    if isinstance(layer, (layers.RNN, layers.Bidirectional, layers.TimeDistributed)):
        layer.supports_masking = True


def _settings(kind: type, config: Config) -> Config:
    layers = keras.layers
    settings = {key: value for key, value in for_inference(config).items() if key not in _OBSOLETE}
    settings = without_unused(settings, kind)
    if settings.get("groups") == 1 and "groups" not in arguments_of(kind):
        del settings["groups"]
    if isinstance(settings.get("dtype"), dict):
        settings["dtype"] = settings["dtype"]["config"]["name"]
    if issubclass(kind, layers.BatchNormalization) and not isinstance(settings["axis"], int):
        if len(settings["axis"]) == 1:
            (settings["axis"],) = settings["axis"]
    if kind is layers.LeakyReLU:
        settings["negative_slope"] = settings.pop("alpha")
    if kind in (layers.GRU, layers.GRUCell):
        settings.setdefault("reset_after", False)  # as it was before the option existed
    for key in _ACTIVATION_KEYS:
        if settings.get(key) is not None:
            settings[key] = _activation(settings[key], config.get("name"))
    return settings


@keras.saving.register_keras_serializable("analog_gsa")
def keras2_hard_sigmoid(x: tf.Tensor) -> tf.Tensor:
    """Keras 2's hard sigmoid has a slope of 0.2, whereas that of Keras 3 has one of 1/6."""
    return tf.clip_by_value(0.2 * x + 0.5, 0, 1)


def _activation(saved: Saved, layer: object) -> Callable[..., object]:
    if isinstance(saved, dict) and saved["class_name"] != "function":  # a layer, such as LeakyReLU
        return make_layer(saved, lambda _: None)
    name = saved["config"] if isinstance(saved, dict) else saved
    if name == "hard_sigmoid":
        return keras2_hard_sigmoid
    try:
        return keras.activations.get(name.removesuffix("_v2"))
    except (ValueError, TypeError):
        raise Unreadable(
            f"layer '{layer}' has the activation '{name}', which is not one of Keras's. Rebuild "
            "the model in Keras 3, and pass it to run_experiment(model=...)."
        ) from None
