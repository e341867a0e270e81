import numpy as np
import pytest

from analog_gsa.sobol.gradient import GradientSobol
from analog_gsa.sobol.sum_errors import SumErrorMeter, SumErrors

INPUTS, SHARED = 30, 1.5
SLOPES = 1 / np.sqrt(np.arange(1, INPUTS + 1))
OWN = SLOPES**2 + (SLOPES / 2) ** 2 / 2
EXACT = OWN / (OWN.sum() + SHARED**2 * (SLOPES**2).sum())


def sample(count, rng):
    """A hidden factor steepens all slopes at once, and the output is seen through noise."""
    x, steepness = rng.normal(size=(count, INPUTS)), 1 + SHARED * rng.normal(size=(count, 1))
    y = (steepness * x + x**2 / 4) @ SLOPES + rng.normal(0, 2, count)
    return x, y[:, None], np.full((count, 1), 4.0), (SLOPES * (steepness + x / 2))[:, None]


def test_the_interval_of_a_sum_covers_where_independent_errors_would_not(rng):
    replicates, covered, covered_if_independent = 300, [], []
    for _ in range(replicates):
        x, y, _, gradient = sample(1000, rng)
        estimator = GradientSobol(np.zeros(INPUTS), 1)
        estimator.update(x, y, gradient)
        result = estimator.result(noise_variance=4.0)
        meter = SumErrorMeter(estimator.fit(), result)
        meter.add(*sample(120, rng))
        errors, largest = meter.errors(), np.argsort(-result.first_order[:, 0])
        for length in (3, INPUTS):
            chosen = largest[:length]
            total, exact = result.first_order[chosen].sum(), EXACT[chosen].sum()
            low, high = errors.interval(0, length, total)
            covered.append(low < exact < high)
        independent = np.linalg.norm(result.standard_error)
        covered_if_independent.append(abs(total - exact) < 1.96 * independent)
    tolerance = 3.5 * np.sqrt(0.95 * 0.05 / replicates)
    assert np.reshape(covered, (-1, 2)).mean(axis=0) == pytest.approx(0.95, abs=tolerance)
    assert np.mean(covered_if_independent) < 0.95 - 3 * tolerance


def test_a_rough_sum_could_be_anything_and_an_empty_one_has_no_interval():
    errors = SumErrors(np.array([1, 10]), np.array([[0.5, 0.5]]), samples=1000)
    assert errors.interval(0, 5, 0.1) == (0, 1)
    assert errors.interval(0, 0, 0.0) is None
