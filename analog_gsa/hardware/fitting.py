"""Choosing a layer's row gains and column limits where the predicted loss is least.

The loss is predicted as the sum over weights of curvature times mean squared error. Tables here
are laid out as the weights of one block: (depth, width).
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..crossbar import Crossbar
from .device import Device
from .simulators import make_sampler

Layer = TypeVar("Layer", bound=Crossbar)

_TRIAL_SHAPE = (1, 512, 512)
_STRETCHES = 32
"""Of the device's range. The error is averaged within each."""
_POINTS = 257
_LIMITS_TRIED = 0.95 ** np.arange(90)
"""Shares of a column's largest weight, down to a hundredth."""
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
        held = sampler.draw([np.random.SeedSequence(0)])[0] * sampler.targets.gain
        middles, squares = (
            values.reshape(_STRETCHES, -1).mean(axis=1, dtype=float)
            for values in (shares, (held - shares) ** 2)
        )
        # The errors' sizes are carried on in a straight line to the ends of the range.
        sizes = np.sqrt(squares)
        ends = 1.5 * sizes[[0, -1]] - 0.5 * sizes[[1, -2]]
        known = np.r_[-1, middles, 1], np.r_[ends[0], sizes, ends[1]].clip(0)
        return cls(np.interp(np.linspace(-1, 1, _POINTS), *known).astype(np.float32) ** 2)

    def at(self, shares: np.ndarray) -> np.ndarray:
        half = (len(self.values) - 1) / 2
        return self.values[(shares * half + (half + 0.5)).astype(np.intp)]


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
    gains = np.float32(1) if layer.row_gains is None else layer.row_gains[layer.cells()[0]]
    weights, curvature = layer.weights.ravel() / gains, curvature * gains**2
    limits = np.empty(layer.shape[1], np.float32)
    for block in layer.blocks:
        limits[block.columns] = _best_limits(block.of(weights), block.of(curvature), errors)
    return replace(layer, column_limits=limits)


def _best_limits(weights: np.ndarray, curvature: np.ndarray, errors: ErrorCurve) -> np.ndarray:
    largest = np.maximum(np.abs(weights).max(axis=0), np.finfo(np.float32).eps)
    shares, curvature = weights / largest, _floored(curvature, 0).astype(np.float32)
    best, least = np.ones(len(largest)), np.full(len(largest), np.inf)
    for limit in _LIMITS_TRIED.tolist():
        kept = shares.clip(-limit, limit)
        from_clipping = np.einsum("dw,dw->w", curvature, (shares - kept) ** 2)
        if (from_clipping >= least).all():  # and it only grows from here
            break
        loss = from_clipping + limit**2 * np.einsum("dw,dw->w", curvature, errors.at(kept / limit))
        best[loss < least] = limit
        least = np.minimum(least, loss)
    return best * largest


def _floored(values: np.ndarray, axis: int) -> np.ndarray:
    """As shares of their mean along `axis`, and above 0. Where all are 0, they count alike."""
    mean = values.mean(axis=axis, keepdims=True, dtype=float)
    return np.divide(values, mean, out=np.ones(values.shape), where=mean > 0) + _FLOOR
