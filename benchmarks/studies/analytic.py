"""Test functions with exact first-order indices (Portone et al., appendix B)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Draw = Callable[[np.random.Generator, tuple[int, ...]], np.ndarray]


@dataclass(frozen=True)
class Problem:
    """A function of independent, identically distributed inputs."""

    name: str
    draw: Draw
    function: Callable[[np.ndarray], np.ndarray]
    first_order: np.ndarray
    gradient: Callable[[np.ndarray], np.ndarray] | None = None

    def sample(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """`x` (n, inputs) and `y` (n,)."""
        x = self.draw(rng, (n, len(self.first_order)))
        return x, self.function(x)


# Each with its raw moments 1 to 4. The spike-slab is Bernoulli(0.5) times normal(1, 1).
DISTRIBUTIONS: dict[str, tuple[Draw, tuple[float, ...]]] = {
    "uniform": (lambda rng, shape: rng.random(shape), (1 / 2, 1 / 3, 1 / 4, 1 / 5)),
    "normal": (lambda rng, shape: rng.standard_normal(shape), (0, 1, 0, 3)),
    "exponential": (lambda rng, shape: rng.standard_exponential(shape), (1, 2, 6, 24)),
    "spike-slab": (
        lambda rng, shape: (rng.random(shape) < 0.5) * rng.normal(1, 1, shape),
        (1 / 2, 1, 2, 5),
    ),
}


def ishigami(a: float = 7.0, b: float = 0.1) -> Problem:
    def function(x: np.ndarray) -> np.ndarray:
        return np.sin(x[:, 0]) * (1 + b * x[:, 2] ** 4) + a * np.sin(x[:, 1]) ** 2

    def gradient(x: np.ndarray) -> np.ndarray:
        u, v, w = x.T
        slopes = (np.cos(u) * (1 + b * w**4), a * np.sin(2 * v), 4 * b * w**3 * np.sin(u))
        return np.stack(slopes, axis=1)

    variance = a**2 / 8 + b * np.pi**4 / 5 + b**2 * np.pi**8 / 18 + 0.5
    # The paper misprints the first term.
    partial = np.array([0.5 * (1 + b * np.pi**4 / 5) ** 2, a**2 / 8, 0])
    return Problem(
        "Ishigami",
        lambda rng, shape: rng.uniform(-np.pi, np.pi, shape),
        function,
        partial / variance,
        gradient,
    )


def sobol_g(inputs: int = 3) -> Problem:
    """Sobol's G function, with the paper's coefficients.

    Those are (0, 0.5, 10000) for three inputs, and otherwise sqrt(i).
    """
    a = np.array([0, 0.5, 1e4]) if inputs == 3 else np.sqrt(np.arange(inputs))
    partial = 1 / (3 * (1 + a) ** 2)
    return Problem(
        "Sobol' G",
        DISTRIBUTIONS["uniform"][0],
        lambda x: np.prod((np.abs(4 * x - 2) + a) / (1 + a), axis=1),
        partial / (np.prod(1 + partial) - 1),
    )


def polynomial(distribution: str) -> Problem:
    """x1 + x2² + c x1 x2, with an inert x3."""
    draw, (m1, m2, m3, m4) = DISTRIBUTIONS[distribution]
    c = 10 if distribution in ("uniform", "exponential") else 1
    spread = m2 - m1**2
    first = (1 + c * m1) ** 2 * spread
    second = m4 - m2**2 + 2 * c * m1 * (m3 - m1 * m2) + (c * m1) ** 2 * spread
    return Problem(
        f"polynomial, {distribution}",
        draw,
        lambda x: x[:, 0] + x[:, 1] ** 2 + c * x[:, 0] * x[:, 1],
        np.array([first, second, 0]) / (first + second + (c * spread) ** 2),
        lambda x: np.stack([1 + c * x[:, 1], 2 * x[:, 1] + c * x[:, 0], 0 * x[:, 2]], axis=1),
    )


def standard_problems() -> list[Problem]:
    return [ishigami(), sobol_g(), *map(polynomial, DISTRIBUTIONS)]
