"""The streaming binned estimator of first-order Sobol' indices (Portone et al., section 3)."""

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _memory
from ..errors import InputError, suggest
from . import checks
from .bins import Bins
from .indices import binned_result
from .moments import Moments
from .partition import FINE, SCHEMES
from .result import MainEffect, SobolResult

MAX_BINS = 10_000


class StreamingSobol:
    """First-order Sobol' indices from samples that arrive in batches.

    Memory is 32 bytes per input, bin and output, whatever the number of samples. The result does
    not depend on how the rows are batched.

    Parameters
    ----------
    bins
        Bins per input. The adaptive partition streams four times as many and pools them.
    partition
        "equidistant", "quantile", "kde" or "adaptive".
    edges : array (inputs, bins - 1), optional
        Inner edges to use instead; bin k is [edges[k - 1], edges[k]). They set `bins`.
    initial_samples
        How many rows are held back to choose the edges from.
    """

    def __init__(
        self,
        bins: int = 50,
        partition: str = "equidistant",
        *,
        edges: ArrayLike | None = None,
        initial_samples: int = 1000,
    ) -> None:
        if not isinstance(bins, int | np.integer) or not 2 <= int(bins) <= MAX_BINS:
            raise InputError(f"bins is {bins!r}; give a whole number from 2 to {MAX_BINS:,}.")
        if partition not in SCHEMES:
            raise InputError(f"There is no partition {partition!r}. {suggest(partition, SCHEMES)}")
        if not isinstance(initial_samples, int | np.integer) or int(initial_samples) < 2:
            raise InputError(f"initial_samples is {initial_samples!r}; give 2 or more.")
        self._bin_count, self._partition = int(bins), partition
        self._initial_samples = int(initial_samples)
        self._bins = None if edges is None else Bins(_checked_edges(edges))
        self._held: list[tuple[np.ndarray, np.ndarray]] = []
        self._moments: Moments | None = None
        self._flat = False
        self._names: tuple[str, ...] | None = None
        self._output_names: tuple[str, ...] | None = None

    @property
    def samples(self) -> int:
        """Rows seen so far."""
        return self._moments.count if self._moments else sum(len(y) for _, y in self._held)

    @property
    def edges(self) -> np.ndarray | None:
        """A copy of the inner edges, (inputs, bins - 1); None until they are chosen."""
        return None if self._bins is None else self._bins.edges.copy()

    def update(self, x: ArrayLike, y: ArrayLike) -> None:
        """Add rows: `x` is (n, inputs), and `y` is (n,) or (n, outputs).

        float32 and float64 arrays are read in place, except that batches of up to 128 rows are
        gathered first. A DataFrame's column names are kept, and its columns may come in any order.
        Bad input raises `InputError` and changes nothing.
        """
        names = self._names or checks.column_names(x)
        output_names = self._output_names or checks.column_names(y)
        inputs = checks.as_floats(checks.in_order(x, names, "x"), "x")
        given = checks.as_floats(checks.in_order(y, output_names, "y"), "y")
        checks.require_shapes(inputs, given, *self._shape())
        if not len(inputs):
            return
        outputs = given.reshape(len(given), -1).astype(np.float64)
        checks.require_finite(inputs, "x", names)
        checks.require_finite(outputs, "y", output_names)
        if not self.samples:
            self._require_memory(inputs.shape[1], outputs.shape[1], inputs.itemsize)
            self._flat = given.ndim == 1
        self._names, self._output_names = names, output_names
        self._add(inputs, outputs)

    def merge(self, other: "StreamingSobol") -> None:
        """Add the rows that `other` has seen, exactly, in place. `other` does not change.

        Both need the same edges (see `spawn`), unless one is still within its initial sample.
        """
        if not isinstance(other, StreamingSobol) or other is self:
            raise InputError("merge takes another StreamingSobol.")
        if any(a and b and a != b for a, b in zip(self._shape(), other._shape(), strict=True)):
            raise InputError(
                f"Cannot merge (inputs, outputs) = {other._shape()} into {self._shape()}."
            )
        for a, b in ((self._names, other._names), (self._output_names, other._output_names)):
            if a and b and a != b:
                raise InputError("Cannot merge: the columns differ in name or order.")
        empty, held = not self.samples, other._held
        if other._bins is not None and other._moments is not None:
            if self._bins is None:
                self._bins, self._partition = other._bins.empty(), other._partition
                held, self._held = self._held, []
            moments = other._moments if self._moments is None else self._moments + other._moments
            self._bins.merge(other._bins, moments.centre)
            self._moments = moments
        for x, y in held:
            self._add(x, y)
        self._flat = other._flat if empty else self._flat
        self._names = self._names or other._names
        self._output_names = self._output_names or other._output_names

    def spawn(self) -> "StreamingSobol":
        """An empty estimator with this one's partition, to fill elsewhere and `merge` back."""
        if self._bins is None:
            raise InputError(
                f"The edges are not chosen yet: give {self._initial_samples:,} rows first."
            )
        twin = copy.copy(self)
        twin._bins, twin._moments, twin._held = self._bins.empty(), None, []
        return twin

    def result(self, *, noise_variance: ArrayLike = 0.0) -> SobolResult:
        """The indices so far. Changes nothing.

        `noise_variance` (per output) is taken off the denominator: the variance of a known noise
        of mean zero in `y`, such as that of evaluating on image subsets.
        """
        return self._result(np.asarray(noise_variance), self._output_names, lenient=False)

    def _result(self, noise: Any, names: tuple[str, ...] | None, *, lenient: bool) -> SobolResult:
        bins, moments = self._finished()
        signal = checks.signal_variance(moments, noise, names, lenient)
        assert bins is not None and moments is not None
        result = binned_result(bins, moments, signal, adaptive=self._partition == "adaptive")
        return result._labelled(self._names, names, flat=self._flat)

    def _main_effect(self, index: int, output: int) -> MainEffect:
        bins, _ = self._finished()
        assert bins is not None
        return bins.main_effect(index, output)

    def _shape(self) -> tuple[int | None, int | None]:
        if self._held:
            return self._held[0][0].shape[1], self._held[0][1].shape[1]
        return (
            None if self._bins is None else len(self._bins.edges),
            None if self._moments is None else len(self._moments.centre),
        )

    def _streamed_bins(self) -> int:
        if self._bins is not None:
            return self._bins.edges.shape[1] + 1
        return self._bin_count * (FINE if self._partition == "adaptive" else 1)

    def _require_memory(self, inputs: int, outputs: int, itemsize: int) -> None:
        bins = self._streamed_bins()
        held = self._initial_samples * itemsize if self._bins is None else 0
        _memory.require(
            inputs * (bins * (32 * outputs + 8) + held),
            f"{inputs:,} inputs × {bins:,} bins × {outputs:,} output(s)",
            "Use fewer bins, inputs or outputs",
        )

    def _choose_partition(self, sample: np.ndarray) -> None:
        """Choose the edges from `sample` (n, inputs), without counting its rows."""
        self._bins = Bins.from_sample(sample, self._streamed_bins(), self._partition)

    def _add(self, x: np.ndarray, y: np.ndarray) -> None:
        if self._bins is None:
            room = self._initial_samples - self.samples
            self._held.append((x[:room].copy(), y[:room].copy()))
            if len(x) < room:
                return
            self._release()
            x, y = x[room:], y[room:]
        if len(x):
            assert self._bins is not None
            moments = Moments.of(y) if self._moments is None else self._moments + Moments.of(y)
            self._bins.add(x, y, moments.centre)
            self._moments = moments

    def _release(self) -> None:
        """Choose the edges from the rows held back, and count those rows."""
        x, y = (np.concatenate(parts) for parts in zip(*self._held, strict=True))
        self._held = []
        self._choose_partition(x)
        self._add(x, y)

    def _finished(self) -> tuple[Bins | None, Moments | None]:
        """The state as if the initial sample ended here."""
        source = self
        if self._held:
            source = copy.copy(self)
            source._release()
        return source._bins, source._moments

    def _state(self) -> dict[str, Any]:
        """Arrays from which `_restore` rebuilds this estimator. The edges must be chosen."""
        assert self._bins is not None
        moments = {"moments": vars(self._moments)} if self._moments else {}
        return {"partition": self._partition, "bins": self._bins.state(), **moments}

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> "StreamingSobol":
        estimator = cls(partition=state["partition"])
        estimator._bins = Bins(**state["bins"])
        estimator._moments = Moments(**state["moments"]) if "moments" in state else None
        return estimator


def _checked_edges(edges: ArrayLike) -> np.ndarray:
    array = np.array(checks.as_floats(edges, "edges"), dtype=np.float64, order="C")
    if array.ndim != 2 or not array.size or array.shape[1] >= FINE * MAX_BINS:
        raise InputError(f"edges has shape {array.shape}; it must be (inputs, bins - 1).")
    bad = np.isnan(array).any(axis=1) | (array[:, 1:] < array[:, :-1]).any(axis=1)
    if bad.any():
        raise InputError(
            f"{bad.sum():,} row(s) of edges fall or hold NaN; the first is row {bad.argmax()}. "
            "Sort each row."
        )
    return array
