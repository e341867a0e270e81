"""The memory that evaluating, planning and verifying take, so that what will not fit is refused.

Each count is of the whole process, and needs only the network's shapes. docs/performance.md sets
them beside measured peaks.
"""

from dataclasses import dataclass

from .._support import _memory, _threads
from ..networks.curvature.curvature import shared_values, sums_budget
from ..subject.supplied import NetworkSize
from .readback.columns import block_values, examples_at_once
from .readback.design import SPARE_FACTOR_VALUES

_PROCESS = 1.0e9
"""Python, a framework, and a batch on each of two threads."""
_PER_CELL_AT_WORK = 110
"""Bytes for each cell of a section, while it is written, aged and calibrated."""
_PER_CELL_KEPT = 160
"""The same where all sections are held at once, and procedures share their errors."""
_FEWER_WEIGHTS = "List large layers under network.digital"


def _common_bytes(size: NetworkSize) -> float:
    """The process, the model, each layer's sample of inputs, and any calibration's matrices."""
    inputs = 3 * 4 * 256 * sum(layer.shape[0] for layer in size.layers)
    calibrator = (4 * _squares(size) + 16 * size.weights) * size.is_calibrated
    return _PROCESS + 4 * size.model_weights + inputs + calibrator


def _squares(size: NetworkSize) -> int:
    return sum(len(block.rows) ** 2 for layer in size.layers for block in layer.blocks)


def chip_bytes(size: NetworkSize, at_once: bool = False) -> float:
    """One simulated chip's weights, and the work on a section on each thread."""
    if at_once or not size.is_by_section:
        return _PER_CELL_KEPT * size.weights
    largest = max(layer.size // len(layer.column_blocks()) for layer in size.layers)
    return 4 * size.weights + _threads.count() * _PER_CELL_AT_WORK * largest


def plan_bytes(size: NetworkSize, in_rounds: bool) -> float:
    layers, weights = size.layers, size.weights
    if not in_rounds:
        gradients = 2 * 8 * examples_at_once(weights) * weights
        factors = 12 * min(SPARE_FACTOR_VALUES, weights**2)
        return _common_bytes(size) + 150 * weights + 8 * block_values(layers) + gradients + factors
    values = [2 * shared_values(layer) for layer in layers]
    sums = 4 * max(min(sums_budget(layers), sum(values)), *values)
    deepest = max(len(block.rows) for layer in layers for block in layer.blocks)
    designing = sums + _threads.count() * 20 * deepest**2 + 2 * weights
    return _common_bytes(size) + max(designing, chip_bytes(size))


def verify_bytes(size: NetworkSize, every_ranking: bool, reads_devices: bool = False) -> float:
    """A plan of rounds keeps its shift matrices, and each ranking its best tenth of the weights."""
    kept = _squares(size) + 3 * size.weights * every_ranking
    return _common_bytes(size) + chip_bytes(size, at_once=reads_devices) + kept


def require_memory_to_evaluate(size: NetworkSize) -> None:
    needed = _common_bytes(size) + chip_bytes(size)
    _memory.require(needed, f"Evaluating {size.weights:,} weights", _FEWER_WEIGHTS)


@dataclass(frozen=True)
class MemoryToPlan:
    in_rounds: bool

    def __call__(self, size: NetworkSize) -> None:
        needed, fix = plan_bytes(size, self.in_rounds), _FEWER_WEIGHTS
        if (less := plan_bytes(size, in_rounds=True)) < needed:
            fix = f"Plan with --rounds 3, which needs {less / 1e9:,.3g} GB"
        _memory.require(needed, f"A plan for {size.weights:,} weights", fix)


@dataclass(frozen=True)
class MemoryToVerify:
    every_ranking: bool
    reads_devices: bool
    """Whether a plan that reads single devices is among the procedures."""

    def __call__(self, size: NetworkSize) -> None:
        fix, what = _FEWER_WEIGHTS, f"Verifying {size.weights:,} weights"
        if self.every_ranking:
            less = verify_bytes(size, every_ranking=False, reads_devices=self.reads_devices)
            fix = f"Name one --ranking, which needs {less / 1e9:,.3g} GB"
        _memory.require(verify_bytes(size, self.every_ranking, self.reads_devices), what, fix)
