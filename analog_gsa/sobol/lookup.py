"""Finding the bins of values among uneven edges.

Bisecting all the edges takes longer than the rest of an update. So each input's range is cut into
equal cells, a table gives the lowest bin that each cell reaches, and only the few edges within one
cell are left to bisect.
"""

from typing import NamedTuple

import numpy as np

from .._support._simd import inlined, kernel, prefetch

_CELLS_PER_BIN = 4  # so that, unless an input is skewed, most cells hold one edge or none
GUIDE_BYTES_PER_BIN = 2 * _CELLS_PER_BIN


class Guide(NamedTuple):
    """Where to start looking among each input's edges."""

    grid: np.ndarray
    """(inputs, 2): where the cells start, and how many there are per unit of the input."""
    lowest: np.ndarray
    """(inputs, cells): a bin at or below that of any value in the cell."""
    span: np.ndarray
    """(inputs,): how many bins, from that one on, the value may be in."""

    @classmethod
    def of(cls, edges: np.ndarray, guided: np.ndarray) -> "Guide":
        """Only the inputs numbered in `guided` get a table. For the others any edges will do."""
        inputs, bins = len(edges), edges.shape[1] + 1
        # Pages of zeros that are never written take no memory.
        lowest = np.zeros((inputs, _CELLS_PER_BIN * bins), np.uint16)
        guide = cls(np.zeros((inputs, 2)), lowest, np.full(inputs, bins))
        if len(guided) and bins <= np.iinfo(lowest.dtype).max:
            _tabulate(edges, guided, guide)
        return guide


@inlined
def _cell(value: float, start: float, density: float, cells: int) -> np.int32:
    """It never falls as `value` rises, which is all that the tables rely on."""
    place = (value - start) * density
    place = place if place > 0 else 0.0
    return np.int32(place if place < cells - 1 else cells - 1)


@kernel
def _tabulate(edges: np.ndarray, guided: np.ndarray, guide: Guide) -> None:
    bins, cells = edges.shape[1] + 1, guide.lowest.shape[1]
    within = np.empty(cells, np.intp)
    for i in guided:
        used = bins - 1
        while used and edges[i, used - 1] == np.inf:
            used -= 1
        start = edges[i, 0]
        density = cells / (edges[i, used - 1] - start) if used else 0.0
        if not 0 < density < np.inf:
            continue
        within[:] = 0
        for k in range(used):
            within[_cell(edges[i, k], start, density, cells)] += 1
        span, below = within.max() + 1, 0
        for cell in range(cells):
            guide.lowest[i, cell] = min(below, bins - span)
            below += within[cell]
        guide.grid[i, 0], guide.grid[i, 1], guide.span[i] = start, density, span


@inlined
def find_bins(
    edges: np.ndarray, guide: Guide, i: int, values: np.ndarray, bins: np.ndarray, count: int
) -> None:
    """Put the bins of input i's first `count` values into `bins`.

    All are bisected together, a step at a time. That takes no branch, and no value waits for its
    own last step.
    """
    grid, lowest, spans = guide
    at, span, cells = np.uintp, spans[i], lowest.shape[1]
    for k in range(0, edges.shape[1], 8):  # the next input's, a cache line at a time
        prefetch(edges, (i + 1) * edges.shape[1] + k)
        prefetch(lowest, (i + 1) * cells + _CELLS_PER_BIN * k)
    start, density = grid[i, 0], grid[i, 1]
    for r in range(count):
        bins[r] = _cell(values[r], start, density, cells)
    for r in range(count):
        bins[r] = lowest[at(i), at(bins[r])]
    while span > 1:
        half = span >> 1
        for r in range(count):
            bins[r] += half * (edges[at(i), at(bins[r] + half - 1)] <= values[r])
        span -= half
