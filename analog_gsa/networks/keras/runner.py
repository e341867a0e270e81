"""Calling a model as `predict` does, with other code in some layers, and leaving it as it was."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

from .backend import Array, keras, lock, tf
from .inputs import Inputs

Overrides = Sequence[tuple[keras.Layer, str, object]]
"""Attributes to set for a while, each as (layer, attribute, value)."""


@contextmanager
def overridden(overrides: Overrides) -> Iterator[None]:
    """Set attributes for a while, unseen by Keras's tracking of them."""
    with lock, ExitStack() as undo:
        for layer, name, value in overrides:
            attributes: dict[str, object] = layer.__dict__
            if name in attributes:
                undo.callback(attributes.__setitem__, name, attributes[name])
            else:
                undo.callback(attributes.pop, name)
            attributes[name] = value
        yield


def sublayers(layer: keras.Layer) -> list[keras.Layer]:
    """The layers that `layer` holds itself."""
    if isinstance(layer, keras.Model):
        return list(layer.layers)
    return layer._flatten_layers(include_self=False, recursive=False)  # noqa: SLF001 (no public way)


def named_layers(model: keras.Model) -> dict[str, keras.Layer]:
    """Name every layer at any depth once, as `outer/inner`. A cell takes its layer's name."""
    named: dict[str, keras.Layer] = {}
    seen = set()

    def visit(layer: keras.Layer, path: str) -> None:
        if id(layer) in seen:
            return
        seen.add(id(layer))
        if isinstance(layer, keras.layers.RNN):
            named[f"{path}/"] = layer
            visit(layer.cell, path)
            return
        name, copies = path, 1
        while name in named:  # only a model's own layers must differ in name
            copies += 1
            name = f"{path}#{copies}"
        named[name] = layer
        for inner in sublayers(layer):
            visit(inner, f"{name}/{inner.name}")

    for layer in sublayers(model):
        visit(layer, layer.name)
    return named


def _unrolled(
    layer: keras.layers.RNN,
    sequences: tf.Tensor,
    initial_state: list[tf.Tensor],
    mask: tf.Tensor | None,
    training: bool = False,
) -> object:
    """A recurrent layer's loop over time, written out step by step.

    Unrolled and going backwards, Keras blanks the masked steps in the wrong order. So this turns
    the sequences round and goes forwards.
    """
    if layer.go_backwards:
        sequences, mask = keras.tree.map_structure(
            lambda x: None if x is None else tf.reverse(x, [1]), (sequences, mask)
        )
    with overridden([(layer, "unroll", True), (layer, "go_backwards", False)]):
        return type(layer).inner_loop(layer, sequences, initial_state, mask, training)


class Runner:
    """Holds the model's variables as they are now: no pass changes them, or sees later changes."""

    def __init__(self, model: keras.Model, inputs: Inputs) -> None:
        self.model, self.inputs = model, inputs
        self.layers = named_layers(model)
        self._values = [(v, tf.convert_to_tensor(v.value)) for v in model.variables]
        # On a GPU, cuDNN would run the whole layer without calling its cell.
        recurrent = [layer for layer in self.layers.values() if isinstance(layer, keras.layers.RNN)]
        self._always = [(layer, "use_cudnn", False) for layer in recurrent]
        self.unrolling: Overrides = [
            (layer, "inner_loop", partial(_unrolled, layer))
            for layer in recurrent
            if not layer.unroll
        ]
        """With these, a trace holds every step of a recurrent layer, and no loop."""

    @contextmanager
    def session(self, overrides: Overrides = ()) -> Iterator[None]:
        """Prepare the model for `call`. Its state carries over between the calls of a session."""
        with overridden([*self._always, *overrides]), ExitStack() as undo:
            if overrides:  # a layer's own tf.function would bypass them, or remember them
                undo.callback(tf.config.run_functions_eagerly, tf.config.functions_run_eagerly())
                tf.config.run_functions_eagerly(True)
            with keras.StatelessScope(self._values):
                yield

    def returned(self, arrays: Sequence[Array]) -> object:
        """What the model returns for one array or tensor per input."""
        return self.model(self.inputs.packed(arrays), training=False)

    def call(self, arrays: Sequence[Array]) -> list[tf.Tensor]:
        """Run the model as `returned` does, and flatten the result into a list."""
        return tensors_in(self.returned(arrays))


def tensors_in(returned: object) -> list[tf.Tensor]:
    return [part for part in keras.tree.flatten(returned) if part is not None]
