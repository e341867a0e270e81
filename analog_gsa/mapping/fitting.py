"""Choosing a layer's row gains and column limits where the predicted loss is least.

The loss is predicted as the sum over weights of curvature times mean squared error. Tables here
are laid out as the weights of one block: (depth, width).
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from .._support._simd import kernel
from ..crossbar import Crossbar
from ..hardware.device import Device
from ..hardware.simulators import make_sampler

Layer = TypeVar("Layer", bound=Crossbar)

_TRIAL_SHAPE = (1, 512, 512)
_STRETCHES = 32
"""Of the device's range. The error is averaged within each."""
_POINTS = 257
_LIMITS_TRIED = 0.95 ** np.arange(90)
"""Shares of a column's largest weight, down to a hundredth."""
_COARSE = 8
"""Every so many of those are tried first, and then the neighbours of the best, by halves."""
_FLOOR = 1e-3
"""As a share of the mean: what a row is taken to have where the examples, or pruning, give it 0."""


@dataclass(frozen=True, eq=False)
class ErrorCurve:
    """A cell's mean squared error against its weight, both as shares of the column's limit."""

    values: np.ndarray
    """At evenly spaced weights from -1 to 1."""

    @classmethod
    def of(cls, device: Device, simulator: str) -> "ErrorCurve":
        """Measured on a trial array, so it has the core, the levels and any drift in it."""
        plain = {"scaling": None, "row_scaling": None, "weight_percentile": 100.0}
        plain |= {"defects": None, "defect_map": None}
        shares = np.linspace(-1, 1, np.prod(_TRIAL_SHAPE), dtype=np.float32)
        trial = Crossbar(0, "a trial array", shares.reshape(_TRIAL_SHAPE))
        sampler = make_sampler(simulator, [trial], [device.model_copy(update=plain)])
        held = sampler.draw([np.random.SeedSequence(0)])[0] * sampler.layout.mapped[0].gains()
        middles, squares = (
            values.reshape(_STRETCHES, -1).mean(axis=1, dtype=float)
            for values in (shares, (held - shares) ** 2)
        )
        # The errors' sizes are carried on in a straight line to the ends of the range.
        sizes = np.sqrt(squares)
        ends = 1.5 * sizes[[0, -1]] - 0.5 * sizes[[1, -2]]
        known = np.r_[-1, middles, 1], np.r_[ends[0], sizes, ends[1]].clip(0)
        return cls(np.interp(np.linspace(-1, 1, _POINTS), *known).astype(np.float32) ** 2)


def with_row_gains(
    layer: Layer, curvature: np.ndarray, by_column: bool, clips: bool = True
) -> Layer:
    """Rows that matter much, or have small weights, get a small gain and so larger conductances.

    `curvature` is (weights,). `by_column` says whether each column will have a scale of its own,
    and `clips` whether that may lie below the largest weight.
    """
    weights, rows = layer.weights.ravel(), layer.shape[0]
    importance, squares, peaks, counts = np.zeros((4, rows))
    for block in layer.blocks:
        sizes = np.abs(block.of(weights))
        scales = sizes.max(axis=0) if by_column else np.ones(sizes.shape[1], np.float32)
        sizes /= np.where(scales > 0, scales, 1)
        importance[block.rows] += block.of(curvature) @ scales**2
        squares[block.rows] += np.einsum("dw,dw->d", sizes, sizes)
        peaks[block.rows] = np.maximum(peaks[block.rows], sizes.max(axis=1))
        counts[block.rows] += sizes.shape[1]
    squares, importance, peaks = (
        _floored(values.reshape(layer.groups, -1), 1)
        for values in (squares / counts, importance, peaks**2)
    )
    by_importance, by_peak = (squares / importance) ** 0.25, np.sqrt(peaks)
    # Unclipped, one enlarged row widens the scale of all. Gains by the rows' peaks never do.
    mixes = [by_importance ** (1 - t) * by_peak**t for t in ((0,) if clips else (0, 0.5, 1))]
    gains = [(mix / mix.max(axis=1, keepdims=True)).ravel().astype(np.float32) for mix in mixes]
    if not clips:
        gains.sort(key=lambda tried: _unclipped_loss(layer, curvature, tried, by_column))
    return replace(layer, row_gains=gains[0])


