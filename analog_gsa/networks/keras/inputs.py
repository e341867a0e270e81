"""What a model takes, and fitting examples to it."""

from collections.abc import Sequence

import numpy as np

from ...data.examples import Examples
from ...errors import InputError
from .backend import Array, keras, tf
from .graph import function_of


class Inputs:
    """A model's inputs: those that it declares with `keras.Input`, or else the examples'."""

    def __init__(self, model: keras.Model, examples: Examples) -> None:
        function = function_of(model)
        self._declared = function is not None
        if function is None:
            arrays = examples.inputs
            self._names = list(examples.names)
            self._shapes = [(None,) * (x.ndim - 1) for x in arrays]
            self._dtypes = [x.dtype.name if x.dtype.kind in "biu" else "float32" for x in arrays]
            unnamed = tuple(range(len(arrays))) if examples.more else 0
            self._places: object = {name: k for k, name in enumerate(self._names)} or unnamed
            return
        tensors, structure = function.inputs, function.input
        self._shapes = [tuple(tensor.shape[1:]) for tensor in tensors]
        self._dtypes = [tensor.dtype for tensor in tensors]
        self._names = [tensor.name for tensor in tensors]
        places = {id(tensor): k for k, tensor in enumerate(tensors)}
        self._places = keras.tree.map_structure(lambda tensor: places[id(tensor)], structure)
        if isinstance(structure, dict) and len(structure) == len(tensors):
            self._names = sorted(
                structure,
                key=lambda key: [places[id(x)] for x in keras.tree.flatten(structure[key])],
            )

    def packed(self, arrays: Sequence[Array]) -> object:
        """Pack one array per input into the single argument that the model takes."""
        tensors = [tf.convert_to_tensor(x) for x in arrays]
        if self._declared:
            tensors = [tf.cast(x, dtype) for x, dtype in zip(tensors, self._dtypes, strict=True)]
        return keras.tree.map_structure(tensors.__getitem__, self._places)

    def conform(self, examples: Examples, source: str) -> Examples:
        """Check the examples against the model's inputs, and put them in the model's order."""
        arrays, count = examples.inputs, len(self._shapes)
        if len(arrays) != count:
            listed = f" ({', '.join(self._names)})" if self._names else ""
            raise InputError(
                f"data.source: the model takes {count} input(s){listed}, and {source} holds "
                f"{len(arrays)}. Give one array for each, from Python if there are several."
            )
        names = examples.names
        if names and count > 1:
            if sorted(names) != sorted(self._names):
                raise InputError(
                    f"data.source: the inputs in {source} are named {', '.join(names)}, and the "
                    f"model's are {', '.join(self._names) or 'unnamed'}. Use the model's names."
                )
            arrays = tuple(arrays[names.index(name)] for name in self._names)
            names = tuple(self._names)
        x, *more = (self._fitted(k, array, source) for k, array in enumerate(arrays))
        return Examples(x, examples.labels, tuple(more), names, places=examples.places)

    def _fitted(self, k: int, x: np.ndarray, source: str) -> np.ndarray:
        shape, dtype = self._shapes[k], self._dtypes[k]
        what = "the examples" if len(self._shapes) == 1 else f"the values of input {k}"
        if x.ndim == len(shape) and shape[-1] == 1:
            x = x[..., None]
        fits = all(side in (None, have) for side, have in zip(shape, x.shape[1:], strict=False))
        if x.ndim != len(shape) + 1 or not fits:
            raise InputError(
                f"data.source: {what} in {source} have shape {x.shape[1:]}, and the model takes "
                f"{shape}. Reshape or transpose them."
            )
        if dtype == "string":
            raise InputError(
                "network.model: the model takes text. Study the part after its text layers, and "
                "give it token numbers."
            )
        if "float" in dtype:
            return np.asarray(x, np.float32)
        with np.errstate(invalid="ignore"):
            if (x.astype(dtype) != x).any():
                raise InputError(
                    f"data.source: the model takes {dtype}, and {what} in {source} are not all "
                    "whole numbers in that range. Check data.preprocess."
                )
        return x
