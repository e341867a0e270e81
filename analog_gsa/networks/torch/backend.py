"""PyTorch itself, or an error that says how to get it."""

from ...errors import InputError

try:
    import torch
    from torch import Tensor, nn
    from torch.nn import functional
    from torch.overrides import TorchFunctionMode
except ModuleNotFoundError as error:
    if error.name != "torch":
        raise
    raise InputError(
        "network.model: a PyTorch model needs PyTorch, which is not installed. "
        "Install the 'torch' extra: pip install 'analog-gsa[torch]'."
    ) from None

__all__ = ["Tensor", "TorchFunctionMode", "functional", "nn", "torch"]
