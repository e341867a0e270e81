"""Calling a user's metric, which may be written for tensors or for NumPy arrays."""

import inspect

import numpy as np

from ...errors import InputError
from ..network import MetricFunction
from .backend import Tensor, torch


def _looks_like_numpy(function: MetricFunction) -> bool:
    """Guess from its code, since `outputs.max(1)[0]`, say, differs on arrays and tensors."""
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)
    if code is None:
        return False
    words = {*code.co_names, *code.co_freevars}
    words.update(word for names in code.co_consts if isinstance(names, tuple) for word in names)
    return bool(words & {"np", "numpy", "axis"}) and not words & {"torch", "F", "dim"}


def _label_tensor(labels: np.ndarray | None) -> Tensor | None:
    """Convert the labels to the types that PyTorch's losses take."""
    if labels is None:
        return None
    return torch.from_numpy(labels.astype(np.float32 if labels.dtype.kind == "f" else np.int64))


def values(function: MetricFunction, outputs: np.ndarray, labels: np.ndarray | None) -> np.ndarray:
    """Call the metric on tensors or on arrays. If both fail, raise the likelier kind's error."""

    def on_arrays() -> object:
        return function(outputs.copy(), None if labels is None else labels.copy())

    def on_tensors() -> object:
        return function(torch.from_numpy(outputs.astype(np.float32)), _label_tensor(labels))

    errors = []
    for call in (on_arrays, on_tensors) if _looks_like_numpy(function) else (on_tensors, on_arrays):
        try:
            result = call()
            if isinstance(result, Tensor):
                return result.detach().cpu().double().numpy()
            if call is on_tensors and isinstance(result, tuple):  # such as (values, indices)
                raise TypeError("the metric returned a tuple")
            return np.asarray(result, np.float64)
        except Exception as error:  # the user's own code
            errors.append(error)
    raise errors[0]


def slopes(function: MetricFunction, outputs: np.ndarray, labels: np.ndarray | None) -> np.ndarray:
    """The derivative (n, k) of the metric's sum."""
    leaf = torch.from_numpy(outputs.astype(np.float32)).requires_grad_()
    result = function(leaf.clone(), _label_tensor(labels))
    if isinstance(result, Tensor) and result.requires_grad:
        (slope,) = torch.autograd.grad(result.sum(), leaf, allow_unused=True)
        if slope is not None:
            return slope.contiguous().numpy()
    name = getattr(function, "__name__", "the function")
    raise InputError(
        f"metrics: {name} has no gradient with respect to the outputs. Write it with "
        "differentiable PyTorch operations, or use 'method: binned'."
    )
