"""First-order Sobol' indices from gradients. See docs/method.md.

For independent inputs, the slope of input i's main effect at x is the mean of df/dx_i given
X_i = x. Fitting `a + b (x - mean)` to it gives a main effect that is exact up to a quadratic.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple, Self

import numpy as np

from .._support import _threads
from ..errors import InputError
from . import checks
from .estimator import WHOLE, Detail, Footprint, Start
from .fit import INPUTS_AT_A_TIME, Fit, Quadratics
from .gradient_sums import GRADIENT_POWERS, INPUT_POWERS, SQUARE_POWERS, add_samples
from .moments import Moments, inverse, recentre
from .result import MainEffect, SobolResult

_ALL_POWERS = (INPUT_POWERS, GRADIENT_POWERS, SQUARE_POWERS)
_POWERS_OF_A_FIT = (5, 2, 1)
"""A fit needs the input's moments up to the fourth, and the means of g and g z."""


class _Central(NamedTuple):
    """Means of powers of z = x - `mean` for some inputs. The power p is the first axis."""

    mean: np.ndarray
    m: np.ndarray
    """The means of z**p: (powers, inputs)."""
    g: np.ndarray
    """The means of g z**p: (powers, outputs, inputs)."""
    gg: np.ndarray
    """The means of g² z**p: (powers, outputs, inputs)."""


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
        self.origin = checks.as_floats(origin, "The origin")
        self.xs = np.zeros((inputs, INPUT_POWERS))
        self.gs = np.zeros((outputs, inputs, GRADIENT_POWERS))
        self.ggs = np.zeros((outputs, inputs, SQUARE_POWERS))
        self.moments: Moments | None = None

    @classmethod
    def start(cls, start: Start) -> Self:
        return cls(start.centres, start.outputs)

    @staticmethod
    def footprint(start: Start, detail: Detail = WHOLE) -> Footprint:
        sums = INPUT_POWERS + start.outputs * (GRADIENT_POWERS + SQUARE_POWERS)
        # Each output has an index, a p-value and an error; then an interval and a mean square.
        result = start.outputs * (2 * 8 + 4 * np.dtype(detail.error_type).itemsize)
        return Footprint(starting=0, state=8 * sums, result=result)

    def state_bytes(self, outputs: int) -> int:
        return sum(array.nbytes for array in (self.origin, self.xs, self.gs, self.ggs))

    def update(self, x: np.ndarray, y: np.ndarray, gradient: np.ndarray | None = None) -> None:
        checks.require_shapes(x, y, len(self.origin), len(self.gs))
        if gradient is None or gradient.shape != (len(x), *self.gs.shape[:2]):
            raise InputError("The gradient's shape is not (n, outputs, inputs).")
        for label, values in (("x", x), ("y", y), ("The gradient", gradient)):
            checks.require_finite(values.reshape(len(x), -1), label)
        self._count(Moments.of(y.astype(np.float64)))
        add = partial(add_samples, x, gradient, self.origin, self.xs, self.gs, self.ggs)
        _threads.split(add, len(self.origin), grain=1024)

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

    def _central(self, part: slice, powers: tuple[int, int, int] = _ALL_POWERS) -> _Central:
        """`powers` says how many of each kind of mean are wanted."""
        count = self.xs[0, 0]
        offset = self.xs[part, 1] / count
        kinds = zip((self.xs, self.gs, self.ggs), powers, strict=True)
        means = [sums[..., part, :wanted] / count for sums, wanted in kinds]
        for values in means:
            recentre(values, offset)
        m, g, gg = (np.ascontiguousarray(np.moveaxis(values, -1, 0)) for values in means)
        m[2:, m[2] <= 1e-12 * offset**2] = 0  # a constant input, up to rounding
        return _Central(self.origin[part] + offset, m, g, gg)

    def _per_input(
        self,
        kinds: Sequence[type[np.floating]],
        function: Callable[[_Central], tuple[np.ndarray, ...]],
    ) -> list[np.ndarray]:
        """The first arrays that `function` returns, one of each kind, as (outputs, inputs)."""
        found = [np.empty(self.gs.shape[:2], kind) for kind in kinds]

        def work(start: int, stop: int) -> None:
            for first in range(start, stop, INPUTS_AT_A_TIME):
                part = slice(first, min(first + INPUTS_AT_A_TIME, stop))
                for row, values in zip(found, function(self._central(part)), strict=False):
                    row[:, part] = values

        _threads.split(work, len(self.origin), grain=INPUTS_AT_A_TIME)
        return found

    def fit(self) -> Fit:
        return Fit(len(self.origin), self._quadratics)

    def _quadratics(self, part: slice) -> Quadratics:
        central = self._central(part, _POWERS_OF_A_FIT)
        m2, m3, m4 = central.m[2:]
        a, b = central.g[0], central.g[1] * inverse(m2)
        by_a, by_b = 2 * a * m2 + b * m3, a * m3 + b * (m4 - m2**2) / 2
        return Quadratics(central.mean, m2, a, b, by_a, by_b)

    def main_effect(self, index: int, output: int, seen: np.ndarray | None = None) -> MainEffect:
        assert self.moments is not None
        fitted = self._quadratics(slice(index, index + 1))
        likely_ends = fitted.mean + 2.5 * np.sqrt(fitted.m2) * np.array([-1, 1])
        counts, edges = np.histogram(np.asarray(likely_ends if seen is None else seen, float), 20)
        middles = (edges[:-1] + edges[1:]) / 2
        return MainEffect(
            left=edges[:-1],
            right=edges[1:],
            share=np.zeros(len(middles)) if seen is None else counts / counts.sum(),
            mean=self.moments.mean[output] + fitted.effects(middles)[output],
        )

    def mean_square(self, variance: np.ndarray, kind: type[np.floating] = np.float64) -> np.ndarray:
        per_variance = inverse(variance)[:, None]
        (product,) = self._per_input([kind], lambda c: (c.gg[0] * c.m[2] * per_variance,))
        return product.T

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
        n = self.moments.count
        per_signal, varies = inverse(signal)[:, None], signal[:, None] > 0
        # All of an output's indices share the error of their denominator.
        shared_error = self.moments.variance_error[:, None] * per_signal

        def columns(central: _Central) -> tuple[np.ndarray, ...]:
            explained, spread, p_value = _partial_variances(central.m, central.g, central.gg, n)
            index = explained * per_signal
            error = np.hypot(np.sqrt(spread) * per_signal, index * shared_error)
            reach = 1.96 * error
            return index, np.where(varies, p_value, 1.0), error, index - reach, index + reach

        errors = [detail.error_type] * (3 if detail.intervals else 1)
        index, p_value, error, *ends = self._per_input([np.float64, np.float64, *errors], columns)
        low, high = ends or [np.broadcast_to(np.nan, index.shape)] * 2
        return SobolResult(
            first_order=index.T,
            standard_error=error.T,
            ci_low=low.T,
            ci_high=high.T,
            p_value=p_value.T,
            samples=n,
            mean=self.moments.mean,
            variance=signal,
            skewness=self.moments.skewness,
            output_names=output_names,
        )

    def state(self) -> GradientState:
        return GradientState(self.origin, self.xs, self.gs, self.ggs, self.moments)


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
    e = [g[p] - a * m[p] - b * m[p + 1] for p in range(GRADIENT_POWERS)]
    ee = [gg[p] - a * (g[p] + e[p]) - b * (g[p + 1] + e[p + 1]) for p in range(SQUARE_POWERS)]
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
