"""A record of the PyTorch functions that one pass through a model calls."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ...errors import InputError
from . import borrowing, calls
from .backend import Tensor, TorchFunctionMode, nn, torch
from .calls import Call, Given

_SHAPED_BY_VALUES = frozenset(
    {"nonzero", "argwhere", "masked_select", "unique", "unique_consecutive", "bincount"}
)


@dataclass(eq=False)
class Value:
    """A tensor between two writes to it."""

    tensor: Tensor
    varies: bool = False
    """Whether it depends on the examples or on a product."""
    maker: "Step | None" = None
    readers: list["Step"] = field(default_factory=list)
    hidden: bool = False
    """Whether code that PyTorch does not report made it, such as a TorchScript function."""

    @cached_property
    def memory(self) -> int:
        """An address that is the same for all views of one tensor."""
        dense = self.tensor.layout == torch.strided
        return self.tensor.untyped_storage().data_ptr() if dense else id(self.tensor)


@dataclass(eq=False)
class Step:
    """One call. In `args` and `kwargs`, a `Value` stands for each tensor."""

    name: str
    args: tuple[Any, ...]
    kwargs: Given
    inputs: list[Value]
    modules: tuple[str, ...]
    """The modules whose `forward` was running, outermost first."""
    products: list[calls.Product] = field(default_factory=list)
    outputs: list[Value] = field(default_factory=list)
    decides: bool = False
    """Whether it shows varying values to Python, which may then take another path; or reads a
    hidden value, whose path is unknown."""

    @property
    def given(self) -> Given:
        return calls.named(self.name, self.args, self.kwargs)


@dataclass
class Trace:
    inputs: list[Value]
    steps: list[Step]
    outputs: list[Value]

    @cached_property
    def branches(self) -> bool:
        """Whether other examples, or other weights, may take another path."""
        return any(step.decides for step in self.steps) or any(v.hidden for v in self.outputs)

    @cached_property
    def live(self) -> set[Step]:
        """The steps that the outputs depend on. Going by memory catches writes through views."""
        needed, live = {value.memory for value in self.outputs}, set()
        for step in reversed(self.steps):
            if step.decides or any(value.memory in needed for value in step.outputs):
                live.add(step)
                needed.update(value.memory for value in step.inputs)
        return live

    def longest_branch_first(self) -> list[Step]:
        """All steps, with a block's shortcut after its main branch, however they were called."""
        depth: dict[Step | None, int] = {None: 0}
        for step in self.steps:
            deepest = max((depth[value.maker] for value in step.inputs), default=0)
            depth[step] = deepest + sum(not product.numbered_last for product in step.products)
        ordered: dict[Step, None] = {}
        pending = self.steps[::-1] + [value.maker for value in self.outputs[::-1] if value.maker]
        while pending:
            makers = [] if pending[-1] in ordered else [v.maker for v in pending[-1].inputs]
            if missing := [maker for maker in makers if maker and maker not in ordered]:
                pending.append(max(missing, key=depth.__getitem__))
            else:
                ordered[pending.pop()] = None
        return list(ordered)


class Plain(TorchFunctionMode):
    """Runs a model as it is written. Under any mode, attention layers avoid their fused paths."""

    def __init__(self, in_float32: bool, forbidden: Collection[int] = ()) -> None:
        """With `in_float32`, casts to other precisions are undone. `forbidden` has tensor ids."""
        super().__init__()
        self._in_float32, self._forbidden = in_float32, forbidden

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: tuple[object, ...] = (),
        kwargs: Given | None = None,
    ) -> object:
        call = Call(calls.name_of(function), function, args, kwargs or {})
        borrowing.before(call)
        return self.handle(call)

    def handle(self, call: Call) -> object:
        if self._forbidden and call.name not in calls.METADATA:
            if any(id(tensor) in self._forbidden for tensor in call.tensors):
                raise InputError(
                    "a copy of the model still uses the original's weights, through a hook, a "
                    "lambda or a global variable. Reach layers through `self` in `forward`"
                )
        result = call.run()
        if self._in_float32 and isinstance(result, Tensor) and result.is_floating_point():
            return result.float()
        return result


