"""From a traced pass to the lane kernels."""

from collections.abc import Sequence
from typing import Literal

from ..lanes import builder as lanes
from ..lanes.builder import Builder, Kernels, Unsupported, Weights
from . import calls
from .simplify import last_activation
from .sites import Site
from .trace import Step, Trace, Value

_UNCHANGED = frozenset({"dropout", "dropout2d", "alpha_dropout", "contiguous", "clone", "detach"})
_RESHAPES = frozenset({"view", "reshape", "flatten", "squeeze"})


def make_kernels(trace: Trace, sites: Sequence[Site], analog: Sequence[Site]) -> Kernels | None:
    """Lower a network for inputs of the traced shape, or return None to leave it to PyTorch."""
    try:
        return _TorchLowering(trace, sites, analog).kernels()
    except Unsupported:
        return None


class _TorchLowering:
    def __init__(self, trace: Trace, sites: Sequence[Site], analog: Sequence[Site]) -> None:
        if trace.branches or len(trace.inputs) != 1 or trace.inputs[0].tensor.device.type != "cpu":
            raise Unsupported
        self._trace, self._head = trace, last_activation(trace)
        self._builder = Builder(trace.inputs[0].tensor.shape[1:], channels_first=True)
        self._values = {trace.inputs[0]: self._builder.input}
        self._sites = {step: site for site in sites for step in site.steps}
        folded = [step for step, site in self._sites.items() if site.fold]
        self._folded_norms = {step.outputs[0].readers[0] for step in folded}
        self._places: dict[Site, tuple[int, int]] = {}  # in the vectors of weights and of offsets
        self._size = columns = 0
        for site in analog:
            self._places[site] = (self._size, columns)
            self._size += site.weights.size
            columns += site.columns

    def kernels(self) -> Kernels:
        for step in self._trace.steps:
            if step not in self._trace.live:
                continue
            if len(step.outputs) != 1 or not step.inputs:
                raise Unsupported
            result, (output,) = self._step(step), step.outputs
            in_place = output.tensor is step.inputs[0].tensor and step.name not in _UNCHANGED
            if in_place:  # views of it have changed too, and the kernels know no views
                for stale in [value for value in self._values if value.memory == output.memory]:
                    del self._values[stale]
            self._values[output] = result
        return self._builder.finish(list(map(self._known, self._trace.outputs)), self._size)

    def _known(self, value: object) -> lanes.LaneValue:
        if not isinstance(value, Value) or value not in self._values:
            raise Unsupported
        return self._values[value]

    def _step(self, step: Step) -> lanes.LaneValue:
        builder, name, x = self._builder, step.name, self._known(step.inputs[0])
        before, after = step.inputs[0].tensor.shape, step.outputs[0].tensor.shape
        if name in _UNCHANGED or step in self._folded_norms or step is self._head:
            return x
        if name in ("conv2d", "linear") and step in self._sites:
            return self._product(step, x)
        if name in ("relu", "relu_"):
            return builder.relu(x)
        if name in ("add", "add_", "__add__", "__iadd__") and len(step.args) == 2:
            if not step.kwargs and step.args[1] in step.inputs:
                return builder.add(x, self._known(step.args[1]))
        if name in _RESHAPES and len(after) == 2 and after[0] == before[0]:
            return builder.flatten(x)
        if name == "pad" and len(before) == 4 and len(step.args) == 2 and len(step.args[1]) == 4:
            if step.kwargs.get("mode", "constant") == "constant" and not step.kwargs.get("value"):
                left, right, top, bottom = step.args[1]
                return builder.pad(x, (top, bottom, left, right))
        return self._pool(step, x)

    def _product(self, step: Step, x: lanes.LaneValue) -> lanes.LaneValue:
        site, given = self._sites[step], step.given
        bias = given.get("bias")
        if bias is not None and bias.maker:
            raise Unsupported
        bias = site.fold.bias if site.fold else bias and bias.tensor
        biases = None if bias is None else bias.detach().numpy()
        weights = Weights(site.weights, biases, *self._places.get(site, (None, 0)))
        if step.name == "linear":
            return self._builder.dense(x, weights)
        geometry, (height, width) = step.products[0].geometry, given["weight"].tensor.shape[2:]
        if geometry.groups > 1 or geometry.dilation != (1, 1):
            raise Unsupported
        if isinstance(geometry.padding, str):  # "same"
            padding = ((height - 1) // 2, height // 2, (width - 1) // 2, width // 2)
        else:
            down, across = geometry.padding
            padding = (down, down, across, across)
        return self._builder.convolution(x, weights, (height, width), geometry.stride, padding)

    def _pool(self, step: Step, x: lanes.LaneValue) -> lanes.LaneValue:
        builder, name, after = self._builder, step.name, step.outputs[0].tensor.shape
        kind: Literal["max", "mean"] = "max" if "max" in name else "mean"
        if step.inputs[0].tensor.ndim != 4:
            raise Unsupported
        if name in ("adaptive_avg_pool2d", "adaptive_max_pool2d") and after[2:] == (1, 1):
            return builder.pool(x, kind)
        if name in ("mean", "amax"):
            axes = step.given.get("dim")
            if isinstance(axes, tuple | list) and sorted(axis % 4 for axis in axes) == [2, 3]:
                pooled = builder.pool(x, kind)
                return pooled if len(after) == 4 else builder.flatten(pooled)
        if name in ("max_pool2d", "avg_pool2d"):
            given = step.given
            window = calls.per_axis(given["kernel_size"], 2)
            unusual = (
                any(calls.per_axis(given.get("padding", 0), 2))
                or calls.per_axis(given.get("dilation", 1), 2) != (1, 1)
                or given.get("ceil_mode")
                or given.get("divisor_override")
            )
            if not unusual:
                return builder.pool(
                    x, kind, window, calls.per_axis(given.get("stride") or window, 2)
                )
        raise Unsupported
