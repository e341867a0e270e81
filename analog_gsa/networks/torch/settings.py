"""The PyTorch settings under which we run a model. Each holds for one thread, and is restored."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from .backend import torch


@cache
def _native(name: str) -> Callable[[int], int] | None:
    """A function of the OpenMP or MKL library that PyTorch is linked to, where there is one."""
    try:
        return getattr(ctypes.CDLL(torch._C.__file__), name)  # noqa: SLF001 (its shared library)
    except (OSError, AttributeError):
        return None


@contextmanager
def _on_this_thread_alone() -> Iterator[None]:
    """Keep PyTorch to this thread. Ours fill the cores, and sums must not vary with them.

    `torch.set_num_threads` would change the user's other threads too.
    """
    before = torch.get_num_threads()  # a thread's first call sets its counts
    with ExitStack() as restore:
        if set_openmp := _native("omp_set_num_threads"):
            set_openmp(1)
            restore.callback(set_openmp, before)
        if set_mkl := _native("MKL_Set_Num_Threads_Local"):
            restore.callback(set_mkl, set_mkl(1))
        yield


@contextmanager
def own_settings(device: torch.device, gradients: bool = False) -> Iterator[None]:
    """Use one thread, no autocast, and gradients as asked, whatever the caller has set."""
    with (
        torch.inference_mode(False),
        torch.set_grad_enabled(gradients),
        torch.autocast("cuda" if device.type == "cuda" else "cpu", enabled=False),
        _on_this_thread_alone(),
    ):
        yield
