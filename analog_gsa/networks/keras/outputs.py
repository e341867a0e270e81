"""Naming and joining what a model returns."""

from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..outputs import Outputs
from .backend import keras, tf
from .graph import function_of


def output_names(model: keras.Model, returned: object) -> list[str]:
    """Name each tensor in `returned`, in the order in which Keras flattens them.

    That is its key or field; else, of several outputs of a Functional model, the name that Keras
    gives it; else its position.
    """
    paths = list(_paths(returned, ()))
    declared = list(getattr(function_of(model), "output_names", None) or [])
    names = []
    for position, path in enumerate(paths):
        if any(isinstance(key, str) for key in path):
            name = ".".join(map(str, path))
        else:
            name = declared[position] if len(declared) == len(paths) > 1 else str(position)
        while name in names:  # as when one layer makes two outputs
            name = f"{name}.{position}"
        names.append(name)
    return names


def _paths(value: object, path: tuple[str | int, ...]) -> Iterator[tuple[str | int, ...]]:
    """The keys and positions that lead to each tensor."""
    if isinstance(value, Mapping):
        for key in keras.tree.flatten(_own_keys(value)):
            yield from _paths(value[key], (*path, str(key)))
    elif isinstance(value, (list, tuple)):
        for key, part in zip(getattr(value, "_fields", range(len(value))), value, strict=True):
            yield from _paths(part, (*path, key))
    elif value is not None:
        yield path


def _own_keys(mapping: Mapping) -> Mapping:
    """Map each key to itself, in a mapping that Keras flattens in the same order."""
    kind = OrderedDict if isinstance(mapping, OrderedDict) else dict
    return kind((key, key) for key in mapping)


def joined(parts: Sequence[tf.Tensor], count: int) -> tf.Tensor:
    """Flatten and join the outputs into one float32 tensor (count, k)."""
    return tf.concat([tf.cast(tf.reshape(part, (count, -1)), tf.float32) for part in parts], 1)


def named(names: Sequence[str], parts: Sequence[np.ndarray], mask: np.ndarray | None) -> Outputs:
    """Make `Outputs` from one array per output, each with a row per example."""
    rows = [part.reshape(len(part), -1) for part in parts]
    shapes = {name: part.shape[1:] for name, part in zip(names, parts, strict=True)}
    return Outputs(np.concatenate(rows, axis=1, dtype=np.float32), shapes, mask)