def _unclipped_loss(
    layer: Crossbar, curvature: np.ndarray, gains: np.ndarray, by_column: bool
) -> float:
    """The predicted loss with these row `gains`, for errors as large as the scale."""
    limits, importance = np.empty((2, layer.shape[1]))
    for block in layer.blocks:
        scaled = block.of(layer.weights.ravel()) / gains[block.rows, None]
        limits[block.columns] = np.abs(scaled).max(axis=0)
        importance[block.columns] = gains[block.rows] ** 2 @ block.of(curvature)
    return float((importance * (limits if by_column else limits.max()) ** 2).sum())


def with_column_limits(layer: Layer, curvature: np.ndarray, errors: ErrorCurve) -> Layer:
    """A lower limit clips more weights, and shrinks the errors of all the others."""
    gains = np.ones(layer.shape[0], np.float32) if layer.row_gains is None else layer.row_gains
    limits = np.empty(layer.shape[1], np.float32)
    for block in layer.blocks:
        by_row = gains[block.rows, None]
        weights, importance = (
            block.of(layer.weights.ravel()) / by_row,
            block.of(curvature) * by_row**2,
        )
        limits[block.columns] = _best_limits(weights, _floored(importance, 0), errors)
    return replace(layer, column_limits=limits)


def _best_limits(weights: np.ndarray, curvature: np.ndarray, errors: ErrorCurve) -> np.ndarray:
    """Search `_LIMITS_TRIED` for each column, from coarse to fine."""
    largest = np.maximum(np.abs(weights).max(axis=0), np.finfo(np.float32).eps)
    shares = (weights / largest).astype(np.float32, copy=False)
    best, least = np.zeros(len(largest), int), np.full(len(largest), np.inf)

    def try_limits(numbers: np.ndarray) -> bool:
        """Keep those that are better. Returns whether any lower limits could be better still."""
        numbers = numbers.clip(0, len(_LIMITS_TRIED) - 1)
        from_clipping, from_errors = np.zeros((2, len(largest)), np.float32)
        limits = _LIMITS_TRIED[numbers].astype(np.float32)
        _add_losses(shares, curvature, limits, errors.values, from_clipping, from_errors)
        loss = from_clipping + limits**2 * from_errors
        np.copyto(best, numbers, where=loss < least)
        np.minimum(least, loss, out=least)
        return bool((from_clipping < least).any())

    for number in range(0, len(_LIMITS_TRIED), _COARSE):
        if not try_limits(np.full(len(largest), number)):
            break
    for step in (_COARSE // 2, _COARSE // 4, _COARSE // 8):
        for numbers in (best - step, best + step):
            try_limits(numbers)
    return _LIMITS_TRIED[best] * largest


@kernel
def _add_losses(
    shares: np.ndarray,
    curvature: np.ndarray,
    limits: np.ndarray,
    curve: np.ndarray,
    from_clipping: np.ndarray,
    from_errors: np.ndarray,
) -> None:
    half = np.float32((len(curve) - 1) / 2)
    to_place, middle = half / limits, half + np.float32(0.5)
    places = np.empty(len(limits), np.uint32)
    for i in range(len(shares)):
        # The look-up has a loop to itself, so that the rest runs on vectors.
        for j in range(len(limits)):
            kept = min(max(shares[i, j], -limits[j]), limits[j])
            from_clipping[j] += curvature[i, j] * (shares[i, j] - kept) ** 2
            places[j] = np.uint32(kept * to_place[j] + middle)
        for j in range(len(limits)):
            from_errors[j] += curvature[i, j] * curve[min(places[j], np.uint32(len(curve) - 1))]


def _floored(values: np.ndarray, axis: int) -> np.ndarray:
    """As shares of their mean along `axis`, and above 0. Where all are 0, they count alike."""
    mean = values.mean(axis=axis, keepdims=True, dtype=float)
    shares = np.divide(values, mean, out=np.ones(values.shape, np.float32), where=mean > 0)
    return np.add(shares, _FLOOR, out=shares)
