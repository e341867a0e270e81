"""A fingerprint of a model's weights and behaviour, which no process or processor changes."""

import hashlib
import types
from collections.abc import Iterator

import numpy as np

from .backend import Tensor, nn, torch
from .trace import Trace, Value

_PLAIN = (bool, int, str, bytes, type(None), type(...), torch.dtype)


def _exact(tensor: Tensor) -> str:
    values = tensor.detach().cpu().to_dense().contiguous()
    values = values.float() if values.is_floating_point() else values
    return f"{tuple(tensor.shape)} {hashlib.sha256(values.numpy().ravel().data).hexdigest()}"


def _rough(tensor: Tensor) -> str:
    """Summarize a table that the model computed, whose last bits depend on the processor."""
    if not tensor.is_floating_point():
        return _exact(tensor)
    values = tensor.detach().cpu().to_dense().double().numpy().ravel()
    values = np.nan_to_num(values, nan=0.5, posinf=1.5, neginf=-1.5)
    ramp = 1 + np.arange(values.size) % 251
    sums = (np.abs(values) @ ramp, (np.abs(values) + values / 2) @ ramp)
    return f"{tuple(tensor.shape)} {sums[0]:.4g} {sums[1]:.4g}"


def _text(value: object, names: dict[Value, str]) -> str:
    """Write a value as text that depends on no address, device or order of a set."""
    if isinstance(value, Value):
        return names[value]
    if isinstance(value, float | np.floating):
        return f"{value:.7g}"
    if isinstance(value, np.integer):
        return str(value)
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, slice):
        return _text(["slice", value.start, value.stop, value.step], names)
    if isinstance(value, list | tuple):
        return f"({','.join(_text(part, names) for part in value)})"
    if isinstance(value, set | frozenset):
        return str(sorted(_text(part, names) for part in value))
    if isinstance(value, dict):
        return str(sorted(_text(pair, names) for pair in value.items() if pair[0] != "device"))
    if isinstance(value, Tensor):
        return _rough(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return _rough(torch.tensor(value))
    if isinstance(value, types.FunctionType):
        return _text(value.__code__, names)
    if isinstance(value, types.CodeType):
        return _text([value.co_code, value.co_names, value.co_consts], names)
    return type(value).__name__


def _path(model: nn.Module, trace: Trace, stored: set[str]) -> Iterator[str]:
    """Describe the traced calls, up to the first that depends on the examples' values."""
    names = {value: f"input {k}" for k, value in enumerate(trace.inputs)}
    keys = {id(array): name for name, array in model.named_buffers() if name in stored}
    keys |= {id(array): name for name, array in model.named_parameters()}
    for number, step in enumerate(trace.steps):
        if any(value.hidden for value in step.inputs):
            return
        for value in step.inputs:
            if value not in names:
                names[value] = keys.get(id(value.tensor)) or _rough(value.tensor)
        yield _text([step.name, step.args, step.kwargs], names)
        if step.decides:
            return
        names |= {value: f"{number}.{k}" for k, value in enumerate(step.outputs)}
    yield str([names.get(value) for value in trace.outputs])


def _code(model: nn.Module, ignored: tuple[str, ...] = ()) -> Iterator[str]:
    """Describe every module's settings, and the methods of those that are not PyTorch's."""
    for name, module in model.named_modules():
        settings = {key: value for key, value in vars(module).items() if not key.startswith("_")}
        for key in ("training", *ignored):
            settings.pop(key, None)
        yield _text([name, type(module).__name__, settings], {})
        yield from map(_rough, module.buffers(recurse=False))
        for kind in type(module).__mro__:
            if kind.__module__.split(".")[0] not in ("torch", "builtins", "analog_gsa"):
                for key, method in sorted(vars(kind).items()):
                    if isinstance(method, types.FunctionType) and key != "__init__":
                        yield _text([key, method], {})


def digest_of(state: dict[str, Tensor], model: nn.Module, trace: Trace | None) -> str:
    """SHA-256 of the state dict as the user has it, and of what the settled `model` does.

    A trace shows the length of its sequences. Without one, the model's code stands in for it.
    """
    counters = ("num_batches_tracked",)  # of training, which no output depends on
    lines = [f"{key} {_exact(state[key])}" for key in sorted(state) if not key.endswith(counters)]
    lines += _path(model, trace, set(state)) if trace else _code(model, ("name_or_path",))
    if trace and trace.branches:  # one pass does not show the other paths
        lines += _code(model)
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()
