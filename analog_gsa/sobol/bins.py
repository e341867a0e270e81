"""The streamed state of the binned estimator: edges, and power sums of the outputs per bin."""

from dataclasses import dataclass

import numpy as np

from .._support._memory import aligned_zeros
from ..errors import InputError
from .accumulate import accumulate
from .lookup import Guide
from .moments import recentre
from .partition import choose_edges, even_spacing, growing_edges
from .result import MainEffect

# An update passes over all the sums whatever its size, so batches of 50 rows would run at under
# half speed. Small ones are gathered first, up to this many rows and bytes.
_ROOM_ROWS, _ROOM_BYTES = 256, 2**24


@dataclass(frozen=True)
class BinsState:
    """The arguments that rebuild a `Bins`."""

    edges: np.ndarray
    growing: np.ndarray
    anchor: np.ndarray
    reach: np.ndarray
    sums: np.ndarray
    centre: np.ndarray


class Bins:
    """Sums of `(y - centre)**p`, p = 0 to 3, with shape (outputs, inputs, bins, 4).

    Inputs listed in `growing` were constant in the initial sample, at `anchor`. Their edges
    follow `reach`, the farthest that they have been from it since (see `growing_edges`).
    """

    def __init__(
        self,
        edges: np.ndarray,
        growing: np.ndarray | None = None,
        anchor: np.ndarray | None = None,
        reach: np.ndarray | None = None,
        sums: np.ndarray | None = None,
        centre: np.ndarray | None = None,
    ) -> None:
        self.edges = edges
        self.growing = np.zeros(0, np.intp) if growing is None else growing
        self.anchor = np.zeros(0) if anchor is None else anchor
        self.reach = np.zeros(len(self.growing)) if reach is None else reach
        self._sums = np.zeros((0, 0, 0, 4)) if sums is None else sums
        self.centre = np.zeros(0) if centre is None else centre
        self._spacing: dict[np.dtype, tuple[np.ndarray, Guide]] = {}
        self._waiting = 0  # small batches wait in the first rows of `_room`
        self._room = (np.empty((0, 0)), np.empty((0, 0)))

    def __reduce__(self) -> tuple:
        return Bins, tuple(vars(self.state()).values())

    def counted(self) -> np.ndarray:
        """The sums, once any waiting rows are counted. So it is not for two threads at once."""
        self._flush()
        return self._sums

    def _flush(self) -> None:
        if self._waiting:
            x, deviations = self._room
            self._count(x[: self._waiting], deviations[: self._waiting])
            self._waiting = 0

    @classmethod
    def from_sample(cls, sample: np.ndarray, bins: int, scheme: str) -> "Bins":
        edges = choose_edges(sample, bins, scheme)
        growing = np.flatnonzero(np.isinf(edges[:, 0]))
        if len(growing) and bins == 2:  # below, at and above the constant make three
            edges = np.hstack([edges, np.full_like(edges, np.inf)])
        anchor = sample[0, growing].astype(np.float64)
        for i, value in zip(growing, anchor, strict=True):
            edges[i] = growing_edges(value, 0.0, edges.shape[1] + 1)
        return cls(edges, growing, anchor)

    def state(self) -> BinsState:
        return BinsState(
            self.edges, self.growing, self.anchor, self.reach, self.counted(), self.centre
        )

    def empty(self) -> "Bins":
        """The same partition with nothing counted. Edges are shared: they never change in place."""
        return Bins(self.edges, self.growing, self.anchor, self.reach)

    def add(self, x: np.ndarray, y: np.ndarray, centre: np.ndarray) -> None:
        self._move_to(centre)
        if len(self.growing):
            self._grow(np.abs(x[:, self.growing] - self.anchor).max(axis=0))
        rows = min(_ROOM_ROWS, _ROOM_BYTES // x[0].nbytes)
        small = 2 * len(x) <= rows
        if not small or self._waiting + len(x) > rows or x.dtype != self._room[0].dtype:
            self._flush()
        if not small:
            self._count(x, y - centre)
            return
        if not self._room[0].size or x.dtype != self._room[0].dtype:
            self._room = (np.empty((rows, x.shape[1]), x.dtype), np.empty((rows, y.shape[1])))
        for part, values in zip(self._room, (x, y - centre), strict=True):
            part[self._waiting : self._waiting + len(x)] = values
        self._waiting += len(x)

    def _count(self, x: np.ndarray, deviations: np.ndarray) -> None:
        if x.dtype not in self._spacing:
            spacing = even_spacing(self.edges, x.dtype)
            spacing[:, self.growing] = [[0], [0], [1]]
            fixed_and_uneven = np.setdiff1d(np.flatnonzero(spacing[1] == 0), self.growing)
            self._spacing[x.dtype] = spacing, Guide.of(self.edges, fixed_and_uneven)
        accumulate(x, deviations, self.edges, *self._spacing[x.dtype], self._sums)

    def merge(self, other: "Bins", centre: np.ndarray) -> None:
        if not self._same_partition(other):
            raise InputError(
                "Cannot merge estimators with different bin edges. Make the second with "
                "first.spawn(), or give both the same edges=."
            )
        self._move_to(centre)
        self._grow(other.reach)
        for output, step in enumerate(centre - other.centre):
            for start in range(0, len(self.edges), 256):  # small pieces stay in the cache
                part = other.counted()[output, start : start + 256].copy()
                recentre(part, step)
                for i in self.growing[(self.growing >= start) & (self.growing < start + 256)]:
                    part[i - start] = _regroup(part[i - start], other.edges[i], self.edges[i])
                self.counted()[output, start : start + 256] += part

    def main_effect(self, index: int, output: int) -> MainEffect:
        count, first, second, _ = self.counted()[output, index].T
        used = count > 0
        count, first, second = count[used], first[used], second[used]
        bounds = bin_bounds(self.edges[index])
        variance = np.maximum(second - first**2 / count, 0) / np.maximum(count - 1, 1)
        return MainEffect(
            left=bounds[:-1][used],
            right=bounds[1:][used],
            share=count / count.sum(),
            mean=self.centre[output] + first / count,
            error=np.where(count > 1, np.sqrt(variance / count), np.nan),
        )

    def _same_partition(self, other: "Bins") -> bool:
        if self.edges.shape != other.edges.shape:
            return False
        differ = (self.edges != other.edges).any(axis=1)
        differ[self.growing] = False
        return (
            not differ.any()
            and np.array_equal(self.growing, other.growing)
            and np.array_equal(self.anchor, other.anchor)
        )

    def _move_to(self, centre: np.ndarray) -> None:
        if not self._sums.size:
            shape = (len(centre), len(self.edges), self.edges.shape[1] + 1, 4)
            self._sums = aligned_zeros(shape, np.float64)
        else:
            for output in np.flatnonzero(centre != self.centre):
                recentre(self.counted()[output], centre[output] - self.centre[output])
        self.centre = centre

    def _grow(self, reach: np.ndarray) -> None:
        farther = np.flatnonzero(reach > self.reach)
        if not len(farther):
            return
        edges = self.edges.copy()
        for k in farther:
            i = self.growing[k]
            edges[i] = growing_edges(self.anchor[k], reach[k], edges.shape[1] + 1)
            for sums in self.counted()[:, i]:
                sums[:] = _regroup(sums, self.edges[i], edges[i])
        self.edges, self.reach = edges, np.maximum(reach, self.reach)


def _regroup(sums: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Move sums (bins, 4) into coarser bins, each of which holds whole old ones."""
    inside = np.r_[np.nextafter(old[0], -np.inf), old]
    moved = np.zeros_like(sums)
    np.add.at(moved, np.searchsorted(new, inside, side="right"), sums)
    return moved


def bin_bounds(edges: np.ndarray) -> np.ndarray:
    """One input's edges with finite outer ones, a typical bin's width beyond the inner."""
    finite = edges[np.isfinite(edges)]
    if not len(finite):
        finite = np.zeros(1)
    width = np.ptp(finite) / max(len(finite) - 1, 1) or abs(finite[0]) or 1.0
    return np.clip(np.r_[-np.inf, edges, np.inf], finite[0] - width, finite[-1] + width)
