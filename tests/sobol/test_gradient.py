import numpy as np
import pytest
from numpy.testing import assert_allclose

from analog_gsa import InputError
from analog_gsa.sobol.fit import self_check
from analog_gsa.sobol.gradient import GradientSobol
from benchmarks.studies.analytic import DISTRIBUTIONS, ishigami, polynomial


def fed(problem, x, noise=0.0):
    estimator = GradientSobol(np.full(3, 0.5), 1)
    estimator.update(x, problem.function(x)[:, None], (problem.gradient(x) + noise)[:, None])
    return estimator


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_exact_indices_are_recovered(distribution, rng):
    problem = polynomial(distribution)
    result = fed(problem, problem.sample(200_000, rng)[0]).result()
    assert (abs(result.first_order.T - problem.first_order) <= 4 * result.standard_error.T).all()
    assert result.screen(fdr=0.05).retained.ravel().tolist() == [True, True, False]


def test_noisy_gradients_leave_no_bias_and_honest_errors(rng):
    """Each column is a replicate: an input with slope 0 or 1, under a fixed output."""
    n, count = 400, 2000
    x, slope = rng.normal(size=(n, 2 * count)), np.repeat([0.0, 1.0], count)
    estimator = GradientSobol(np.zeros(2 * count), 1)
    estimator.update(x, np.resize([-1.0, 1], (n, 1)), (slope + rng.normal(0, 3, x.shape))[:, None])
    result = estimator.result()
    index, error = (
        np.reshape(v * result.variance, (2, -1))
        for v in (result.first_order, result.standard_error)
    )
    # A variance with divisor n is short by 1 / n.
    assert (abs(index.mean(axis=1) - [0, 1 - 1 / n]) < 4 * index.std(axis=1) / count**0.5).all()
    assert np.sqrt(np.mean(error[1] ** 2)) == pytest.approx(
        index[1].std(), rel=4 / (2 * count) ** 0.5
    )
    assert abs((result.p_value[:count] < 0.05).mean() - 0.05) < 4 * (0.05 * 0.95 / count) ** 0.5


def test_merging_is_exact(rng):
    problem = polynomial("spike-slab")
    x = problem.sample(1000, rng)[0]
    merged = fed(problem, x[:300])
    merged.merge(fed(problem, x[300:]))
    for name in ("first_order", "standard_error"):
        assert_allclose(getattr(merged.result(), name), getattr(fed(problem, x).result(), name))


def test_mean_square_bounds_the_total_index_of_normal_inputs(rng):
    problem = polynomial("normal")  # total indices 2/4 and 3/4; mean squared slopes 2 and 5
    found = fed(problem, problem.sample(100_000, rng)[0]).mean_square(np.array([4.0]))[:, 0]
    assert_allclose(found, [2 / 4, 5 / 4, 0], rtol=4 * (4 / 100_000) ** 0.5)


def test_a_constant_input_has_index_zero(rng):
    problem = polynomial("normal")
    x = problem.sample(500, rng)[0]
    x[:, 0] = 0.3
    result = fed(problem, x).result()
    assert (result.first_order[0], result.p_value[0]) == (0, 1)


def test_a_nan_gradient_changes_nothing(rng):
    estimator = GradientSobol(np.zeros(3), 1)
    with pytest.raises(InputError, match="gradient holds 6 NaN"):
        estimator.update(rng.random((2, 3)), rng.random((2, 1)), np.full((2, 1, 3), np.nan))
    assert estimator.moments is None and not estimator.xs.any()


@pytest.mark.parametrize(("problem", "passes"), [(polynomial("normal"), True), (ishigami(), False)])
def test_self_check_fails_where_main_effects_are_not_quadratic(problem, passes, rng):
    estimator = fed(problem, problem.sample(20_000, rng)[0])
    x, y = problem.sample(2000, rng)
    total = estimator.result().first_order.sum()
    assert self_check(estimator.fit().predict(x)[:, 0], y, total, 0.01).passed is passes


def test_a_self_check_that_explains_next_to_nothing_does_not_pass(rng):
    """The fit is right, and its slope is 1, but 93% of the variance is something else."""
    predicted = rng.normal(0, 0.07**0.5, 5000)
    verdict = self_check(predicted, predicted + rng.normal(0, 0.93**0.5, 5000), 0.07, 0.005)
    assert abs(verdict.slope - 1) < 4 * verdict.slope_error
    assert verdict.weak and not verdict.passed
