"""From a graph to the layers that the kernels know, with additions and ReLUs fused in."""

from dataclasses import dataclass, field, replace
from typing import Any

from ..backend import keras
from ..graph import Graph, Step
from ..linear import Linear
from .kernels import DIRECT, MAXIMUM, MEAN, WINOGRAD

# Beyond these sizes the activations leave the cache, and TensorFlow is as fast.
_MOST_CHANNELS, _MOST_VALUES = 128, 2**17


class Unsupported(Exception):
    """The network has a layer that is left to TensorFlow."""


@dataclass(eq=False)
class Tensor:
    shape: tuple[int, ...]  # rows, columns, channels
    margins: list[int] = field(default_factory=lambda: [0, 0, 0, 0])  # top, bottom, left, right


@dataclass(frozen=True)
class View:
    """A tensor as one value of the graph sees it."""

    tensor: Tensor
    padding: tuple[int, ...] = (0, 0, 0, 0)

    @property
    def plain(self) -> Tensor:
        if any(self.padding):
            raise Unsupported
        return self.tensor


@dataclass
class Layer:
    kind: int
    source: View
    target: Tensor
    window: tuple[int, ...] = (1, 1)
    strides: tuple[int, ...] = (1, 1)
    linear: Linear | None = None
    residual: Tensor | None = None
    relu: bool = False


def _tensor(shape: tuple[Any, ...]) -> Tensor:
    if len(shape) not in (1, 3) or None in shape:
        raise Unsupported
    rows, columns, channels = (1, 1, *shape)[-3:]
    if rows * columns * channels > _MOST_VALUES:
        raise Unsupported
    return Tensor((rows, columns, channels))


def _is_relu(activation: Any) -> bool:
    if activation not in (keras.activations.relu, keras.activations.linear):
        raise Unsupported
    return activation is keras.activations.relu


def _convolution(step: Step, source: View) -> Layer:
    linear, conv, target = step.linear, step.operation, _tensor(step.shape)
    assert linear is not None
    channels = (source.tensor.shape[2], target.shape[2])
    if linear.groups > 1 or conv.dilation_rate != (1, 1) or max(channels) > _MOST_CHANNELS:
        raise Unsupported
    padding = list(source.padding)
    for axis in (0, 1) if conv.padding == "same" else ():
        have = source.tensor.shape[axis] + sum(source.padding[2 * axis : 2 * axis + 2])
        lack = max((target.shape[axis] - 1) * conv.strides[axis] + conv.kernel_size[axis] - have, 0)
        padding[2 * axis] += lack // 2
        padding[2 * axis + 1] += lack - lack // 2
    source.tensor.margins = list(map(max, source.tensor.margins, padding))
    tiled = (
        (conv.kernel_size, conv.strides) == ((3, 3), (1, 1))
        and target.shape[0] % 4 == target.shape[1] % 4 == target.shape[2] % 8 == 0
        and min(channels) >= 16  # with fewer, the transforms cost what they save
    )
    view = View(source.tensor, tuple(padding))
    kind, relu = WINOGRAD if tiled else DIRECT, _is_relu(linear.activation)
    return Layer(kind, view, target, conv.kernel_size, conv.strides, linear, relu=relu)


def _layer(step: Step, sources: list[View]) -> Layer:
    layers, operation, kind = keras.layers, step.operation, type(step.operation)
    if kind is layers.Conv2D:
        return _convolution(step, sources[0])
    source, target = sources[0], _tensor(step.shape)
    whole = source.plain.shape[:2]
    if kind is layers.Dense and step.linear:
        window = whole if len(step.shape) == 1 else (1, 1)
        relu = _is_relu(step.linear.activation)
        return Layer(DIRECT, source, target, window, linear=step.linear, relu=relu)
    if kind in (layers.MaxPooling2D, layers.AveragePooling2D) and operation.padding == "valid":
        pool = MAXIMUM if kind is layers.MaxPooling2D else MEAN
        return Layer(pool, source, target, operation.pool_size, operation.strides)
    if kind in (layers.GlobalMaxPooling2D, layers.GlobalAveragePooling2D):
        return Layer(MAXIMUM if kind is layers.GlobalMaxPooling2D else MEAN, source, target, whole)
    # What remains works value by value: a pool over a single one, with a ReLU or a residual.
    layer = Layer(MEAN, source, Tensor(source.tensor.shape))
    if kind is layers.Activation:
        return replace(layer, relu=_is_relu(operation.activation))
    if kind is layers.ReLU and operation.max_value is None:
        if not operation.negative_slope and not operation.threshold:
            return replace(layer, relu=True)
    elif kind is layers.Add and len(sources) == 2:
        if sources[1].plain.shape == source.tensor.shape:
            return replace(layer, residual=sources[1].tensor)
    raise Unsupported


def _fuse(last: Layer, layer: Layer) -> bool:
    """Let `last` do the work of `layer`, if that is only to add to or rectify its result."""
    operands = [layer.source.tensor, layer.residual]
    if layer.linear or (layer.window, layer.strides) != ((1, 1), (1, 1)):
        return False
    if operands.count(last.target) != 1 or (layer.residual and (last.residual or last.relu)):
        return False
    operands.remove(last.target)
    last.residual, last.relu = last.residual or operands[0], last.relu or layer.relu
    return True


def lower(graph: Graph, input_shape: tuple[Any, ...]) -> tuple[list[Layer], Tensor, list[Tensor]]:
    """The layers, the input and the outputs. Raises `Unsupported`."""
    views = {0: View(_tensor(input_shape))}
    readers, layers = graph.readers(), list[Layer]()
    sole = None  # the value that the last layer makes, if only one step reads it
    for step in graph.steps:
        kind, made = type(step.operation), step.outputs[0]
        sources = [views[k] for k in step.inputs]
        if getattr(step.operation, "data_format", None) == "channels_first":
            raise Unsupported
        if kind is keras.layers.ZeroPadding2D:
            views[made] = View(sources[0].plain, sum(step.operation.padding, ()))
        elif kind in (keras.layers.Flatten, keras.layers.Dropout):
            views[made] = View(sources[0].plain)
        else:
            layer = _layer(step, sources)
            if not (sole in step.inputs and _fuse(layers[-1], layer)):
                layers.append(layer)
            views[made] = View(layers[-1].target)
            sole = made if readers[made] == 1 else None
    if not any(type(step.operation) is keras.layers.Conv2D for step in graph.steps):
        raise Unsupported  # dense layers alone are matrix products, which TensorFlow does well
    return layers, views[0].tensor, [views[k].plain for k in graph.outputs]
