"""Reading the user's large weights where they lie, without ever writing to them.

Our copy of a model borrows the memory of such a weight. Any call that might do more than read it
gets a private copy first, as in copy-on-write.
"""

import threading
from collections.abc import Callable

from torch.utils._python_dispatch import TorchDispatchMode

from ...errors import InputError
from . import calls
from .backend import Tensor, nn
from .calls import Call, Given

LARGE = 2**16
"""An array with fewer numbers is simply copied."""
_MARK = "analog_gsa_version"
"""The attribute of a borrowed weight. It holds PyTorch's count of the writes to the original."""
_READING = calls.CASTS | calls.PRODUCTS | calls.LOOKUPS
_lock = threading.Lock()


def borrowed(weight: Tensor) -> nn.Parameter:
    """Make a new parameter that shares the memory of `weight`."""
    ours = nn.Parameter(weight.detach(), requires_grad=False)
    setattr(ours, _MARK, ours._version)  # noqa: SLF001 (no public count)
    return ours


def before(call: Call) -> None:
    """Copy each borrowed weight that `call` might write to, or hand out a view of."""
    if call.name in calls.METADATA:
        return
    writes = any(call.kwargs.get(key) is not None for key in ("out", "max_norm"))
    for tensor in call.tensors:
        if (version := getattr(tensor, _MARK, None)) is None:
            continue
        if version != tensor._version:  # noqa: SLF001 (no public count)
            raise InputError(
                "its weights were changed while it was in use. Leave the model as it is until the "
                "work is done, or give a copy of it"
            )
        if writes or call.name not in _READING:
            with _lock:
                if hasattr(tensor, _MARK):
                    tensor.data = tensor.detach().clone()
                    delattr(tensor, _MARK)


class RevealingCompiledCode(TorchDispatchMode):
    """Makes TorchScript's calls again from Python, so that `before` hears of them too.

    That is slow, and is only for a model's first passes.
    """

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or PyTorch would spend seconds on importing its compiler

    def __torch_dispatch__(
        self,
        function: Callable[..., object],
        types: object,
        args: tuple[object, ...] = (),
        kwargs: Given | None = None,
    ) -> object:
        return function(*args, **(kwargs or {}))
