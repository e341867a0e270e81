"""Bin edges from an initial sample.

Edges have shape (inputs, bins - 1) and rise along each row. Bin k is [edge k - 1, edge k), with
the outer edges at infinity. A value's bin depends on the value alone, so ties are never split.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from .._support import _threads

FINE = 4
"""The adaptive partition streams this many times the bins asked for."""


def _levels(bins: int) -> np.ndarray:
    return np.arange(1, bins) / bins


def _equidistant(ordered: np.ndarray, bins: int) -> np.ndarray:
    return np.linspace(ordered[:, 0], ordered[:, -1], bins + 1, axis=1)[:, 1:-1]


def _quantile(ordered: np.ndarray, bins: int) -> np.ndarray:
    # Hyndman and Fan's definition 4.
    return np.quantile(ordered, _levels(bins), axis=1, method="interpolated_inverted_cdf").T


def _invert(cdf: np.ndarray, points: np.ndarray, bins: int) -> np.ndarray:
    return np.array([np.interp(_levels(bins), *pair) for pair in zip(cdf, points, strict=True)])


def _kde(ordered: np.ndarray, bins: int) -> np.ndarray:
    """Quantiles of a Gaussian KDE (Scott's bandwidth), cut off at the sample's range."""
    inputs, n = ordered.shape
    points = 256
    low, span = ordered[:, :1], np.ptp(ordered, axis=1, keepdims=True)
    unit = (ordered - low) / span
    # With the sample rounded to the grid, the CDF is a convolution, and costs the same for any n.
    nearest = np.rint(unit * (points - 1)).astype(np.intp)
    lags = np.arange(1 - points, points) / (points - 1)
    width = unit.std(axis=1, ddof=1) * n**-0.2
    cdf = np.empty((inputs, points))
    for i in range(inputs):
        mass = np.bincount(nearest[i], minlength=points)
        cdf[i] = np.convolve(ndtr(lags / width[i]), mass, mode="valid")
    cdf = (cdf - cdf[:, :1]) / (cdf[:, -1:] - cdf[:, :1])
    return _invert(cdf, low + span * np.linspace(0, 1, points), bins)


def _blend(ordered: np.ndarray, bins: int) -> np.ndarray:
    """Half of the edges follow the probability, half the distance, out beyond the sample."""
    n = ordered.shape[1]
    margin = 0.2 * np.ptp(ordered, axis=1, keepdims=True)
    points = np.hstack([ordered[:, :1] - margin, ordered, ordered[:, -1:] + margin])
    distance = (points - points[:, :1]) / np.ptp(points, axis=1, keepdims=True)
    probability = np.r_[0, (np.arange(n) + 0.5) / n, 1]
    return _invert((distance + probability) / 2, points, bins)


SCHEMES: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
    "equidistant": _equidistant,
    "quantile": _quantile,
    "kde": _kde,
    "adaptive": _blend,
}


def _isolate_point_masses(edges: np.ndarray, lowest: np.ndarray) -> np.ndarray:
    """Move repeated edges just above their value, which gives that value a bin of its own."""
    below = np.hstack([lowest, edges[:, :-1]])
    return np.where(edges <= below, np.nextafter(edges, np.inf), edges)


def _edges_of(ordered: np.ndarray, bins: int, scheme: str) -> np.ndarray:
    edges = np.full((len(ordered), bins - 1), np.inf)
    new = np.ones((len(ordered), ordered.shape[1] + 1), bool)
    new[:, 1:-1] = ordered[:, 1:] != ordered[:, :-1]
    distinct = new.sum(axis=1) - 1
    seen_once = (new[:, 1:] & new[:, :-1]).sum(axis=1)
    # A spike with a thin slab also has few values, but most of them are seen only once.
    few = (distinct == 1) | ((distinct <= bins) & (2 * seen_once <= distinct))
    for i in np.flatnonzero(few & (distinct > 1)):
        values = ordered[i, new[i, :-1]]
        cuts = np.maximum((values[:-1] + values[1:]) / 2, np.nextafter(values[:-1], np.inf))
        # Spare edges keep values beyond the initial range apart from those within it.
        spare = [values[-1] + (values[-1] - cuts[-1]), values[0] - (cuts[0] - values[0])]
        chosen = np.sort(np.r_[cuts, spare][: bins - 1])
        edges[i, : len(chosen)] = chosen
    if not few.all():
        rest = ordered[~few]
        edges[~few] = _isolate_point_masses(SCHEMES[scheme](rest, bins), rest[:, :1])
    return edges


def choose_edges(sample: np.ndarray, bins: int, scheme: str) -> np.ndarray:
    """Edges for `sample` (n, inputs). Unused edges are infinite, as are a constant input's.

    Under every scheme, an input that takes at most `bins` values gets a bin for each.
    """
    edges = np.empty((sample.shape[1], bins - 1))
    step = max(1, 2**19 // len(sample))

    def work(start: int, stop: int) -> None:
        for first in range(start, stop, step):
            part = slice(first, min(first + step, stop))
            ordered = np.array(sample[:, part].T, order="C")
            ordered.sort(axis=1)
            edges[part] = _edges_of(ordered.astype(np.float64), bins, scheme)

    _threads.split(work, len(edges), grain=step)
    return edges


def growing_edges(centre: float, reach: float, bins: int) -> np.ndarray:
    """Edges for an input that was `centre` all through the initial sample.

    `centre` has its own bin, between equal bins that cover `centre ± reach`. Their width is a
    power of two, so a greater reach only ever joins whole bins: what was counted stays exact,
    whatever the order of the rows.
    """
    side = (bins - 1) // 2
    width = 2.0 ** (np.floor(np.log2(reach / side)) + 1) if reach else 0.0
    steps = width * np.arange(1, side)
    above = np.nextafter(centre, np.inf)
    edges = np.r_[centre - steps[::-1], centre, above, np.maximum(centre + steps, above)]
    return np.r_[edges, [np.inf] * (bins - 1 - len(edges))]


def even_spacing(edges: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Rows a, b, c of `dtype`, such that `(x - a) * b + c` is k + 1 at edge k.

    Where the edges are uneven it is always 1, as if every x were on an edge. c makes up for the
    rounding of a, so float32 serves even for inputs that vary little about a large mean.
    """
    spacing = np.zeros((3, len(edges)), dtype)
    count = edges.shape[1]
    for start in range(0, len(edges), 4096):
        part = edges[start : start + 4096]
        with np.errstate(all="ignore"):
            a = part[:, :1].astype(dtype)
            b = ((count - 1) / (part[:, -1:] - part[:, :1])).astype(dtype)
            c = 1 + (a - part[:, :1]) * b
            miss = np.abs((part - a) * b + c - np.arange(1, count + 1)).max(axis=1, keepdims=True)
            even = (miss < 2e-7 * count) & (np.abs(c) < count)
        spacing[:, start : start + 4096] = np.where(even, np.hstack([a, b, c]), (0, 0, 1)).T
    return spacing