class _Recorder(Plain):
    def __init__(
        self, inputs: Sequence[Tensor], in_float32: bool, lasting: Collection[int] | None
    ) -> None:
        """`lasting` has the ids of the tensors that outlive a pass, if they are known."""
        super().__init__(in_float32)
        self._lasting = lasting
        self.values = {id(tensor): Value(tensor, varies=True) for tensor in inputs}
        self.steps: list[Step] = []
        self.modules: list[str] = []
        self._written: set[int] = set()  # memory that varying values were written into

    def value_of(self, tensor: Tensor) -> Value:
        if id(tensor) not in self.values:
            hidden = self._lasting is not None and id(tensor) not in self._lasting
            self.values[id(tensor)] = Value(tensor, varies=hidden, hidden=hidden)
        return self.values[id(tensor)]

    def handle(self, call: Call) -> object:
        result = super().handle(call)
        if call.name in calls.METADATA or (call.name in calls.CASTS and result is call.args[0]):
            return result
        inputs: list[Value] = []

        def read(tensor: Tensor) -> Value:
            inputs.append(self.value_of(tensor))
            return inputs[-1]

        recorded = call.with_tensors(read)
        step = Step(call.name, recorded.args, recorded.kwargs, inputs, tuple(self.modules))
        # `addmm` of two constants makes weights, as when a low-rank update is merged.
        if call.name in calls.PRODUCTS and (
            call.name != "addmm" or self._varies(step.given["input"])
        ):
            step.products = calls.products_of(call.name, call.given)
        varies = bool(step.products) or any(map(self._varies, inputs))
        made = [call.args[0]] if call.name == "__setitem__" else list(calls.tensors_in(result))
        step.decides = varies and (not made or self._shaped_by_values(step))
        step.decides |= any(value.hidden for value in inputs)
        step.outputs = [Value(tensor, varies, step) for tensor in made]
        for value in inputs:
            value.readers.append(step)
        for value in step.outputs:
            self.values[id(value.tensor)] = value
            if varies:
                self._written.add(value.memory)
        self.steps.append(step)
        return result

    def _varies(self, value: object) -> bool:
        return isinstance(value, Value) and (value.varies or value.memory in self._written)

    def _shaped_by_values(self, step: Step) -> bool:
        if step.name == "__getitem__":
            indices = [value for value in step.inputs[1:] if self._varies(value)]
            return any(v.tensor.dtype == torch.bool or not v.tensor.ndim for v in indices)
        return step.name in _SHAPED_BY_VALUES or (step.name == "where" and len(step.args) == 1)


def record(
    model: nn.Module,
    inputs: Sequence[Tensor],
    call: Callable[[nn.Module, Sequence[Tensor]], object],
    in_float32: bool,
    earlier: Trace | None = None,
) -> Trace:
    """Trace `call(model, inputs)`. This leaves hooks on `model`, so give it a twin.

    An `earlier` trace tells constants, which both passes read, from hidden values.
    """
    lasting = None
    if earlier:
        lasting = {id(value.tensor) for step in earlier.steps for value in step.inputs}
    recorder = _Recorder(inputs, in_float32, lasting)
    given = [recorder.value_of(tensor) for tensor in inputs]

    def leave(*_: object) -> None:
        recorder.modules.pop()

    for name, module in model.named_modules():
        if not isinstance(module, torch.jit.ScriptModule):
            module.register_forward_pre_hook(lambda *_, name=name: recorder.modules.append(name))
            module.register_forward_hook(leave)
    with recorder:
        returned = call(model, inputs)
    return Trace(given, recorder.steps, list(map(recorder.value_of, calls.tensors_in(returned))))
