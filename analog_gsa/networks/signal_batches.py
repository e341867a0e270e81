"""Taking many examples' signals a batch at a time, on all threads and in bounded memory."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from .._support import _threads
from ..data.examples import Examples
from .network import Network

Part = TypeVar("Part")

_SIGNAL_VALUES = 5 * 2**22
"""Float32 values in one batch's signals."""
_LANES, _FEWEST_TOKENS = 16, 256


def batch_size(network: Network, weights: np.ndarray | None, examples: Examples) -> int:
    """How many examples one call of `signals` should get."""
    if network.chunk == 1:
        return 1
    layers = network.signals(weights, examples[:1]).layers
    values = sum(
        layer.inputs.size + layer.inputs.shape[1] * layer.slopes.shape[-1] for layer in layers
    )
    size = max(1, min(_SIGNAL_VALUES // max(values, 1), network.chunk, 256))
    if examples.may_trim:  # a batch costs as much as reading all weights, however short it is
        return max(size, min(network.chunk, _FEWEST_TOKENS // examples.x.shape[1]))
    return size - size % _LANES if size > _LANES else size


def in_batches(
    work: Callable[[Examples, np.random.Generator], Part],
    examples: Examples,
    size: int,
    rng: np.random.Generator,
    together: int | None = None,
) -> Iterator[list[Part]]:
    """Call `work` on each batch of `size` examples, each with a separate random generator.

    Sequences that may be trimmed go together by length, and short ones in larger batches.
    Each list has the results for `together` consecutive batches: by default, one per thread.
    """
    rows: list[slice] | list[np.ndarray] = [
        slice(start, start + size) for start in range(0, len(examples), size)
    ]
    if examples.may_trim:
        rows = examples.piece_rows(size)
        if together:  # the caller counts on batches of that size
            rows = np.split(np.concatenate(rows), range(size, len(examples), size))
    generators, together = rng.spawn(len(rows)), together or _threads.count()

    def take(k: int) -> Part:
        return work(examples[rows[k]].trimmed(), generators[k])

    for first in range(0, len(rows), together):
        yield _threads.mapped(take, range(len(rows))[first : first + together])
