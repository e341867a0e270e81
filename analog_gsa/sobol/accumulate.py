"""The compiled update: add each row's output to the bin that each of its inputs falls in."""

import numpy as np

from .. import _threads
from .._simd import add_four, inlined, kernel, prefetch

# Rows lie far apart in memory, so a block is wide enough for the prefetcher to follow each. Its
# bins are found first, in a loop that vectorizes; sums are then added a few inputs at a time, so
# that those inputs' bins stay in the first-level cache.
_ROWS, _WIDTH, _NARROW = 128, 256, 8
_GRAIN = 2**17  # values; fewer are not worth a thread's while
_UNSURE = 0xFFFF


@inlined
def _search(edges: np.ndarray, i: int, value: float) -> int:
    """Bisection mispredicts every other branch, so the last 64 edges are counted instead."""
    low, size = 0, edges.shape[1]
    while size > 64:
        half = size >> 1
        low += half * (edges[i, np.uintp(low + half - 1)] <= value)
        size -= half
    below = 0
    for k in range(size):
        below += edges[np.uintp(i), np.uintp(low + k)] <= value
    return low + below


@kernel
def _add(
    x: np.ndarray,
    powers: np.ndarray,
    edges: np.ndarray,
    spacing: np.ndarray,
    sums: np.ndarray,
    start: int,
    stop: int,
) -> None:
    outputs, inputs, bins, _ = sums.shape
    real = spacing.dtype.type
    half, last, sure = real(0.5), real(bins - 0.5), real(0.5 - 1e-6 * bins)
    # Unsigned indices spare Numba its check for negative ones, which would stop vectorization.
    at = np.uintp
    found = np.empty((_ROWS, _WIDTH + 32), np.uint16)  # padded against cache-set conflicts
    for left in range(start, stop, _WIDTH):
        width = min(_WIDTH, stop - left)
        for top in range(0, len(x), _ROWS):
            rows = min(_ROWS, len(x) - top)
            for r in range(rows):
                later = ((top + r + 2) * x.strides[0]) // x.itemsize + left
                for j in range(0, width, 64 // x.itemsize):
                    prefetch(x, later + j)
                # Arithmetic finds the bin, except near an edge or among uneven ones.
                unsure = False
                for j in range(width):
                    i = at(left + j)
                    place = (x[at(top + r), i] - spacing[0, i]) * spacing[1, i] + spacing[2, i]
                    place = place if place > half else half
                    place = place if place < last else last
                    k = np.floor(place)
                    doubt = abs(place - k - half) > sure
                    found[r, j] = np.int32(real(_UNSURE) if doubt else k)
                    unsure |= doubt
                if unsure:
                    for j in range(width):
                        if found[r, j] == _UNSURE:
                            found[r, j] = _search(edges, left + j, x[top + r, left + j])
            lines = (_NARROW * bins // 2 + rows - 1) // rows
            for output in range(outputs):
                for first in range(0, width, _NARROW):
                    base = 4 * (output * inputs + left + first) * bins
                    ahead = base + 4 * _NARROW * bins
                    for r in range(rows):
                        # Bins are hit in random order, which no prefetcher follows by itself.
                        for line in range(r * lines, (r + 1) * lines):
                            prefetch(sums, ahead + 8 * line)
                        source = 4 * (output * len(x) + top + r)
                        if first + _NARROW <= width:  # a fixed length, so that it unrolls
                            for j in range(_NARROW):
                                cell = j * bins + found[r, at(first + j)]
                                add_four(sums, base + 4 * cell, powers, source)
                        else:
                            for j in range(width - first):
                                cell = j * bins + found[r, at(first + j)]
                                add_four(sums, base + 4 * cell, powers, source)


def accumulate(
    x: np.ndarray, deviations: np.ndarray, edges: np.ndarray, spacing: np.ndarray, sums: np.ndarray
) -> None:
    """Add the powers 0 to 3 of `deviations` (n, outputs) to `sums` (outputs, inputs, bins, 4).

    `spacing` is `even_spacing(edges, x.dtype)`.
    """
    powers = np.ones((deviations.shape[1], len(x), 4))
    for power in (1, 2, 3):
        powers[..., power] = powers[..., power - 1] * deviations.T
    _threads.split(
        lambda start, stop: _add(x, powers, edges, spacing, sums, start, stop),
        x.shape[1],
        grain=max(_GRAIN // len(x), 64),
    )


@kernel
def _all_finite(x: np.ndarray) -> bool:
    bad = False
    for r in range(x.shape[0]):
        for j in range(x.shape[1]):
            bad |= x[r, j] - x[r, j] != 0
    return not bad


def all_finite(x: np.ndarray) -> bool:
    """Whether a matrix is free of NaN and infinity, without an array of flags."""
    x = x.T if x.flags.f_contiguous and not x.flags.c_contiguous else x
    verdicts: list[bool] = []
    _threads.split(
        lambda start, stop: verdicts.append(_all_finite(x[start:stop])),
        len(x),
        grain=4 * _GRAIN // max(x.shape[1], 1),
    )
    return all(verdicts)
