"""The binned estimator of first-order Sobol' indices (Portone et al., section 3)."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from .._support import _memory
from . import checks
from .bins import Bins, BinsState
from .estimator import WHOLE, Detail, Footprint, Start
from .indices import binned_result
from .lookup import GUIDE_BYTES_PER_BIN
from .moments import Moments
from .partition import FINE
from .result import MainEffect, SobolResult


def streamed_bins(bins: int, partition: str) -> int:
    """The adaptive partition streams finer bins, and pools them at the end."""
    return bins * FINE if partition == "adaptive" else bins


def require_memory(inputs: int, outputs: int, bins: int, held_bytes: int) -> None:
    """Refuse `bins` streamed bins per input, and `held_bytes` of initial sample, if too large."""
    _memory.require(
        inputs * (bins * (32 * outputs + 8) + held_bytes),
        f"{inputs:,} inputs × {bins:,} bins × {outputs:,} output(s)",
        "Use fewer bins, inputs or outputs",
    )


@dataclass(frozen=True)
class BinnedState:
    partition: str
    bins: BinsState
    moments: Moments | None = None

    def restore(self) -> "BinnedSobol":
        return BinnedSobol(Bins(**vars(self.bins)), self.partition, self.moments)


class BinnedSobol:
    """An `Estimator` whose bin edges are chosen. Its arrays must be finite floats."""

    needs_gradients: ClassVar[bool] = False

    def __init__(self, bins: Bins, partition: str, moments: Moments | None = None) -> None:
        self.bins, self.partition, self.moments = bins, partition, moments

    @classmethod
    def from_sample(cls, sample: np.ndarray, bins: int, partition: str) -> Self:
        """Choose the edges from `sample` (n, inputs), without counting its rows."""
        return cls(Bins.from_sample(sample, streamed_bins(bins, partition), partition), partition)

    @staticmethod
    def footprint(start: Start, detail: Detail = WHOLE) -> Footprint:
        bins = streamed_bins(start.bins, start.partition)
        edges, sums = 8 * (bins - 1), 32 * bins * start.outputs
        # Finding a value's bin takes a few numbers, and a table where the edges are uneven.
        lookup = 36 if start.partition == "equidistant" else 36 + GUIDE_BYTES_PER_BIN * bins
        return Footprint(
            starting=edges + 4 * start.initial_samples,
            state=edges + sums + lookup,
            result=8 * 12 * start.outputs,  # seven columns for each output, five of them twice
        )

    @classmethod
    def start(cls, start: Start) -> Self:
        return cls.from_sample(start.draw(start.initial_samples), start.bins, start.partition)

    @property
    def samples(self) -> int:
        return self.moments.count if self.moments else 0

    def state_bytes(self, outputs: int) -> int:
        # Each edge, of 8 bytes, has 32 bytes of sums per output.
        return self.bins.edges.nbytes * (1 + 4 * outputs)

    def update(self, x: np.ndarray, y: np.ndarray, gradient: np.ndarray | None = None) -> None:
        moments = self._with(Moments.of(y))
        self.bins.add(x, y, moments.centre)
        self.moments = moments

    def spawn(self) -> Self:
        return type(self)(self.bins.empty(), self.partition)

    def merge(self, other: Self) -> None:
        if other.moments is not None:
            moments = self._with(other.moments)
            self.bins.merge(other.bins, moments.centre)
            self.moments = moments

    def _with(self, more: Moments) -> Moments:
        return more if self.moments is None else self.moments + more

    def result(
        self,
        *,
        noise_variance: np.ndarray | float = 0.0,
        output_names: tuple[str, ...] | None = None,
        lenient: bool = False,
        detail: Detail = WHOLE,
    ) -> SobolResult:
        signal = checks.signal_variance(self.moments, noise_variance, output_names, lenient)
        assert self.moments is not None
        adaptive = self.partition == "adaptive"
        return binned_result(self.bins, self.moments, signal, adaptive, output_names)

    def main_effect(self, index: int, output: int, seen: np.ndarray | None = None) -> MainEffect:
        return self.bins.main_effect(index, output)

    def fit(self) -> None:
        """Bins assume no formula."""

    def mean_square(self, variance: np.ndarray, kind: type[np.floating] = np.float64) -> None:
        """Bins see no gradients."""

    def state(self) -> BinnedState:
        return BinnedState(self.partition, self.bins.state(), self.moments)
