"""Rebuilding a model that Keras 2 saved. Keras 3's own reader fails on many ordinary ones."""

from collections import defaultdict
from collections.abc import Iterator

import h5py
import numpy as np

from ..backend import keras
from .keras2_layers import make_layer
from .operators import Operator
from .settings import Config, Saved, Unreadable

_CONSTANT = "_CONSTANT_VALUE"  # in the place of a layer's name, before a plain value
_Results = dict[str, list[list[keras.KerasTensor]]]  # by layer, call and output


def text_of(value: object) -> str:
    """Decode an HDF5 attribute, which older files hold as bytes."""
    return value.decode() if isinstance(value, bytes) else str(value)


class Keras2Model:
    """`model` is the Keras 3 model for a Keras 2 configuration, as yet without its weights."""

    def __init__(self, config: Config) -> None:
        self._members: dict[int, list[keras.Layer]] = {}
        """Per model, its layers in the file's order."""
        self.model = self._layer(_decoded(config))

    def _layer(self, saved: Config) -> keras.Layer:
        if saved["class_name"] == "Sequential":
            return self._sequential(saved)
        if saved["class_name"] in ("Functional", "Model"):
            return self._functional(saved["config"])
        return make_layer(saved, self._layer)

    def _sequential(self, saved: Config) -> keras.Layer:
        config = saved["config"]
        if isinstance(config, list):  # before Keras 2.2.3
            config = {"layers": config}
        first = config["layers"][0]
        entries = [entry for entry in config["layers"] if entry["class_name"] != "InputLayer"]
        layers = [self._layer(entry) for entry in entries]
        shape = first["config"].get("batch_input_shape") or config.get("build_input_shape")
        shape = shape or saved.get("build_config", {}).get("input_shape")
        start = []
        if first["class_name"] == "InputLayer":
            start = [_input(first["config"])]
        elif shape:
            start = [keras.Input(batch_shape=shape)]
        model = keras.Sequential([*start, *layers], name=config.get("name"))
        self._members[id(model)] = layers
        return model

    def _functional(self, config: Config) -> keras.Model:
        results: _Results = defaultdict(list)
        layers, waiting = {}, []
        for entry in config["layers"]:
            if entry["class_name"] == "InputLayer":
                results[entry["name"]].append([_input(entry["config"])])
            else:
                layers[entry["name"]] = self._layer(entry)
                waiting += [(entry["name"], k, x) for k, x in enumerate(entry["inbound_nodes"])]
        wiring = _Wiring(results, {*layers, *results}, [waiting, config["output_layers"]])
        while waiting:
            before, waiting = waiting, []
            for name, k, node in before:
                if len(results[name]) == k and wiring.is_ready(node):
                    results[name].append(keras.tree.flatten(wiring.call(layers[name], node)))
                else:
                    waiting.append((name, k, node))
            if len(waiting) == len(before):
                raise Unreadable(
                    f"the inputs of layer '{waiting[0][0]}' are missing. Save it again."
                )
        inputs, outputs = (wiring.filled(config[key]) for key in ("input_layers", "output_layers"))
        model = keras.Model(_unwrapped(inputs), _unwrapped(outputs), name=config.get("name"))
        self._members[id(model)] = list(layers.values())
        return model

    def read_weights(self, group: h5py.Group) -> None:
        """Load the weights from an HDF5 file's group `model_weights`."""
        saved = [(name, _arrays(group[name])) for name in _listed(group, "layer_names")]
        saved = [(name, arrays) for name, arrays in saved if arrays]
        layers = [layer for layer in self._members[id(self.model)] if layer.weights]
        by_name = {layer.name: layer for layer in layers}
        if len(saved) != len(layers):
            raise Unreadable(
                f"it has weights for {len(saved)} layers, and {len(layers)} need some. "
                "Save it again."
            )
        for (name, arrays), in_turn in zip(saved, layers, strict=True):
            self._assign(by_name.get(name.replace("/", "_"), in_turn), arrays)

    def _assign(self, layer: keras.Layer, arrays: list[np.ndarray]) -> None:
        """Assign a layer's arrays. Keras 2 stores all trainable weights first, at any depth."""
        leaves = list(self._leaves(layer))
        ordered = [variable for leaf in leaves for variable in leaf.trainable_weights]
        ordered += [variable for leaf in leaves for variable in leaf.non_trainable_weights]
        variables = list({id(variable): variable for variable in ordered}.values())
        found, needed = ([tuple(x.shape) for x in side] for side in (arrays, variables))
        if found != needed:
            raise Unreadable(
                f"layer '{layer.name}' has weights of shapes {found}, and Keras 3 needs {needed}. "
                "Rebuild the model in Keras 3."
            )
        for variable, array in zip(variables, arrays, strict=True):
            variable.assign(array)
        for leaf in leaves:
            if isinstance(leaf, keras.layers.Normalization):
                leaf.finalize_state()

    def _leaves(self, layer: keras.Layer) -> Iterator[keras.Layer]:
        if isinstance(layer, keras.layers.TimeDistributed):
            yield from self._leaves(layer.layer)
        elif id(layer) in self._members:
            for member in self._members[id(layer)]:
                yield from self._leaves(member)
        else:
            yield layer


