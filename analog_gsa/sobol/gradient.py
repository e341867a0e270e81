"""First-order Sobol' indices from gradients. See docs/method.md.

For independent inputs, the slope of input i's main effect at x is the mean of df/dx_i given
X_i = x. Fitting `a + b (x - mean)` to it gives a main effect that is exact up to a quadratic.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _memory, _threads
from .._simd import kernel
from ..errors import InputError
from . import checks
from .moments import Moments, inverse, recentre
from .result import SobolResult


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
    for i in range(start, stop):
        for r in range(len(x)):
            z, power = np.float64(x[r, i]) - origin[i], 1.0
            for p in range(9):
                xs[i, p] += power
                power *= z
            for output in range(g.shape[1]):
                slope = term = np.float64(g[r, output, i])
                for p in range(6):
                    gs[output, i, p] += term
                    if p < 3:
                        ggs[output, i, p] += term * slope
                    term *= z


@dataclass(frozen=True)
class Fit:
    """Main effects `a z + b (z² - m2) / 2`, z = x - mean. `a` and `b` are (outputs, inputs)."""

    mean: np.ndarray
    m2: np.ndarray
    a: np.ndarray
    b: np.ndarray

    def predict(self, x: np.ndarray) -> np.ndarray:
        """The sum of all main effects, (n, outputs)."""
        rows = (row - self.mean for row in x)
        return np.array([(self.a * z + self.b * (z * z - self.m2) / 2).sum(axis=1) for z in rows])


class GradientSobol:
    """Streams sums of `z**p`, `g z**p` and `g² z**p` per input, where z = x - `origin`.

    `origin` (inputs,) should lie within a few standard deviations of the inputs' means.
    """

    def __init__(self, origin: np.ndarray, outputs: int) -> None:
        inputs = len(origin)
        _memory.require(72 * inputs * (1 + outputs), f"{inputs:,} inputs", "Use fewer outputs")
        self.origin = np.asarray(origin, np.float64)
        self.xs = np.zeros((inputs, 9))
        self.gs = np.zeros((outputs, inputs, 6))
        self.ggs = np.zeros((outputs, inputs, 3))
        self.moments: Moments | None = None

    def update(self, x: np.ndarray, y: np.ndarray, gradient: np.ndarray) -> None:
        """Add rows: x (n, inputs), y (n, outputs) and its gradient (n, outputs, inputs)."""
        checks.require_shapes(x, y, len(self.origin), len(self.gs))
        if gradient.shape != (len(x), *self.gs.shape[:2]):
            raise InputError(f"The gradient's shape {gradient.shape} is not (n, outputs, inputs).")
        for label, values in (("x", x), ("y", y), ("The gradient", gradient)):
            checks.require_finite(values.reshape(len(x), -1), label)
        self._count(Moments.of(y.astype(np.float64)))
        _threads.split(
            lambda i, j: _add(x, gradient, self.origin, self.xs, self.gs, self.ggs, i, j),
            len(self.origin),
            grain=1024,
        )

    def spawn(self) -> "GradientSobol":
        return GradientSobol(self.origin, len(self.gs))

    def merge(self, other: "GradientSobol") -> None:
        if self.gs.shape != other.gs.shape or not np.array_equal(self.origin, other.origin):
            raise InputError("Cannot merge gradient estimators with different origins.")
        if other.moments is not None:
            self._count(other.moments)
            self.xs += other.xs
            self.gs += other.gs
            self.ggs += other.ggs

    def _count(self, moments: Moments) -> None:
        self.moments = moments if self.moments is None else self.moments + moments

    def _central(self) -> tuple[np.ndarray, ...]:
        """The inputs' means, and the means of z**p, g z**p and g² z**p about them, p first."""
        offset = self.xs[:, 1] / self.xs[:, 0]
        means = [sums / self.xs[0, 0] for sums in (self.xs, self.gs, self.ggs)]
        for values in means:
            recentre(values, offset)
        m, g, gg = (np.moveaxis(values, -1, 0) for values in means)
        m[2:, m[2] <= 1e-12 * offset**2] = 0  # a constant input, up to rounding
        return self.origin + offset, m, g, gg

    def fit(self) -> Fit:
        mean, m, g, _ = self._central()
        return Fit(mean, m[2], g[0], g[1] * inverse(m[2]))

    def mean_square(self, variance: np.ndarray) -> np.ndarray:
        """Mean squared gradient times input variance, over `variance`: (inputs, outputs)."""
        _, m, _, gg = self._central()
        return (gg[0] * m[2]).T * inverse(variance)

    def denominator_error(self, variance: np.ndarray) -> np.ndarray:
        """The relative standard error of `variance`, which all of an output's indices share."""
        assert self.moments is not None
        whole = self.moments.variance * np.sqrt(
            (self.moments.kurtosis - 1).clip(0) / self.moments.count
        )
        return whole * inverse(variance)

    def result(self, *, noise_variance: ArrayLike = 0.0) -> SobolResult:
        """As `StreamingSobol.result`."""
        return self._result(np.asarray(noise_variance), None, lenient=False)

    def _result(self, noise: Any, names: tuple[str, ...] | None, *, lenient: bool) -> SobolResult:
        signal = checks.signal_variance(self.moments, noise, names, lenient)
        assert self.moments is not None
        n = self.moments.count
        _, m, g, gg = self._central()
        partial, spread, p_value = _partial_variances(m, g, gg, n)
        index = partial.T * inverse(signal)
        error = np.hypot(
            np.sqrt(spread.T) * inverse(signal), index * self.denominator_error(signal)
        )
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
            output_names=names,
        )

    def _state(self) -> dict[str, Any]:
        moments = {"moments": vars(self.moments)} if self.moments else {}
        return {"origin": self.origin, "xs": self.xs, "gs": self.gs, "ggs": self.ggs, **moments}

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> "GradientSobol":
        estimator = cls(state["origin"], len(state["gs"]))
        estimator.xs, estimator.gs, estimator.ggs = state["xs"], state["gs"], state["ggs"]
        estimator.moments = Moments(**state["moments"]) if "moments" in state else None
        return estimator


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


def self_check(predicted: np.ndarray, actual: np.ndarray, index_sum: float, error: float) -> dict:
    """Regress true outputs of fresh samples on the sum of the fitted main effects.

    If the fit is right, the slope is 1 and R² is `index_sum` (whose standard error is `error`).
    Each may miss by three standard errors, plus 0.1 and 0.05 for what smoothing changes.
    """
    n = len(actual)
    p, y = predicted - predicted.mean(), actual - actual.mean()
    slope = slope_error = r_squared = r_error = 0.0
    if p.any() and y.any():
        slope = (p @ y) / (p @ p)
        slope_error = np.sqrt(((p * (y - slope * p)) ** 2).sum() * n / (n - 2)) / (p @ p)
        p, y = p / p.std(), y / y.std()
        r = (p @ y) / n
        r_squared, r_error = r * r, np.std(2 * r * p * y - r * r * (p * p + y * y)) / np.sqrt(n)
    agrees = abs(slope - 1) <= 0.1 + 3 * slope_error
    explains = abs(r_squared - index_sum) <= 0.05 + 3 * np.hypot(r_error, error)
    return {
        "samples": n,
        "slope": float(slope),
        "slope_error": float(slope_error),
        "r_squared": float(r_squared),
        "index_sum": float(index_sum),
        # A slope that cannot be told from 0 confirms nothing.
        "passed": bool(agrees and explains and slope > 2 * slope_error),
    }
