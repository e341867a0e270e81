"""Making up beforehand for what is known before any chip: clipped weights, and mapped defects."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..._support._simd import kernel
from ...crossbar import WeightBlock
from ...hardware.mapped_layer import MappedLayer
from .aiming import Aim
from .metric import BlockMetric

_STEPS, _STEPS_IF_CHEAP = 4, 12
"""On a layer of GPT-2, four steps take 94.7% off the loss from clipping, and twenty 95.1%."""
_CHEAP = 2**28
"""Multiply-adds in a step."""
_RELAXATION = 1.5
"""Over-relaxation, which saves steps."""
_COUPLING = 0.15
"""Of F's diagonal: how hard each step pulls toward the last solution that was within the limits."""
_VALUES_AT_ONCE = 2**20


class HeadStart:
    """For one layer, whose blocks have these damped Fisher matrices."""

    def __init__(self, fishers: list[np.ndarray], has_offset: bool) -> None:
        self._fishers, self._has_offset = fishers, has_offset
        self.is_needed = False
        """Whether any cell so far could not hold the network's own weight."""

    def start(self, mapped: MappedLayer, aim: Aim) -> np.ndarray:
        """The effective conductances (weights,) that these columns can hold with the least loss."""
        start = mapped.wanted()
        if np.abs(start).max() > 1.001 or aim.has_defects:
            self.is_needed = True
            for block, follow in zip(mapped.layer.blocks, self._proximal_matrices, strict=True):
                _move_within_limits(block.of(start), block, aim, follow)
        return start

    @cached_property
    def _proximal_matrices(self) -> list[np.ndarray]:
        metrics = (BlockMetric(fisher, self._has_offset) for fisher in self._fishers)
        return [_proximal_matrix(metric.centred()) for metric in metrics]


def _move_within_limits(
    wanted: np.ndarray, block: WeightBlock, aim: Aim, follow: np.ndarray
) -> None:
    """Minimize each column's e' F e within its cells' limits, in place.

    This is the alternating direction method of multipliers, with F's `_proximal_matrix`.
    """
    steps = _STEPS_IF_CHEAP if len(wanted) * wanted.size <= _CHEAP else _STEPS
    width = max(256, _VALUES_AT_ONCE // len(wanted))
    for first in range(0, wanted.shape[1], width):
        part = slice(first, first + width)
        ideal = np.ascontiguousarray(wanted[:, part])
        low, high = (limit - ideal for limit in aim.limits(block.numbers(columns=part)))
        errors, dual = np.zeros_like(ideal).clip(low, high), np.zeros_like(ideal)
        pulled_to = errors.copy()
        for _ in range(steps):
            _project(
                follow @ pulled_to, low, high, errors, dual, pulled_to, np.float32(_RELAXATION)
            )
        wanted[:, part] += errors


def _proximal_matrix(matrix: np.ndarray) -> np.ndarray:
    """Return `inverse(F + P) @ P` in place of F, where P is `_COUPLING` times its diagonal."""
    scale = np.sqrt(matrix.diagonal())
    matrix /= scale
    matrix /= scale[:, None]
    np.fill_diagonal(matrix, 1 + _COUPLING)
    root, _ = lapack.spotrf(matrix.T, overwrite_a=True)
    inverse = lapack.spotri(root, overwrite_c=True)[0].T  # only its lower triangle
    inverse += np.tril(inverse, -1).T
    inverse *= _COUPLING * scale
    inverse /= scale[:, None]
    return inverse


@kernel
def _project(
    free: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    errors: np.ndarray,
    dual: np.ndarray,
    pulled_to: np.ndarray,
    relaxation: float,
) -> None:
    """Update the last three arrays from the `free` solution, which ignores the limits."""
    for i in range(free.shape[0]):
        for j in range(free.shape[1]):
            moved = errors[i, j] + relaxation * (free[i, j] - errors[i, j]) + dual[i, j]
            errors[i, j] = min(max(moved, low[i, j]), high[i, j])
            dual[i, j] = moved - errors[i, j]
            pulled_to[i, j] = errors[i, j] - dual[i, j]
