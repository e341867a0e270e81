"""How much memory making a plan takes, so that what will not fit is refused before it starts."""

from ... import _memory, _threads
from ...subject.subject import Subject
from .by_reads import SPARE_FACTOR_VALUES
from .columns import block_values, examples_at_once

_PROCESS = 0.9e9
"""Python, a framework, and a batch of signals on each of two threads."""


def plan_bytes(subject: Subject, in_rounds: bool = False) -> float:
    """The process's peak, with the network in it. docs/performance.md sets it beside the truth."""
    weights, layers = len(subject.targets), subject.layers
    if in_rounds:
        squares = [(len(block.rows) + 1) ** 2 for layer in layers for block in layer.blocks]
        at_work = 50 * max(squares) + 50 * max(layer.size for layer in layers)
        return _PROCESS + 80 * weights + 8 * sum(squares) + _threads.count() * at_work
    gradients = 2 * 8 * examples_at_once(weights) * weights
    factors = 12 * min(SPARE_FACTOR_VALUES, weights**2)
    return _PROCESS + 150 * weights + 8 * block_values(layers) + gradients + factors


def require_memory(subject: Subject, in_rounds: bool) -> None:
    size, fix = plan_bytes(subject, in_rounds), "List large layers under network.digital"
    if (less := plan_bytes(subject, in_rounds=True)) < size:
        fix = f"Plan with --rounds 3, which needs {less / 1e9:,.3g} GB"
    _memory.require(size, f"A plan for {len(subject.targets):,} weights", fix)
