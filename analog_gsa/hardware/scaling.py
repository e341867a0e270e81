"""Which weight takes up a device's whole range: `scaling`, `row_scaling` and clipping."""

from dataclasses import replace

import numpy as np

from ..crossbar import Crossbar
from .device import Device


def scaled(crossbar: Crossbar, device: Device) -> tuple[Crossbar, np.ndarray | None]:
    """The weights as the array holds them, and each column's digital gain (columns,) if any.

    The largest of these weights in size is the one that takes up the range.
    """
    assert (crossbar.row_gains is not None) == bool(device.row_scaling), "it is fitted first"
    if crossbar.row_gains is not None:
        row_gains = crossbar.row_gains[crossbar.cells()[0]].reshape(crossbar.weights.shape)
        crossbar = replace(crossbar, weights=crossbar.weights / row_gains)
    if device.scaling == "fitted":
        return _within_fitted_limits(crossbar, device.weight_percentile)
    by_column = device.scaling == "column"
    if not by_column and device.weight_percentile is None:
        return crossbar, None
    sizes = np.abs(crossbar.weights).reshape(-1, crossbar.weights.shape[2])
    limits = _limits(sizes if by_column else sizes.reshape(-1, 1), device.weight_percentile)
    clipped = crossbar.weights.clip(-limits, limits)
    if by_column:
        # A GRU's last gate lies in two blocks of columns, which get the same gains.
        gains = np.r_[limits, limits[len(limits) // 3 * 2 :]] if crossbar.gru else limits
        return replace(crossbar, weights=clipped / limits), gains
    return replace(crossbar, weights=clipped), None


def _within_fitted_limits(
    crossbar: Crossbar, percentile: float | None
) -> tuple[Crossbar, np.ndarray]:
    """A percentile, if there is one, may lower a column's limit further."""
    assert crossbar.column_limits is not None, "it is fitted first"
    limits, weights = crossbar.column_limits.copy(), crossbar.weights.ravel()
    for block in crossbar.blocks if percentile else ():
        highest = _limits(np.abs(block.of(weights)), percentile)
        limits[block.columns] = np.minimum(limits[block.columns], highest)
    shares = (weights / limits[crossbar.cells()[1]]).clip(-1, 1)
    return replace(crossbar, weights=shares.reshape(crossbar.weights.shape)), limits


def _limits(sizes: np.ndarray, percentile: float | None) -> np.ndarray:
    """Per column of `sizes`. Where pruning makes the percentile 0, nothing is clipped."""
    largest = np.maximum(sizes.max(axis=0), np.finfo(float).eps)
    limits = largest if percentile is None else np.percentile(sizes, percentile, axis=0)
    return np.where(limits > 0, limits, largest).astype(np.float32)


def weight_gains(crossbar: Crossbar, gain: float, column_gains: np.ndarray | None) -> np.ndarray:
    """`Targets.gain` for one layer (weights,), from the array's `gain` and the digital ones."""
    rows, columns = crossbar.shape
    by_row = np.ones(rows) if crossbar.row_gains is None else crossbar.row_gains
    by_column = (
        np.full(columns, gain) if column_gains is None else gain * column_gains.astype(float)
    )
    return crossbar.per_weight(by_row.astype(np.float32), by_column.astype(np.float32))
