"""One order of cells, or of whole rows, of which every beginning is a plan."""

import heapq
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...results.plan import Factors
from .cholesky import Factorization
from .columns import Blocks
from .noise import CellNoise


@dataclass(frozen=True)
class Choice:
    order: np.ndarray
    stops: np.ndarray
    factors: Factors


@dataclass(frozen=True, order=True)
class _Pick:
    """A cell, or a row of cells. Steps compare by worth, and the earlier of two equals wins."""

    worth: float
    """The gain per cell; no more than that of the step before it in the same columns."""
    earliness: int
    blocks: Blocks = field(compare=False)
    pivot: int = field(compare=False)
    factor_rows: np.ndarray = field(compare=False)
    """(columns, depth)."""

    @property
    def cells(self) -> np.ndarray:
        return self.blocks.cells[:, self.pivot]


class _Best:
    """The fewest best steps that hold `wanted` cells."""

    def __init__(self, wanted: int) -> None:
        self.steps: list[_Pick] = []
        self._wanted, self._cells = wanted, 0

    @property
    def bar(self) -> float:
        """What a further step must be worth."""
        return self.steps[0].worth if self._cells >= self._wanted else 0.0

    def add(self, step: _Pick) -> None:
        heapq.heappush(self.steps, step)
        self._cells += len(step.cells)
        while self._cells - len(self.steps[0].cells) >= self._wanted:
            self._cells -= len(heapq.heappop(self.steps).cells)


def _candidates(
    all_blocks: Sequence[Blocks], noise: CellNoise, by_rows: bool, damping: float
) -> Iterator[tuple[float, Blocks]]:
    """Each column, or each layer's columns together, with the worth of its first step."""
    for blocks in all_blocks:
        gains = Factorization(blocks, noise, damping).gains()
        if by_rows:
            yield gains.mean(axis=0).max(), blocks
        else:
            yield from ((best, blocks.column(c)) for c, best in enumerate(gains.max(axis=1)))


def choose(
    all_blocks: Sequence[Blocks],
    noise: CellNoise,
    wanted: int,
    by_rows: bool,
    damping: float,
) -> Choice:
    """The best `wanted` cells, or the rows that hold as many; fewer if no more would gain.

    Columns do not affect one another, so each is factorized in turn, the most promising first,
    for as long as its steps are among the best so far.
    """
    best, count = _Best(wanted), itertools.count()
    candidates = sorted(_candidates(all_blocks, noise, by_rows, damping), key=lambda c: -c[0])
    for first_worth, blocks in candidates:
        if first_worth <= best.bar:
            break
        factorization, worth = Factorization.precise(blocks, noise, damping), np.inf
        while True:
            gains = factorization.gains().mean(axis=0)
            pivot = int(gains.argmax())
            worth = min(worth, gains[pivot])
            if worth <= best.bar:
                break
            factorization.take(pivot)
            rows = factorization.rows[:, -1].astype(np.float32)
            best.add(_Pick(worth, -next(count), blocks, pivot, rows))
    return _as_arrays(sorted(best.steps, reverse=True))


def _as_arrays(steps: list[_Pick]) -> Choice:
    widths = np.array([len(step.cells) for step in steps], int)
    none = np.arange(0)
    factors = Factors(
        first=np.concatenate([none, *(step.blocks.cells[:, 0] for step in steps)]),
        stride=np.repeat(np.array([step.blocks.stride for step in steps], int), widths),
        depth=np.repeat(np.array([step.factor_rows.shape[1] for step in steps], int), widths),
        values=np.concatenate(
            [np.zeros(0, np.float32), *(step.factor_rows.ravel() for step in steps)]
        ),
    )
    order = np.concatenate([none, *(step.cells for step in steps)])
    return Choice(order, np.r_[0, np.cumsum(widths)], factors)
