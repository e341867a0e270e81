"""First-order Sobol' indices from gradients. See docs/method.md.

For independent inputs, the slope of input i's main effect at x is the mean of df/dx_i given
X_i = x. Fitting `a + b (x - mean)` to it gives a main effect that is exact up to a quadratic.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from .. import _memory, _threads
from .._simd import kernel, prefetch
from ..errors import InputError
from . import checks
from .estimator import Start
from .fit import Fit
from .moments import Moments, inverse, recentre
from .result import MainEffect, SobolResult

_INPUTS_AT_A_TIME = 2**13  # so that the temporaries stay in the cache, whatever the network's size
_BLOCK = 128


@kernel
def _add(
    x: np.ndarray,
    g: np.ndarray,
    origin: np.ndarray,
    xs: np.ndarray,
    gs: np.ndarray,
    ggs: np.ndarray,
    start: int,
    stop: int,
) -> None:
    # A block's sums are copied with the inputs last, so that the loop over inputs vectorizes.
    at, block = np.uintp, np.empty((18, _BLOCK))
    for output in range(g.shape[1]):
        for left in range(start, stop, _BLOCK):
            width = min(_BLOCK, stop - left)
            for j in range(width):
                for p in range(9):
                    block[p, j] = xs[left + j, p]
                    if p < 6:
                        block[9 + p, j] = gs[output, left + j, p]
                    if p < 3:
                        block[15 + p, j] = ggs[output, left + j, p]
            for r in range(len(x)):
                for j in range(0, width, 16):  # rows lie too far apart for the processor to guess
                    prefetch(x, (r + 2) * x.shape[1] + left + j)
                    prefetch(g, ((r + 2) * g.shape[1] + output) * x.shape[1] + left + j)
                for j in range(width):
                    i = at(left + j)
                    z, power = np.float64(x[r, i]) - origin[i], 1.0
                    slope = term = np.float64(g[r, output, i])
                    for p in range(9):
                        block[p, j] += power
                        power *= z
                    for p in range(6):
                        block[9 + p, j] += term
                        if p < 3:
                            block[15 + p, j] += term * slope
                        term *= z
            for j in range(width):
                for p in range(9):
                    if output == 0:
                        xs[left + j, p] = block[p, j]
                    if p < 6:
                        gs[output, left + j, p] = block[9 + p, j]
                    if p < 3:
                        ggs[output, left + j, p] = block[15 + p, j]


class _Central(NamedTuple):
    """Means of powers of z = x - `mean` for some inputs. The power p is the first axis."""

    mean: np.ndarray
    m: np.ndarray
    """Of z**p: (9, inputs)."""
    g: np.ndarray
    """Of g z**p: (6, outputs, inputs)."""
    gg: np.ndarray
    """Of g² z**p: (3, outputs, inputs)."""


@dataclass(frozen=True)
class GradientState:
    """Sums of `z**p`, `g z**p` and `g² z**p` per input, where z = x - `origin`."""

    origin: np.ndarray
    xs: np.ndarray
    gs: np.ndarray
    ggs: np.ndarray
    moments: Moments | None = None

    def restore(self) -> "GradientSobol":
        estimator = GradientSobol(self.origin, len(self.gs))
        estimator.xs, estimator.gs, estimator.ggs = self.xs, self.gs, self.ggs
        estimator.moments = self.moments
        return estimator


class GradientSobol:
    """An `Estimator` that streams the sums of `GradientState`.

    `origin` (inputs,) should lie within a few standard deviations of the inputs' means.
    """

    needs_gradients: ClassVar[bool] = True

    def __init__(self, origin: np.ndarray, outputs: int) -> None:
        inputs = len(origin)
        _memory.require(72 * inputs * (1 + outputs), f"{inputs:,} inputs", "Use fewer outputs")
        self.origin = np.asarray(origin, np.float64)
        self.xs = np.zeros((inputs, 9))
        self.gs = np.zeros((outputs, inputs, 6))
        self.ggs = np.zeros((outputs, inputs, 3))
        self.moments: Moments | None = None

    @classmethod
    def start(cls, start: Start) -> Self:
        return cls(start.centres, start.outputs)

    def state_bytes(self, outputs: int) -> int:
        return sum(array.nbytes for array in (self.origin, self.xs, self.gs, self.ggs))

    def update(self, x: np.ndarray, y: np.ndarray, gradient: np.ndarray | None = None) -> None:
        checks.require_shapes(x, y, len(self.origin), len(self.gs))
        if gradient is None or gradient.shape != (len(x), *self.gs.shape[:2]):
            raise InputError("The gradient's shape is not (n, outputs, inputs).")
        for label, values in (("x", x), ("y", y), ("The gradient", gradient)):
            checks.require_finite(values.reshape(len(x), -1), label)
        self._count(Moments.of(y.astype(np.float64)))
        _threads.split(
            lambda i, j: _add(x, gradient, self.origin, self.xs, self.gs, self.ggs, i, j),
            len(self.origin),
            grain=1024,
        )

    def spawn(self) -> Self:
        return type(self)(self.origin, len(self.gs))

    def merge(self, other: Self) -> None:
        if self.gs.shape != other.gs.shape or not np.array_equal(self.origin, other.origin):
            raise InputError("Cannot merge gradient estimators with different origins.")
        if other.moments is not None:
            self._count(other.moments)
            self.xs += other.xs
            self.gs += other.gs
            self.ggs += other.ggs

    def _count(self, moments: Moments) -> None:
        self.moments = moments if self.moments is None else self.moments + moments

    def _central(self, part: slice) -> _Central:
        count = self.xs[0, 0]
        offset = self.xs[part, 1] / count
        means = [sums / count for sums in (self.xs[part], self.gs[:, part], self.ggs[:, part])]
        for values in means:
            recentre(values, offset)
        m, g, gg = (np.ascontiguousarray(np.moveaxis(values, -1, 0)) for values in means)
        m[2:, m[2] <= 1e-12 * offset**2] = 0  # a constant input, up to rounding
        return _Central(self.origin[part] + offset, m, g, gg)

    def _per_input(
        self, rows: int, function: Callable[[_Central], tuple[np.ndarray, ...]]
    ) -> np.ndarray:
        """The `rows` arrays that `function` returns, for all inputs: (rows, outputs, inputs)."""
        found = np.empty((rows, *self.gs.shape[:2]))

        def work(start: int, stop: int) -> None:
            for first in range(start, stop, _INPUTS_AT_A_TIME):
                part = slice(first, min(first + _INPUTS_AT_A_TIME, stop))
                for row, values in zip(found, function(self._central(part)), strict=True):
                    row[:, part] = values

        _threads.split(work, len(self.origin), grain=_INPUTS_AT_A_TIME)
        return found

    def fit(self) -> Fit:
        mean, m2, *by_output = self._per_input(6, _coefficients)
        return Fit(mean[0], m2[0], *by_output)

    def main_effect(self, index: int, output: int, seen: np.ndarray | None = None) -> MainEffect:
        assert self.moments is not None
        coefficients = _coefficients(self._central(slice(index, index + 1)))
        mean, m2, a, b = (values[..., 0] for values in coefficients[:4])
        likely_ends = mean + 2.5 * np.sqrt(m2) * np.array([-1, 1])
        counts, edges = np.histogram(np.asarray(likely_ends if seen is None else seen, float), 20)
        z = (edges[:-1] + edges[1:]) / 2 - mean
        return MainEffect(
            left=edges[:-1],
            right=edges[1:],
            share=np.zeros(len(z)) if seen is None else counts / counts.sum(),
            mean=self.moments.mean[output] + a[output] * z + b[output] * (z * z - m2) / 2,
        )

    def mean_square(self, variance: np.ndarray) -> np.ndarray:
        (product,) = self._per_input(1, lambda central: (central.gg[0] * central.m[2],))
        return product.T * inverse(variance)

    def result(
        self,
        *,
        noise_variance: np.ndarray | float = 0.0,
        output_names: tuple[str, ...] | None = None,
        lenient: bool = False,
    ) -> SobolResult:
        signal = checks.signal_variance(self.moments, noise_variance, output_names, lenient)
        assert self.moments is not None
        n = self.moments.count
        partial, spread, p_value = self._per_input(3, lambda c: _partial_variances(*c[1:], n))
        index = partial.T * inverse(signal)
        # All of an output's indices share the error of their denominator.
        shared_error = self.moments.variance_error * inverse(signal)
        error = np.hypot(np.sqrt(spread.T) * inverse(signal), index * shared_error)
        return SobolResult(
            first_order=index,
            standard_error=error,
            ci_low=index - 1.96 * error,
            ci_high=index + 1.96 * error,
            p_value=np.where(signal > 0, p_value.T, 1.0),
            samples=n,
            mean=self.moments.mean,
            variance=signal,
            skewness=self.moments.skewness,
            output_names=output_names,
        )

    def state(self) -> GradientState:
        return GradientState(self.origin, self.xs, self.gs, self.ggs, self.moments)


def _coefficients(central: _Central) -> tuple[np.ndarray, ...]:
    """The fields of `Fit`."""
    m2, m3, m4 = central.m[2:5]
    a, b = central.g[0], central.g[1] * inverse(m2)
    return central.mean, m2, a, b, 2 * a * m2 + b * m3, a * m3 + b * (m4 - m2**2) / 2


def _partial_variances(
    m: np.ndarray, g: np.ndarray, gg: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each main effect's variance, that estimate's variance, and its p-value."""
    per_m2 = inverse(m[2])
    a, b = g[0], g[1] * per_m2
    # The main effect's variance is (a, b) Q (a, b)'.
    qaa, qab, qbb = m[2], m[3] / 2, (m[4] - m[2] ** 2) / 4
    plain = a * a * qaa + 2 * a * b * qab + b * b * qbb
    # Means of e z**p and e² z**p for the residual e = g - a - b z give C, the covariance of (a, b).
    e = [g[p] - a * m[p] - b * m[p + 1] for p in range(6)]
    ee = [gg[p] - a * (g[p] + e[p]) - b * (g[p + 1] + e[p + 1]) for p in range(3)]
    caa, cab, cbb = (ee[p] * per_m2**p / max(n - 2, 1) for p in range(3))
    # Squaring adds trace(Q C). Taking it off equals taking each product across independent
    # halves, averaged over every way to halve the samples.
    bias = qaa * caa + 2 * qab * cab + qbb * cbb
    second = 2 * (bias**2 - 2 * (qaa * qbb - qab**2) * (caa * cbb - cab**2)).clip(0)

    # The influence function is (va + vb z / m2) e + h(z)² - variance, h being the main effect.
    va, vb = 2 * (a * qaa + b * qab), 2 * (a * qab + b * qbb)
    h0, h2 = -b * m[2] / 2, b / 2
    square = [h0 * h0 - plain, 2 * h0 * a, a * a + 2 * h0 * h2, 2 * a * h2, h2 * h2]
    inputs = sum(square[p] * square[q] * m[p + q] for p in range(5) for q in range(5))
    mixed = sum(square[p] * (va * e[p] + vb * per_m2 * e[p + 1]) for p in range(5))
    first = va * va * caa + 2 * va * vb * cab + vb * vb * cbb + (inputs + 2 * mixed) / n

    # Score test of a = b = 0: chi-squared with 2 degrees of freedom.
    determinant = gg[0] * gg[2] - gg[1] ** 2
    form = g[0] ** 2 * gg[2] - 2 * g[0] * g[1] * gg[1] + g[1] ** 2 * gg[0]
    regular = determinant > 1e-9 * gg[0] * gg[2]
    score = np.where(regular, form * inverse(determinant), g[0] ** 2 * inverse(gg[0]))
    p_value = np.where(m[2] > 0, np.exp(-n * score.clip(0) / 2), 1.0)
    # Taken at the estimate, `first` holds `second` twice over.
    return plain - bias, np.maximum(first - second, second), p_value
