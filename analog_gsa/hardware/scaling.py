"""Which weight takes up a device's whole range: `scaling`, `row_scaling` and clipping."""

import numpy as np

from ..crossbar import Crossbar
from .device import Device
from .mapped_layer import after_row_gains


def column_limits(layer: Crossbar, device: Device) -> np.ndarray:
    """For each column, the weight that takes up the range once it is divided by its row's gain."""
    assert (layer.row_gains is not None) == bool(device.row_scaling), "it is fitted first"
    percentile, width = device.weight_percentile, layer.weights.shape[2]
    if device.scaling == "fitted":
        return _fitted_limits(layer, percentile)
    if percentile is not None and device.scaling != "column":
        return np.repeat(_limits(_sizes(layer).reshape(-1, 1), percentile), layer.shape[1])
    by_block = (_sizes(layer.of_columns(columns)) for columns in layer.column_blocks())
    limits = np.concatenate([_limits(sizes, percentile) for sizes in by_block])
    if device.scaling != "column":
        return np.full(layer.shape[1], limits.max())
    # A GRU's last gate lies in two blocks of columns, which get the same limits.
    return np.r_[limits, limits[width // 3 * 2 :]] if layer.gru else limits


def _sizes(layer: Crossbar) -> np.ndarray:
    return np.abs(after_row_gains(layer)).reshape(-1, layer.weights.shape[2])


def _fitted_limits(layer: Crossbar, percentile: float | None) -> np.ndarray:
    """A percentile, if there is one, may lower a column's limit further."""
    assert layer.column_limits is not None, "it is fitted first"
    limits = layer.column_limits.copy()
    if percentile:
        sizes = _sizes(layer).ravel()
        for block in layer.blocks:
            highest = _limits(block.of(sizes), percentile)
            limits[block.columns] = np.minimum(limits[block.columns], highest)
    return limits


def _limits(sizes: np.ndarray, percentile: float | None) -> np.ndarray:
    """Per column of `sizes`. Where pruning makes the percentile 0, nothing is clipped."""
    largest = np.maximum(sizes.max(axis=0), np.finfo(float).eps)
    limits = largest if percentile is None else np.percentile(sizes, percentile, axis=0)
    return np.where(limits > 0, limits, largest).astype(np.float32)
