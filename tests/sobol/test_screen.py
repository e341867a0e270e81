import numpy as np
import pytest
from scipy import stats
from scipy.stats import false_discovery_control

from analog_gsa import InputError, StreamingSobol
from analog_gsa.sobol.screen import benjamini_hochberg
from benchmarks.studies.analytic import ishigami, polynomial, standard_problems


def estimate(x, y, **options):
    estimator = StreamingSobol(**options)
    estimator.update(x, y)
    return estimator.result()


@pytest.fixture(scope="module")
def normal():
    return np.random.default_rng(1).standard_normal((4000, 5000), np.float32)


def test_sigma_rule_is_the_papers(normal):
    result = estimate(normal, normal[:, :5].sum(axis=1))
    index, screen = result.first_order, result.screen(sigmas=4)
    sigma = np.r_[index[index < 0], -index[index < 0]].std()
    assert screen.threshold == pytest.approx(4 * sigma)
    assert (screen.retained == (index > 4 * sigma)).all()
    assert screen.retained_sums == pytest.approx(
        {k: index[index > k * sigma].sum() for k in (3, 4, 5)}
    )
    false = screen.retained[5:].sum()
    assert abs(false - screen.expected_false) < 4 * screen.expected_false**0.5


def test_few_negatives_fall_back_on_theory(rng):
    screen = estimate(*ishigami().sample(10_000, rng)).screen(sigmas=4)
    assert screen.sigma == pytest.approx(98**0.5 / 10_000)
    assert (screen.sigma_source, screen.retained.tolist()) == ("theory", [True, True, False])
    assert "theoretical" in screen.notes[0]


def test_a_skewed_output_warns(normal, rng):
    with pytest.warns(UserWarning, match="strongly skewed"):
        estimate(normal[:, :100], rng.gamma(0.1, size=4000)).screen(sigmas=4)


@pytest.mark.parametrize("options", [{"sigmas": 4, "fdr": 0.1}, {"fdr": 5}, {"sigmas": -1}])
def test_bad_rules(options, rng):
    with pytest.raises(InputError):
        estimate(*ishigami().sample(100, rng)).screen(**options)


@pytest.mark.parametrize("inputs", ["normal", "spike-slab", "rare"])
@pytest.mark.parametrize("output", ["normal", "gamma", "lognormal", "binary"])
def test_inert_p_values_are_not_too_small(inputs, output, normal, rng):
    x = {"normal": normal, "spike-slab": normal.clip(0), "rare": (normal > 2.5) * np.float32(1)}
    y = {
        "normal": rng.normal(size=(4000, 4)),
        "gamma": rng.gamma(0.1, size=(4000, 4)),
        "lognormal": rng.lognormal(0, 1.5, (4000, 4)),
        "binary": rng.random((4000, 4)) < 0.02,
    }
    p = estimate(x[inputs], y[output]).p_value
    for level in (1e-2, 1e-3, 1e-4):
        assert (p <= level).sum() <= stats.binom.isf(1e-4, p.size, level)


def test_fdr_matches_four_sigma_with_half_the_samples(normal, rng):
    y = normal[:, :50].sum(axis=1) + rng.normal(0, 8, 4000)
    new = estimate(normal[:2000], y[:2000]).screen(fdr=0.05).retained
    old = estimate(normal, y).screen(sigmas=4).retained
    assert new[:50].sum() >= old[:50].sum() > 10
    assert new[50:].sum() < old[50:].sum()


@pytest.mark.parametrize(
    "effect",
    [
        np.square,
        np.abs,
        np.sign,
        lambda x: x > 1.5,
        lambda x: np.sin(8 * x),
        lambda x: abs(x) < 0.2,
    ],
)
def test_nonlinear_effects_are_found(effect, normal, rng):
    signal = effect(normal[:, 0]).astype(float)
    y = signal / signal.std() + rng.normal(0, 4, 4000)
    assert estimate(normal[:, :1000], y).screen(fdr=0.05).retained[0]


@pytest.mark.parametrize("problem", standard_problems(), ids=lambda p: p.name)
def test_intervals_cover(problem, rng):
    pilot, count = StreamingSobol(bins=20), 200
    pilot.update(*problem.sample(2_000_000, rng))
    truth = np.where(problem.first_order > 1e-6, pilot.result().first_order, 0)
    results = [estimate(*problem.sample(10_000, rng), edges=pilot.edges) for _ in range(count)]
    covered = np.array([(r.ci_low <= truth) & (truth <= r.ci_high) for r in results])
    error = np.sqrt(0.95 * 0.05 / count)
    assert (covered.mean(axis=0) > 0.95 - 3.5 * error).all()
    assert abs(covered.mean() - 0.95) < 3.5 * error / 3**0.5


@pytest.mark.parametrize("shape", [100, 0.1])
def test_adaptive_bins_do_not_inflate_inert_indices(shape, normal, rng):
    y = rng.gamma(shape, size=4000)
    index = estimate(normal, y, partition="adaptive").first_order
    assert abs(index.mean()) < 4 * stats.sem(index)
    assert index.std() < estimate(normal, y).first_order.std()


def test_adaptive_bins_lose_less_than_fixed_ones(rng):
    problem, misses = polynomial("normal"), []
    for _ in range(10):
        x, y = problem.sample(100_000, rng)
        sample_index = (
            np.var(x[:, 1] ** 2) / y.var()
        )  # this sample's S2, so that bias shows above noise
        schemes = ("adaptive", "equidistant", "quantile")
        misses.append([sample_index - estimate(x, y, partition=p).first_order[1] for p in schemes])
    adaptive, *fixed = np.mean(misses, axis=0)
    assert abs(adaptive) < min(fixed)


@pytest.mark.parametrize("power", [0.5, 1, 2, 20])
def test_the_false_discovery_rule_is_scipys(power, rng):
    p_value = (rng.random(200_000) ** power).round(4)
    expected = false_discovery_control(p_value) <= 0.05
    assert np.array_equal(benjamini_hochberg(p_value, 0.05), expected)
