"""Which examples to keep, of a set that can be indexed or one that can only be read through."""

import hashlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._support import _memory
from ..errors import InputError
from .batches import joined, matching
from .examples import Examples

ENDLESS = "data: it does not end. Say how many examples to take, with data.count."
_EMPTY = "data: it holds no examples. If it is an iterator that was read before, make a new one."
_MOST_BATCHES = 100_000
"""An iterator that has no length, and goes on for longer, is taken to be endless."""


def random_rows(available: int, most: int, seed: int = 0) -> np.ndarray:
    """Draw up to `most` distinct row numbers, in a random order."""
    return np.random.default_rng(seed).choice(available, min(most, available), replace=False)


@dataclass(frozen=True)
class Selection:
    """The first examples in their own order, followed by some that are drawn from all the rest."""

    first: int | None = None
    """None stands for all."""
    drawn: int = 0
    seed: int = 0

    @property
    def most(self) -> int | None:
        return None if self.first is None else self.first + self.drawn

    def drawn_rows(self, available: int) -> np.ndarray:
        start = available if self.first is None else min(self.first, available)
        return start + random_rows(available - start, self.drawn, self.seed)

    def of(self, examples: Examples) -> Examples:
        """Return a copy of the selected examples."""
        if not len(examples):
            raise InputError(_EMPTY)
        first = np.arange(len(examples))[: self.first]
        return examples.with_places()[np.concatenate([first, self.drawn_rows(len(examples))])]

    def of_indexed(
        self, rows: Sequence[int], read: Callable[[list[int]], Examples], batch_size: int = 1
    ) -> Examples:
        """Select among a data set's `rows`, calling `read` only for those that are selected."""

        def batches(positions: Iterable[int]) -> Iterator[Examples]:
            remaining = iter(positions)
            while places := [rows[k] for k in itertools.islice(remaining, batch_size)]:
                batch = read(places)  # of which a collator may have dropped some
                yield replace(batch, places=np.resize(places, len(batch)))

        start = _first(batches(range(len(rows))), self.first)
        return gather(itertools.chain(start, batches(self.drawn_rows(len(rows)).tolist())), None)

    def of_batches(self, batches: Iterable[Examples]) -> Examples:
        """Select from batches by reservoir sampling, holding little more than is returned.

        Each later example gets a random key, and those with the lowest keys stay.
        """
        if self.first is None or not self.drawn:
            return gather(batches, self.first)
        rng, wanted = np.random.default_rng(self.seed), self.first
        start: list[Examples] = []
        pool: list[Examples] = []
        keys, highest_key = np.empty(0), 1.0
        for batch in _checked(batches):
            taken = min(wanted, len(batch))
            if taken:
                start.append(batch[np.arange(taken)])
                wanted -= taken
            new_keys = rng.random(len(batch) - taken)
            if len(rows := np.flatnonzero(new_keys < highest_key)):
                pool.append(batch[taken + rows])
                keys = np.concatenate([keys, new_keys[rows]])
            if len(keys) > 2 * self.drawn:
                lowest = np.argsort(keys)[: self.drawn]
                pool, keys = [joined(pool)[lowest]], keys[lowest]
                highest_key = keys[-1]
        drawn = [joined(pool)[np.argsort(keys)[: self.drawn]]] if pool else []
        return gather([*start, *drawn], None)


def _first(batches: Iterable[Examples], most: int | None) -> Iterator[Examples]:
    """Yield the batches up to example `most`, and read none beyond it."""
    remaining = iter(batches)
    while most != 0 and (batch := next(remaining, None)) is not None:
        yield batch[:most]
        most = None if most is None else max(most - len(batch), 0)


def _checked(batches: Iterable[Examples]) -> Iterator[Examples]:
    """Yield the batches with their places, after checking that each can be joined to the first."""
    first, count = None, 0
    for batch in batches:
        first = batch if first is None else first
        batch = batch.with_places(count)
        yield matching(batch, first, f"example {batch.place(0) if len(batch) else count:,}")
        count += len(batch)


def gather(batches: Iterable[Examples], most: int | None, may_be_endless: bool = False) -> Examples:
    """Join the first `most` examples. Each batch is copied, as a loader may reuse its memory."""
    parts: list[Examples] = []
    count = size = 0
    for batch in _checked(_first(batches, most)):
        parts.append(batch[np.arange(len(batch))])
        count, size = count + len(batch), size + sum(values.nbytes for values in batch.arrays)
        if may_be_endless and most is None and len(parts) > _MOST_BATCHES:
            raise InputError(ENDLESS)
        if len(parts) % 16 == 0:
            _memory.require(2 * size, f"data: the first {count:,} examples", "Set data.count")
    if not count:
        raise InputError(_EMPTY)
    return joined(parts)


def by_hash(examples: Examples) -> Examples:
    """Sort the examples by a hash of their contents, which gives a repeatable random order."""
    arrays = examples.arrays
    if examples.are_texts:
        digests = [hashlib.sha256(text.encode(errors="replace")).digest() for text in examples.x]
        arrays = (np.array(digests), *arrays[1:])
    hashes = [
        hashlib.sha256(b"".join(values[row].tobytes() for values in arrays)).digest()
        for row in range(len(examples))
    ]
    return examples[np.array(sorted(range(len(examples)), key=hashes.__getitem__))]
