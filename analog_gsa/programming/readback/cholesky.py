"""A pivoted Cholesky factorization whose pivots are the cells that lower the loss most.

R is what is left of a column's F once the chosen cells have cancelled what they can (its Schur
complement). It is never formed: R = F - L' L, and L gains a row with each chosen cell.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from .columns import Blocks
from .noise import CellNoise


class Factorization:
    """The factorization of one column, or of several that take their pivots in the same rows."""

    def __init__(self, blocks: Blocks, noise: CellNoise, damping: float) -> None:
        self._blocks, self._noise = blocks, noise.at(blocks.cells)
        readable = self._noise.readable
        self._undamped = blocks.scale**2
        self._added = damping * self._undamped
        # Each is (columns, depth): R[i, i]; the sum over j of R[i, j]² readable[j]; and R @ mean.
        self._diagonal = self._undamped + self._added
        more_on_diagonal = self._diagonal**2 - self._undamped**2
        self._cancellable = blocks.squares_times(readable) + more_on_diagonal * readable
        self._bias = blocks.times(self._noise.mean) + self._added * self._noise.mean
        self._open = self._undamped > 0
        columns, depth = blocks.cells.shape
        self._rows = np.empty((columns, 8, depth))
        self.pivots: list[int] = []

    @classmethod
    def precise(cls, blocks: Blocks, noise: CellNoise, damping: float) -> "Factorization":
        """Start a factorization in float64.

        `take` needs that, because R is a small difference of large numbers.
        """
        return cls(replace(blocks, correlation=blocks.correlation.astype(float)), noise, damping)

    @property
    def rows(self) -> np.ndarray:
        """L: (columns, pivots, depth)."""
        return self._rows[:, : len(self.pivots)]

    def cancellable(self) -> np.ndarray:
        """Twice the loss that each cell could cancel next, if it had no limit and no error."""
        return (self._cancellable.clip(0) + self._bias**2) / np.where(
            self._open, self._diagonal, np.inf
        )

    def gains(self) -> np.ndarray:
        """Twice the fall in expected loss if each cell were chosen next: (columns, depth)."""
        noise = self._noise
        diagonal = np.where(self._open, self._diagonal, np.inf)
        cancelled = self.cancellable()
        shift_variance = (cancelled / diagonal - noise.readable).clip(1e-30)
        shift = np.sqrt(shift_variance)
        clipped = _beyond(noise.room_above / shift) + _beyond(noise.room_below / shift)
        missed = np.minimum(shift_variance, noise.rounding) + shift_variance * clipped
        # The cells chosen so far make up for what this one misses, as they do for a read error.
        missed_loss = self._diagonal * missed
        rewriting_loss = self._undamped * (noise.rewritten - noise.unreadable)
        return np.where(self._open, cancelled - missed_loss - rewriting_loss, 0.0)

    def take(self, pivot: int) -> None:
        """Choose the cell in this row, in every column."""
        row = self._blocks.row(pivot)
        row[:, pivot] += self._added[:, pivot]
        row -= (self.rows[:, None, :, pivot] @ self.rows)[:, 0]
        driven = self._open[:, pivot].copy()
        row /= np.sqrt(np.where(driven, row[:, pivot], np.inf))[:, None]
        weighted = row * self._noise.readable
        # R loses the outer product of `row` with itself.
        self._cancellable -= 2 * row * self._remainder_times(weighted)
        self._cancellable += row**2 * (row * weighted).sum(axis=1, keepdims=True)
        self._bias -= row * (row * self._noise.mean).sum(axis=1, keepdims=True)
        self._diagonal -= row**2
        self._open[:, pivot] = False
        row[~driven, pivot] = 1  # a cell that no example drives keeps its target
        if len(self.pivots) == self._rows.shape[1]:
            self._rows = np.concatenate([self._rows, np.empty_like(self._rows)], axis=1)
        self._rows[:, len(self.pivots)] = row
        self.pivots.append(pivot)

    def _remainder_times(self, vectors: np.ndarray) -> np.ndarray:
        """R @ vector for each column."""
        explained = (self.rows @ vectors[..., None]).swapaxes(1, 2) @ self.rows
        return self._blocks.times(vectors) + self._added * vectors - explained[:, 0]


def _beyond(limit: np.ndarray) -> np.ndarray:
    """The mean square of what a unit normal variable has in excess of `limit`."""
    limit = np.minimum(limit, 10)
    return (1 + limit**2) * ndtr(-limit) - limit * np.exp(-(limit**2) / 2) / np.sqrt(2 * np.pi)
