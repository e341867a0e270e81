"""Standard normal numbers, faster than NumPy's own."""

import numpy as np

PIECE = 2**15
"""Cells at a time, so that the temporaries stay in the cache."""


def _uniforms(bits: np.random.BitGenerator, pairs: int) -> np.ndarray:
    """The 2 × `pairs` numbers of `Generator.random(dtype=float32)`, in half of its time.

    Each is the leading 24 bits of one half of a 64-bit word.
    """
    halves = bits.random_raw(pairs).astype("<u8", copy=False).view("<u4")
    halves >>= 8
    uniforms = halves.view("<i4").astype(np.float32)  # signed integers convert faster
    uniforms *= 2**-24
    return uniforms


def box_muller(bits: np.random.BitGenerator, devices: int, count: int) -> np.ndarray:
    """Standard normal numbers (devices, count).

    Box-Muller gives two at once, from NumPy's vectorized float32 functions. That takes half the
    time of `standard_normal`.
    """
    pairs = _uniforms(bits, (devices + 1) // 2 * count).reshape(-1, 2, count)
    for pair in pairs:
        radius = np.sqrt(-2 * np.log(1 - pair[0]))
        angle = pair[1] * np.float32(2 * np.pi)
        np.cos(angle, out=pair[0])
        np.sin(angle, out=pair[1])
        pair *= radius
    return pairs.reshape(-1, count)[:devices]
