"""The compiled update: add each row's output to the bin that each of its inputs falls in."""

import numpy as np

from .._support import _threads
from .._support._simd import add_four, kernel, prefetch
from .lookup import Guide, find_bins

# Rows lie far apart in memory, so a block is wide enough for the prefetcher to follow each. Its
# bins are found first, in a loop that vectorizes; sums are then added a few inputs at a time, so
# that those inputs' bins stay in the first-level cache.
_ROWS, _WIDTH, _NARROW = 128, 256, 8
_GRAIN = 2**16  # values; fewer are not worth a thread's while


@kernel
def _add(
    x: np.ndarray,
    powers: np.ndarray,
    edges: np.ndarray,
    spacing: np.ndarray,
    guide: Guide,
    sums: np.ndarray,
    start: int,
    stop: int,
) -> None:
    outputs, inputs, bins, _ = sums.shape
    real = spacing.dtype.type
    half, last, sure = real(0.5), real(bins - 0.5), real(0.5 - 1e-6 * bins)
    # Unsigned indices spare Numba its check for negative ones, which would stop vectorization.
    at = np.uintp
    found = np.empty((_ROWS, _WIDTH + 16), np.int32)  # padded against cache-set conflicts
    firsts = (np.arange(_WIDTH) * bins).astype(np.int32)  # bins are numbered across the block
    nearby = np.empty((_ROWS, _WIDTH + 16), x.dtype)  # a block of x, to be read by column
    doubted = np.empty(_WIDTH, np.bool_)
    values, searched = np.empty(_ROWS), np.empty(_ROWS, np.int32)
    for left in range(start, stop, _WIDTH):
        width = min(_WIDTH, stop - left)
        all_uneven = not spacing[1, left : left + width].any()
        for top in range(0, len(x), _ROWS):
            rows = min(_ROWS, len(x) - top)
            doubted[:] = all_uneven
            for r in range(rows):
                later = ((top + r + 2) * x.strides[0]) // x.itemsize + left
                for j in range(0, width, 64 // x.itemsize):
                    prefetch(x, later + j)
                if all_uneven:
                    for j in range(width):
                        nearby[r, j] = x[at(top + r), at(left + j)]
                    continue
                # Arithmetic finds the bin, except near an edge or among uneven ones.
                for j in range(width):
                    i = at(left + j)
                    place = (x[at(top + r), i] - spacing[0, i]) * spacing[1, i] + spacing[2, i]
                    place = place if place > half else half
                    place = place if place < last else last
                    k = np.floor(place)
                    found[r, j] = firsts[j] + np.int32(k)
                    doubted[j] |= abs(place - k - half) > sure
            for j in range(width):
                if doubted[j]:
                    for r in range(rows):
                        values[r] = nearby[r, j] if all_uneven else x[at(top + r), at(left + j)]
                    find_bins(edges, guide, left + j, values, searched, rows)
                    for r in range(rows):
                        found[r, j] = firsts[j] + searched[r]
            whole = width - width % _NARROW
            for output in range(outputs):
                base, source = 4 * (output * inputs + left) * bins, 4 * (output * len(x) + top)
                for first in range(0, whole, _NARROW):
                    for r in range(rows):
                        # Bins are hit in random order, which no prefetcher follows by itself.
                        ahead = base + 4 * (first + _NARROW) * bins + 32 * min(r, bins)
                        for line in range(4):
                            prefetch(sums, ahead + 8 * line)
                        for j in range(_NARROW):
                            cell = found[r, at(first + j)]
                            add_four(sums, base + 4 * cell, powers, source + 4 * r)
                for j in range(whole, width):
                    for r in range(rows):
                        add_four(sums, base + 4 * found[r, at(j)], powers, source + 4 * r)


def accumulate(
    x: np.ndarray,
    deviations: np.ndarray,
    edges: np.ndarray,
    spacing: np.ndarray,
    guide: Guide,
    sums: np.ndarray,
) -> None:
    """Add the powers 0 to 3 of `deviations` (n, outputs) to `sums` (outputs, inputs, bins, 4).

    `spacing` is `even_spacing(edges, x.dtype)`, and `guide` is for the same edges.
    """
    powers = np.ones((deviations.shape[1], len(x), 4))
    powers[..., 1:] = deviations.T[..., None]
    powers.cumprod(axis=2, out=powers)
    _threads.split(
        lambda start, stop: _add(x, powers, edges, spacing, guide, sums, start, stop),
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
        grain=8 * _GRAIN // max(x.shape[1], 1),
    )
    return all(verdicts)
