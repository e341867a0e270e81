"""From a Keras graph to the lane kernels."""

from collections.abc import Callable, Sequence

from ..lanes.builder import Builder, Kernels, LaneValue, Unsupported, Weights
from .backend import keras
from .graph import LayerCall
from .linear import Linear
from .sites import FeedForward
from .survey import ModelSurvey

_L = keras.layers
_ACTIVATIONS = keras.activations


def make_kernels(
    survey: ModelSurvey, analog: Sequence[Linear], shape: Sequence[int]
) -> Kernels | None:
    """Lower a network for inputs of this shape, or return None to leave it to TensorFlow."""
    try:
        return _KerasLowering(survey, analog, shape).kernels()
    except Unsupported:
        return None


class _KerasLowering:
    def __init__(self, survey: ModelSurvey, analog: Sequence[Linear], shape: Sequence[int]) -> None:
        self._survey = survey
        self._places: dict[Linear, tuple[int, int]] = {}
        """Where each analog layer begins in the vector of all weights, and in that of offsets."""
        self._weight_count = column_count = 0
        for linear in analog:
            self._places[linear] = self._weight_count, column_count
            self._weight_count += linear.kernel.size
            column_count += linear.columns
        self._builder = Builder(shape)
        self._skipped = survey.idle | {id(site.folded) for site in survey.sites.values()}

    def kernels(self) -> Kernels:
        graph, values = self._survey.graph, {0: self._builder.input}
        if not graph.steps:
            raise Unsupported
        for step in graph.steps:
            is_head = bool(self._survey.head) and step is graph.steps[-1]
            values[step.outputs[0]] = self._step(step, [values[k] for k in step.inputs], is_head)
        return self._builder.finish([values[k] for k in graph.outputs], self._weight_count)

    def _step(self, step: LayerCall, given: list[LaneValue], is_head: bool) -> LaneValue:
        builder, layer, kind = self._builder, step.operation, type(step.operation)
        if kind is _L.Add and len(given) == 2:
            return builder.add(*given)
        if len(given) != 1 or len(step.outputs) != 1:
            raise Unsupported
        (x,) = given
        if id(layer) in self._skipped or (is_head and kind is _L.Softmax):
            return x
        if getattr(layer, "data_format", None) == "channels_first":
            raise Unsupported
        if kind in (_L.Conv2D, _L.Dense):
            return self._activate(self._product(layer, x), layer.activation, is_head)
        if kind is _L.Activation:
            return self._activate(x, layer.activation, is_head)
        if kind is _L.ReLU and layer.max_value is None:
            if not layer.negative_slope and not layer.threshold:
                return builder.relu(x)
        if kind is _L.ZeroPadding2D:
            return builder.pad(x, (*layer.padding[0], *layer.padding[1]))
        if kind is _L.Flatten:
            return builder.flatten(x)
        return self._pool(layer, x)

    def _activate(
        self, x: LaneValue, activation: Callable[..., object], is_head: bool
    ) -> LaneValue:
        if activation is _ACTIVATIONS.relu:
            return self._builder.relu(x)
        cut_off = is_head and activation in (_ACTIVATIONS.softmax, _ACTIVATIONS.sigmoid)
        if cut_off or activation is _ACTIVATIONS.linear:
            return x
        raise Unsupported

    def _product(self, layer: keras.Layer, x: LaneValue) -> LaneValue:
        site = self._survey.sites[id(layer)]
        assert isinstance(site, FeedForward)
        (linear,) = site.linears
        weights = Weights(linear.weights, site.bias, *self._places.get(linear, (None, None)))
        if type(layer) is _L.Dense:
            return self._builder.dense(x, weights)
        if layer.groups > 1 or tuple(layer.dilation_rate) != (1, 1):
            raise Unsupported
        if layer.padding == "same":
            rows, columns = map(_same_padding, x.shape, layer.kernel_size, layer.strides)
            x = self._builder.pad(x, (*rows, *columns))
        return self._builder.convolution(x, weights, layer.kernel_size, layer.strides)

    def _pool(self, layer: keras.Layer, x: LaneValue) -> LaneValue:
        builder, kind = self._builder, type(layer)
        if kind in (_L.MaxPooling2D, _L.AveragePooling2D) and layer.padding == "valid":
            largest = kind is _L.MaxPooling2D
            return builder.pool(x, "max" if largest else "mean", layer.pool_size, layer.strides)
        if kind in (_L.GlobalMaxPooling2D, _L.GlobalAveragePooling2D):
            pooled = builder.pool(x, "max" if kind is _L.GlobalMaxPooling2D else "mean")
            return pooled if layer.keepdims else builder.flatten(pooled)
        raise Unsupported


def _same_padding(length: int, window: int, stride: int) -> tuple[int, int]:
    """Return how many zeros the padding "same" puts before and after an axis."""
    lack = max((length - 1) // stride * stride + window - length, 0)
    return lack // 2, lack - lack // 2
