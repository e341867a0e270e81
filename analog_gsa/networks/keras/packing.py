"""Sending a model in memory to another process.

Keras's own pickling goes through a saved file, which loses a Lambda's globals and needs every
custom class to be registered and to have a configuration. Here the objects travel as they are.
"""

import io
import pickle
from collections.abc import Callable

import cloudpickle

from ...errors import InputError
from .backend import keras, lock
from .checks import cause_of

# What a layer remembers of other models, and what only training and Keras's own loops use.
_EMPTIED = ("_inbound_nodes", "_outbound_nodes", "_losses")
_DROPPED = ("optimizer", "history", "train_function", "test_function", "predict_function")


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: object) -> object:
        kind = type(value)
        if isinstance(value, (keras.Operation, keras.Metric, keras.Loss)):
            state = dict(vars(value))
            state |= {key: [] for key in _EMPTIED if key in state}
            if isinstance(value, keras.Model):
                state |= {key: None for key in _DROPPED if key in state}
            state = {k: v for k, v in state.items() if not k.startswith("_self_")}  # checkpoints'
            return object.__new__, (kind,), state, None, None, _restore
        if kind.__module__.startswith("keras.") and kind.__name__.startswith("Tracked"):
            plain: Callable[..., object] = next(
                t for t in (list, dict, set) if isinstance(value, t)
            )
            return plain, (plain(value),)
        if kind.__name__ == "DynamicBackend":  # of preprocessing layers; it recurses while empty
            return object.__new__, (kind,), vars(value), None, None, _restore
        return super().reducer_override(value)


def _restore(target: object, state: dict[str, object]) -> None:
    vars(target).update(state)


def pack(model: keras.Model) -> bytes:
    """Pickle the model for `unpack`, with its weights and the code of its custom layers."""
    buffer = io.BytesIO()
    try:
        with lock:
            _Pickler(buffer).dump(model)
    except Exception as error:  # a custom layer can hold anything
        raise InputError(
            f"network.model: the model cannot be sent to workers: {cause_of(error)}. Remove that "
            "object from its layers, or run without workers."
        ) from error
    return buffer.getvalue()


def unpack(packed: bytes) -> keras.Model:
    """Rebuild what `pack` was given. This runs its code, so never pass it a file's contents."""
    try:
        with lock:
            return pickle.loads(packed)
    except Exception as error:
        raise InputError(
            f"network.model: a worker cannot rebuild the model: {cause_of(error)}. Give it the "
            "same version of Keras, and the modules that define the model's layers."
        ) from error
