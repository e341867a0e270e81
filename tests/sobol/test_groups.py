import itertools

import numpy as np
import pytest

from analog_gsa.sobol.groups import group_indices, squared_difference
from benchmarks.studies.analytic_layers import HEAVY, LIKE_RESNET, RARE_FAILURES

G = np.array([0, 1, 4.5, 9, 99, 99])


def ishigami_case():
    v1, v2 = 0.5 * (1 + 0.1 * np.pi**4 / 5) ** 2, 49 / 8
    v13 = 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    closed, total = [v1, 0, v1 + v13, v1 + v2], [v1 + v13, v13, v1 + v13, v1 + v2 + v13]

    def function(u):
        x = np.pi * (2 * u - 1)
        return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2

    return function, 3, [[0], [2], [0, 2], [0, 1]], np.array([closed, total]) / (v1 + v2 + v13)


def sobol_g_case():
    factors, groups = 1 + 1 / (3 * (1 + G) ** 2), [[0], [0, 1], [1, 2], [3, 4, 5]]
    closed = [factors[group].prod() - 1 for group in groups]
    total = [factors.prod() - np.delete(factors, group).prod() for group in groups]

    def function(u):
        return ((abs(4 * u - 2) + G) / (1 + G)).prod(axis=1)

    return function, 6, groups, np.array([closed, total]) / (factors.prod() - 1)


def estimate(function, inputs, groups, n, rng):
    a, b = rng.random((2, n, inputs))
    on_c = np.transpose([function(np.where(np.isin(range(inputs), g), b, a)) for g in groups])
    on_a, on_b = function(a), function(b)
    return group_indices(
        (on_a - on_b) ** 2, (on_a[:, None] - on_c) ** 2, (on_b[:, None] - on_c) ** 2
    )


@pytest.mark.parametrize("case", [ishigami_case, sobol_g_case])
def test_exact_values_are_recovered(case, rng):
    *problem, exact = case()
    for found, truth in zip(estimate(*problem, 100_000, rng), exact, strict=True):
        width = found.high - found.low  # four standard errors
        assert (abs(found.value - truth) < width).all() and width.max() < 0.03


@pytest.mark.parametrize("case", [ishigami_case, sobol_g_case])
def test_intervals_cover(case, rng):
    *problem, exact = case()
    covered = [
        [
            (f.low <= t) & (t <= f.high)
            for f, t in zip(estimate(*problem, 240, rng), exact, strict=True)
        ]
        for _ in range(600)
    ]
    assert (abs(np.mean(covered, axis=0) - 0.95) < 3.5 * (0.95 * 0.05 / 600) ** 0.5).all()


@pytest.mark.parametrize("network", [LIKE_RESNET, RARE_FAILURES], ids=lambda network: network.name)
def test_intervals_cover_on_a_skewed_output_with_subset_noise(network, rng):
    repeats = 400
    held, widths = network.coverage(240, repeats, rng, images=32)
    assert held.mean() > 0.92 and held.min() > 0.92 - 2 * (0.92 * 0.08 / repeats) ** 0.5
    if network is LIKE_RESNET:  # and not by being wide: under 1.5 times a normal interval
        squares = (network.squares(240, 32, rng) for _ in range(100))
        values = [[found.value for found in group_indices(*sample)] for sample in squares]
        assert (widths < 1.5 * 3.92 * np.std(values, axis=0)).all()


def test_the_coverage_studys_exact_indices_are_those_of_its_samples(rng):
    for found, exact in zip(
        group_indices(*HEAVY.squares(30_000, 32, rng)), HEAVY.exact(), strict=True
    ):
        assert (abs(found.value - exact) < found.high - found.low).all()  # four standard errors


def test_an_inert_group_and_a_single_varying_sample_give_finite_intervals():
    a_b = np.r_[1.0, np.zeros(19)]
    closed, total = group_indices(a_b, np.c_[np.zeros(20), a_b], np.c_[a_b, np.zeros(20)])
    for found in (closed, total):
        np.testing.assert_allclose([found.low, found.value, found.high], [[0, 1]] * 3, atol=1e-12)


def test_the_subsets_noise_is_removed_exactly(rng):
    first, second = rng.normal(size=(2, 7))
    subsets = map(list, itertools.combinations(range(7), 3))
    found = np.mean([squared_difference(first[rows], second[rows], 7) for rows in subsets])
    assert found == pytest.approx((first - second).mean() ** 2)
