"""PyTorch itself, or an error that says how to get it."""

from ..._support._imports import heavy_import
from ...errors import InputError

try:
    with heavy_import():
        import torch
        from torch import Tensor, nn
        from torch.nn import functional
        from torch.overrides import TorchFunctionMode
except ModuleNotFoundError as error:
    if error.name != "torch":
        raise
    raise InputError(
        "network.model: a PyTorch model needs PyTorch, which is not installed. "
        "Install it, as analog-gsa's 'torch' extra does: pip install torch safetensors."
    ) from None

__all__ = ["Tensor", "TorchFunctionMode", "functional", "nn", "torch"]
