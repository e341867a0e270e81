"""The memory that planning and verifying take, so that what will not fit is refused at once.

Each count is of the whole process. docs/performance.md sets them beside measured peaks.
"""

from .. import _memory, _threads
from ..subject.subject import Subject
from .planning.by_reads import SPARE_FACTOR_VALUES
from .planning.columns import block_values, examples_at_once
from .trial import chips_at_once

_PROCESS = 1.2e9
"""Python, a framework, and a batch of signals on each of two threads."""
_FEWER_WEIGHTS = "List large layers under network.digital"


def plan_bytes(subject: Subject, in_rounds: bool = False) -> float:
    weights, layers = len(subject.targets), subject.layers
    if in_rounds:
        squares = [(len(block.rows) + 1) ** 2 for layer in layers for block in layer.blocks]
        at_work = _threads.count() * 50 * max(squares) + 10 * max(layer.size for layer in layers)
        return _PROCESS + 40 * weights + 8 * sum(squares) + at_work
    gradients = 2 * 8 * examples_at_once(weights) * weights
    factors = 12 * min(SPARE_FACTOR_VALUES, weights**2)
    return _PROCESS + 150 * weights + 8 * block_values(layers) + gradients + factors


def verify_bytes(subject: Subject, every_ranking: bool) -> float:
    """Each ranking holds an order of all weights."""
    by_weight = 80 + 60 * every_ranking + 40 * chips_at_once(subject)
    return _PROCESS + by_weight * len(subject.targets)


def require_memory_to_plan(subject: Subject, in_rounds: bool) -> None:
    size, fix = plan_bytes(subject, in_rounds), _FEWER_WEIGHTS
    if (less := plan_bytes(subject, in_rounds=True)) < size:
        fix = f"Plan with --rounds 3, which needs {less / 1e9:,.3g} GB"
    _memory.require(size, f"A plan for {len(subject.targets):,} weights", fix)


def require_memory_to_verify(subject: Subject, every_ranking: bool) -> None:
    fix = _FEWER_WEIGHTS
    if every_ranking:
        less = verify_bytes(subject, every_ranking=False)
        fix = f"Name one --ranking, which needs {less / 1e9:,.3g} GB"
    what = f"Verifying {len(subject.targets):,} weights"
    _memory.require(verify_bytes(subject, every_ranking), what, fix)
