"""Which of a layer's saved settings inference can do without."""

import inspect
from typing import Any, TypeAlias

from ..backend import keras

Saved: TypeAlias = Any
"""A value in Keras's own JSON, whose shape depends on the layer and on the release."""
Config = dict[str, Saved]

_TRAINING_ENDS = ("_initializer", "_regularizer", "_constraint")
_TRAINING_KEYS = ("renorm_clipping", "renorm_momentum")


class Unreadable(Exception):
    """The file cannot be honoured. The message is the cause and the fix."""


def holds_code(name: object) -> Unreadable:
    return Unreadable(
        f"layer '{name}' is a Lambda, and code in a file is never run. Replace it with Keras's own "
        "layers, or load the model yourself and pass it to run_experiment(model=...)."
    )


def own_layer(class_name: object) -> type | None:
    """Return Keras's layer class of this name, or None if it has none."""
    found = getattr(keras.layers, str(class_name), None)
    return found if isinstance(found, type) and issubclass(found, keras.Layer) else None


def arguments_of(kind: type) -> set[str]:
    """The names that the constructors of a class and its bases take."""
    constructors = [vars(base)["__init__"] for base in kind.__mro__ if "__init__" in vars(base)]
    return {name for function in constructors for name in inspect.signature(function).parameters}


def for_inference(settings: Config) -> Config:
    """Drop the initializers, regularizers and constraints, which may be the user's classes."""
    return {
        key: value
        for key, value in settings.items()
        if not key.endswith(_TRAINING_ENDS) and key not in _TRAINING_KEYS
    }


def without_unused(settings: Config, kind: type) -> Config:
    """Drop the options that only another version of Keras knows, if they are switched off.

    One that is in use stays, so that Keras refuses it by name.
    """
    known = arguments_of(kind)
    return {
        key: value
        for key, value in settings.items()
        if key in known or not (value is None or value is False)
    }
