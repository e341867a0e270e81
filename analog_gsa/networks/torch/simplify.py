"""Folding batch normalization into the product before it, and finding a last softmax."""

from itertools import takewhile

import numpy as np

from ..network import Head
from . import calls
from .backend import nn, torch
from .sites import Fold, Site
from .trace import Step, Trace, Value

_RESHAPES = frozenset({"view", "reshape", "flatten", "squeeze", "unsqueeze", "__getitem__"})
_STATISTICS = ("running_mean", "running_var", "weight", "bias")


def _norm_after(step: Step, trace: Trace, stored: dict[int, str]) -> Step | None:
    """The batch normalization that alone reads a product, by channel, with fixed statistics."""
    if step.name not in calls.SINGLE:
        return None
    (result,) = step.outputs
    if len(result.readers) != 1 or result in trace.outputs:
        return None
    (norm,) = result.readers
    if norm.name != "batch_norm" or "eps" not in norm.kwargs or norm.given["training"]:
        return None
    constants = [step.given.get("bias"), *(norm.given[key] for key in _STATISTICS)]
    fixed = all(value is None or id(value.tensor) in stored for value in constants)
    fixed = fixed and (constants[0] is None or constants[0].tensor.ndim == 1)
    channels_on_axis_1 = result.tensor.ndim == step.given["weight"].tensor.ndim
    return norm if fixed and channels_on_axis_1 else None


def _always_together(site: Site, norm_name: str, trace: Trace) -> bool:
    """Whether both lie in one block whose `forward` never looks at values to choose a path."""
    pairs = zip(site.module.split("."), norm_name.split("."), strict=False)
    block = ".".join(name for name, _ in takewhile(lambda pair: pair[0] == pair[1], pairs))
    inside = all(block in step.modules for step in site.steps)
    return inside and not any(step.decides and block in step.modules for step in trace.steps)


def _numbers(value: Value | None, default: float) -> np.ndarray:
    return np.array(default) if value is None else value.tensor.cpu().numpy().astype(float)


def _fold(site: Site, norm: Step, name: str) -> None:
    """Fold a normalization into a site, in float64 and rounded once, as for Keras models."""
    given = norm.given
    mean, variance = _numbers(given["running_mean"], 0), _numbers(given["running_var"], 1)
    scale = _numbers(given["weight"], 1) / np.sqrt(variance + given["eps"])
    bias = (_numbers(site.steps[0].given.get("bias"), 0) - mean) * scale + _numbers(
        given["bias"], 0
    )
    site.weights = (site.weights * scale).astype(np.float32, order="C")
    running_mean = given["running_mean"].tensor
    folded_bias = torch.from_numpy(bias).float().to(running_mean.device)
    site.fold = Fold(name, running_mean, folded_bias, site.steps[0].name)


def fold_batch_norm(model: nn.Module, sites: list[Site], trace: Trace) -> None:
    """Fold wherever every use of a product goes straight into the same normalization."""
    arrays = [*model.named_parameters(), *model.named_buffers()]
    stored = {id(array): name for name, array in arrays}
    for site in sites:
        found = [_norm_after(step, trace, stored) for step in site.steps]
        norms = [norm for norm in found if norm]
        if site.obstacle or site.direct_uses or not norms or len(norms) < len(found):
            continue
        forms = {
            (step.given.get("bias"), norm.given["eps"], *(norm.given[key] for key in _STATISTICS))
            for step, norm in zip(site.steps, norms, strict=True)
        }
        name = stored[id(norms[0].given["running_mean"].tensor)].rpartition(".")[0]
        if len(forms) == 1 and (not trace.branches or _always_together(site, name, trace)):
            _fold(site, norms[0], name)


def last_activation(trace: Trace) -> Step | None:
    """Find the softmax or sigmoid that makes the model's only output, apart from reshaping."""
    if len(trace.outputs) != 1:
        return None
    (output,) = trace.outputs
    step = output.maker
    while step and step.name in _RESHAPES:
        step = step.inputs[0].maker
    if not step or step.name not in ("softmax", "sigmoid"):
        return None
    result, count = step.outputs[0].tensor, len(trace.inputs[0].tensor)
    same = result.data_ptr() == output.tensor.data_ptr() and result.numel() == output.tensor.numel()
    if not (same and result.is_contiguous() and result.shape[:1] == (count,)):
        return None
    if step.name == "softmax":
        axis = step.given.get("dim")
        axis = 1 if axis is None else axis % result.ndim
        if axis == 0 or result.shape[axis] * count != result.numel():
            return None
    return step


def head_of(trace: Trace) -> Head:
    step = last_activation(trace)
    if step is None:
        return None
    return "softmax" if step.name == "softmax" else "sigmoid"