class _Wiring:
    """Resolves Keras 2's references to tensors: [layer, call, output] and perhaps keywords."""

    def __init__(self, results: _Results, names: set[str], uses: Saved) -> None:
        self._results, self._names = results, names
        # A nested model's calls count from 0 or from 1, depending on how it was built.
        self._first_call: dict[str, int] = {}
        for name, call, *_ in self._references(uses):
            self._first_call[name] = min(call, self._first_call.get(name, 1))

    def _is_reference(self, part: Saved) -> bool:
        return (
            isinstance(part, list)
            and len(part) in (3, 4)
            and isinstance(part[0], str)
            and (part[0] == _CONSTANT or (part[0] in self._names and isinstance(part[1], int)))
        )

    def _references(self, part: Saved) -> Iterator[list[Saved]]:
        if self._is_reference(part):
            if part[0] != _CONSTANT:
                yield part
            part = part[3:]
        if isinstance(part, (list, tuple, dict)):
            for item in part.values() if isinstance(part, dict) else part:
                yield from self._references(item)

    def is_ready(self, node: Saved) -> bool:
        return all(
            call - self._first_call[name] < len(self._results[name])
            for name, call, *_ in self._references(node)
        )

    def filled(self, part: Saved, keywords: Config | None = None) -> Saved:
        """Replace the references in `part` by tensors, and add their keywords to `keywords`."""
        if self._is_reference(part):
            name, call, output, *more = part
            if more and keywords is not None:
                keywords.update(self.filled(more[0]))
            if name == _CONSTANT:
                return output
            return self._results[name][call - self._first_call.get(name, 0)][output]
        if isinstance(part, dict):
            return {key: self.filled(item, keywords) for key, item in part.items()}
        if isinstance(part, (list, tuple)):
            return type(part)(self.filled(item, keywords) for item in part)
        return part

    def call(self, layer: keras.Layer, node: Saved) -> object:
        keywords: Config = {}
        given = self.filled(node, keywords)
        if isinstance(layer, Operator):
            return layer.connect(given, keywords)
        given = _unwrapped(given)
        if isinstance(layer, (keras.layers.RNN, keras.layers.Bidirectional)):
            if isinstance(given, list):
                given, keywords["initial_state"] = given[0], given[1:]
        if not keywords.get("training"):
            keywords.pop("training", None)
        elif isinstance(layer, keras.layers.Identity):  # in place of an augmentation
            raise Unreadable(f"layer '{layer.name}' is called with training=True. Remove it.")
        return layer(given, **{key: value for key, value in keywords.items() if value is not None})


def _decoded(part: Saved) -> Saved:
    """Unwrap the values, such as tuples, that Keras 2 had to wrap for JSON."""
    if isinstance(part, list):
        return [_decoded(item) for item in part]
    if not isinstance(part, dict):
        return part
    match part.get("class_name"):
        case "__ellipsis__":
            return ...
        case "__tuple__":
            return tuple(_decoded(part["items"] if "items" in part else part["config"]))
        case "TensorShape":
            return part["items"]
        case "__tensor__" | "__numpy__":
            return part["config"]["value"]
    return {key: _decoded(item) for key, item in part.items()}


def _input(config: Config) -> keras.KerasTensor:
    shape, name = config["batch_input_shape"], config["name"].replace("/", "_")
    return keras.Input(batch_shape=shape, dtype=config.get("dtype"), name=name)


def _unwrapped(value: Saved) -> Saved:
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def _listed(group: h5py.Group, key: str) -> list[str]:
    """Read a list of names. HDF5 stores a long list in numbered pieces."""
    pieces = [f"{key}{k}" for k in range(len(group.attrs))]
    present = [piece for piece in (key, *pieces) if piece in group.attrs]
    return [text_of(name) for piece in present for name in group.attrs[piece]]


def _arrays(group: h5py.Group) -> list[np.ndarray]:
    datasets = [group[name] for name in _listed(group, "weight_names")]
    if any(x.external or x.is_virtual or x.file != group.file for x in datasets):
        raise Unreadable(f"the weights of {group.name} lie in another file. Save it again.")
    return [np.asarray(dataset) for dataset in datasets]
