"""`StreamingSobol`: the binned estimator for users' own arrays."""

import copy
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, suggest
from . import checks
from .binned import BinnedSobol, require_memory, streamed_bins
from .bins import Bins
from .partition import FINE, SCHEMES
from .result import SobolResult, first_output

MAX_BINS = 10_000


@dataclass
class _Seen:
    """The rows so far: held back until the edges are chosen, and counted from then on."""

    held: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    counted: BinnedSobol | None = None
    names: tuple[str, ...] | None = None
    output_names: tuple[str, ...] | None = None
    flat: bool = False
    """Whether `y` is one-dimensional."""

    @property
    def samples(self) -> int:
        return self.counted.samples if self.counted else sum(len(y) for _, y in self.held)

    @property
    def shape(self) -> tuple[int | None, int | None]:
        """How many inputs and outputs there are, as far as that is known."""
        if self.held:
            x, y = self.held[0]
            return x.shape[1], y.shape[1]
        if self.counted is None:
            return None, None
        moments = self.counted.moments
        return len(self.counted.bins.edges), len(moments.centre) if moments else None

    def require_same_columns(self, other: "_Seen") -> None:
        if any(a and b and a != b for a, b in zip(self.shape, other.shape, strict=True)):
            raise InputError(f"Cannot merge (inputs, outputs) = {other.shape} into {self.shape}.")
        for a, b in ((self.names, other.names), (self.output_names, other.output_names)):
            if a and b and a != b:
                raise InputError("Cannot merge: the columns differ in name or order.")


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
        self._seen = _Seen()
        if edges is not None:
            self._seen.counted = BinnedSobol(Bins(_checked_edges(edges)), partition)

    @property
    def samples(self) -> int:
        """Rows seen so far."""
        return self._seen.samples

    @property
    def edges(self) -> np.ndarray | None:
        """A copy of the inner edges, (inputs, bins - 1); None until they are chosen."""
        counted = self._seen.counted
        return None if counted is None else counted.bins.edges.copy()

    def update(self, x: ArrayLike, y: ArrayLike) -> None:
        """Add rows: `x` is (n, inputs), and `y` is (n,) or (n, outputs).

        float32 and float64 arrays are read in place, except that batches of up to 128 rows are
        gathered first. A DataFrame's column names are kept, and its columns may come in any order.
        Bad input raises `InputError` and changes nothing.
        """
        seen = self._seen
        names = seen.names or checks.column_names(x)
        output_names = seen.output_names or checks.column_names(y)
        inputs = checks.as_floats(checks.in_order(x, names, "x"), "x")
        given = checks.as_floats(checks.in_order(y, output_names, "y"), "y")
        checks.require_shapes(inputs, given, *seen.shape)
        if not len(inputs):
            return
        outputs = given.reshape(len(given), -1).astype(np.float64)
        checks.require_finite(inputs, "x", names)
        checks.require_finite(outputs, "y", output_names)
        if not seen.samples:
            self._require_memory(inputs.shape[1], outputs.shape[1], inputs.itemsize)
            seen.flat = given.ndim == 1
        seen.names, seen.output_names = names, output_names
        self._add(inputs, outputs)

    def merge(self, other: "StreamingSobol") -> None:
        """Add the rows that `other` has seen, exactly, in place. `other` does not change.

        Both need the same edges (see `spawn`), unless one is still within its initial sample.
        """
        if not isinstance(other, StreamingSobol) or other is self:
            raise InputError("merge takes another StreamingSobol.")
        ours, theirs = self._seen, other._seen  # noqa: SLF001 (another of this class)
        ours.require_same_columns(theirs)
        was_empty, waiting = not ours.samples, theirs.held
        if theirs.counted is not None and theirs.counted.samples:
            if ours.counted is None:
                ours.counted = theirs.counted.spawn()
                waiting, ours.held = ours.held, []
            ours.counted.merge(theirs.counted)
        for x, y in waiting:
            self._add(x, y)
        ours.flat = theirs.flat if was_empty else ours.flat
        ours.names = ours.names or theirs.names
        ours.output_names = ours.output_names or theirs.output_names

    def spawn(self) -> "StreamingSobol":
        """An empty estimator with this one's partition, to fill elsewhere and `merge` back."""
        if self._seen.counted is None:
            raise InputError(
                f"The edges are not chosen yet: give {self._initial_samples:,} rows first."
            )
        twin = copy.copy(self)
        twin._seen = replace(self._seen, counted=self._seen.counted.spawn(), held=[])  # noqa: SLF001
        return twin

    def result(self, *, noise_variance: ArrayLike = 0.0) -> SobolResult:
        """The indices so far. Changes nothing.

        `noise_variance` (per output) is taken off the denominator: the variance of a known noise
        of mean zero in `y`, such as that of evaluating on subsets of the examples.
        """
        seen = self._seen
        checks.require_two_samples(seen.samples)
        counted = seen.counted or self._count_held_rows()
        result = counted.result(
            noise_variance=np.asarray(noise_variance), output_names=seen.output_names
        )
        result = replace(result, names=seen.names)
        return first_output(result) if seen.flat else result

    def _require_memory(self, inputs: int, outputs: int, itemsize: int) -> None:
        if self._seen.counted is None:
            bins = streamed_bins(self._bin_count, self._partition)
            require_memory(inputs, outputs, bins, self._initial_samples * itemsize)
        else:
            require_memory(inputs, outputs, self._seen.counted.bins.edges.shape[1] + 1, 0)

    def _add(self, x: np.ndarray, y: np.ndarray) -> None:
        seen = self._seen
        if seen.counted is None:
            room = self._initial_samples - seen.samples
            seen.held.append((x[:room].copy(), y[:room].copy()))
            if len(x) < room:
                return
            seen.counted, seen.held = self._count_held_rows(), []
            x, y = x[room:], y[room:]
        if len(x):
            seen.counted.update(x, y)

    def _count_held_rows(self) -> BinnedSobol:
        """An estimator with edges from the rows held back, which has counted those rows."""
        x, y = (np.concatenate(parts) for parts in zip(*self._seen.held, strict=True))
        counted = BinnedSobol.from_sample(x, self._bin_count, self._partition)
        counted.update(x, y)
        return counted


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
