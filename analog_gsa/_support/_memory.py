"""Large arrays: the limit on their size, their release, and their alignment."""

import ctypes
import gc
import math
import os
from contextlib import suppress

import numpy as np
import psutil
from numpy.typing import DTypeLike

from ..errors import InputError
from . import _cgroups

_MANY_WEIGHTS = 2**21


def available() -> float:
    """Return `ANALOG_GSA_MEMORY_GB` in bytes, or else half of the machine's or job's memory."""
    setting = os.environ.get("ANALOG_GSA_MEMORY_GB")
    if not setting:
        return min(psutil.virtual_memory().total, _cgroups.memory_bytes()) / 2
    with suppress(ValueError):
        if float(setting) > 0:
            return float(setting) * 1e9
    raise InputError(f"ANALOG_GSA_MEMORY_GB is '{setting}'. Give a number of GB, such as 16.")


def require(size: float, what: str, fix: str) -> None:
    """Refuse `size` bytes if they exceed the limit."""
    limit = available()
    if size > limit:
        raise InputError(
            f"{what} would need {size / 1e9:,.3g} GB of memory, and the limit is "
            f"{limit / 1e9:,.3g} GB. {fix}, or raise the limit with ANALOG_GSA_MEMORY_GB."
        )


def release(weights: int) -> None:
    """Between the steps of work on a large network, give freed memory back to the system.

    glibc keeps freed arrays of a layer's size for the thread that made them, where they add up.
    """
    if weights >= _MANY_WEIGHTS:
        gc.collect()
        with suppress(AttributeError, OSError, TypeError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return zeros that start on a cache line, so that no vector in them straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)
