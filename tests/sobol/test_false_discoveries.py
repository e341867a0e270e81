"""Of the inputs that the screen keeps, the promised share at most is inert, over many studies."""

import numpy as np
import pytest
from scipy import stats

from analog_gsa import StreamingSobol
from analog_gsa.sobol.gradient import GradientSobol

STUDIES, SAMPLES, INPUTS, ACTIVE = 100, 1000, 200, 20
RATES = (0.05, 0.2)
STANDARD_ERRORS = 3.5


def false_and_found(results, rate):
    """For each study: the inert share of those kept, and the kept share of the active."""
    kept = np.array([result.screen(fdr=rate).retained.ravel() for result in results])
    false = kept[:, ACTIVE:].sum(axis=1) / np.maximum(kept.sum(axis=1), 1)
    return false, kept[:, :ACTIVE].mean(axis=1)


def assert_rates_hold(results):
    for rate in RATES:
        false, found = false_and_found(results, rate)
        # Benjamini-Hochberg gives exactly this for independent, exact p-values.
        promised = rate * (INPUTS - ACTIVE) / INPUTS
        assert false.mean() <= promised + STANDARD_ERRORS * stats.sem(false)
        assert found.mean() > 0.5  # a screen that kept nothing would hold any rate


def binned(x, y):
    estimator = StreamingSobol()
    estimator.update(x, y)
    return estimator.result()


@pytest.mark.parametrize(
    ("clipped", "shape"),
    [(False, lambda y: y), (False, lambda y: np.exp(y / 2)), (True, lambda y: 1.0 * (y > 0))],
    ids=["normal", "skewed output", "clipped inputs and binary output"],
)
def test_the_binned_screen_holds_its_rate(clipped, shape, rng):
    results = []
    for _ in range(STUDIES):
        x = rng.standard_normal((SAMPLES, INPUTS), np.float32)
        x = x.clip(0) if clipped else x
        results.append(binned(x, shape(stats.zscore(x[:, :ACTIVE].sum(axis=1)))))
    assert_rates_hold(results)


def test_the_gradient_screen_holds_its_rate(rng):
    """Inert inputs act in pairs, so they have gradients but no first-order effect."""
    first, second = slice(ACTIVE, None, 2), slice(ACTIVE + 1, None, 2)
    results = []
    for _ in range(STUDIES):
        x = rng.standard_normal((SAMPLES, INPUTS))
        y = x[:, :ACTIVE].sum(axis=1) + (x[:, first] * x[:, second]).sum(axis=1)
        gradient = np.ones_like(x)
        gradient[:, first], gradient[:, second] = x[:, second], x[:, first]
        estimator = GradientSobol(np.zeros(INPUTS), 1)
        estimator.update(x, y[:, None], gradient[:, None])
        results.append(estimator.result())
    assert_rates_hold(results)


def test_where_all_are_inert_few_studies_keep_anything(rng):
    results = [
        binned(rng.standard_normal((SAMPLES, INPUTS), np.float32), rng.gamma(0.5, size=SAMPLES))
        for _ in range(STUDIES)
    ]
    for rate in RATES:
        wrong = sum(result.screen(fdr=rate).retained.any() for result in results)
        assert wrong <= stats.binom.isf(stats.norm.sf(STANDARD_ERRORS), STUDIES, rate)
