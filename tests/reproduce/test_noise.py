"""The prediction of a binned study, against the real estimator on a function with known indices."""

import numpy as np
import pytest
from scipy import stats

from analog_gsa import StreamingSobol
from benchmarks.reproduce.listing import listing_of
from benchmarks.reproduce.noise import AccuracySubsets, BinnedStudy

INPUTS, SAMPLES, REPEATS = 400, 8000, 16
LAYERS = np.arange(INPUTS) % 2
# As in ResNet-14: the indices sum to 0.3, and many lie near the threshold.
INDICES = 0.93 ** np.arange(INPUTS) * 0.07 * 0.3
FIGURES = ("threshold", "listed", "sum_at_3", "sum_at_4", "sum_at_5", "leading_sum", "top_ten_sum")


def binned(variance_factor, rng):
    """The function has variance 1. Products of pairs give all that the main effects do not."""
    x = rng.standard_normal((SAMPLES, INPUTS), dtype=np.float32)
    pairs = (x[:, ::2] * x[:, 1::2]).sum(axis=1) / np.sqrt(INPUTS / 2)
    y = x @ np.sqrt(INDICES) + np.sqrt(1 - INDICES.sum()) * pairs
    estimator = StreamingSobol(initial_samples=500)
    estimator.update(x, y + rng.normal(0, np.sqrt(variance_factor - 1), SAMPLES))
    return estimator.result(noise_variance=variance_factor - 1)


def standard_errors_apart(real, predicted, figure):
    real, predicted = (
        [getattr(listing, figure) for listing in lists] for lists in (real, predicted)
    )
    return abs(stats.ttest_ind(real, predicted).statistic)


@pytest.mark.parametrize("factor", [1.0, 1.6])
def test_the_prediction_matches_the_real_estimator(factor, rng):
    real = [listing_of(binned(factor, rng).first_order, LAYERS, 0) for _ in range(REPEATS)]
    predicted = BinnedStudy(SAMPLES, factor).predict(INDICES, LAYERS, 0)
    for figure in FIGURES:
        assert standard_errors_apart(real, predicted, figure) < 3.5, figure
    # The comparison is sharp enough to notice a wrong noise, or indices that are a fifth too large.
    noisier = BinnedStudy(SAMPLES, 1.2 * factor).predict(INDICES, LAYERS, 0)
    larger = BinnedStudy(SAMPLES, factor).predict(1.2 * INDICES, LAYERS, 0)
    assert standard_errors_apart(real, noisier, "threshold") > 3.5
    assert standard_errors_apart(real, larger, "sum_at_4") > 3.5


def test_the_rule_is_the_one_that_studies_use(rng):
    result = binned(1.0, rng)
    screen, listing = result.screen(sigmas=4), listing_of(result.first_order, LAYERS, 0)
    assert listing.listed == screen.retained.sum() > 0
    assert listing.threshold == pytest.approx(screen.threshold)
    sums = {3: listing.sum_at_3, 4: listing.sum_at_4, 5: listing.sum_at_5}
    assert sums == pytest.approx(screen.retained_sums)


def test_the_noise_of_subsets_is_taken_out_exactly():
    images, subset = 200, 16
    right, seen = np.arange(images + 1), np.arange(subset + 1)
    chance = stats.betabinom.pmf(right, images, 9, 2)
    chance_seen = chance @ stats.hypergeom.pmf(seen, images, right[:, None], subset)
    mean, variance, skewness = stats.rv_discrete(values=(right, chance)).stats(moments="mvs")
    variance_seen, skewness_seen = stats.rv_discrete(values=(seen, chance_seen)).stats(moments="vs")
    subsets = AccuracySubsets(mean / images, np.sqrt(variance) / images, subset, images)
    assert subsets.variance_factor == pytest.approx(
        variance_seen / variance * (images / subset) ** 2
    )
    assert subsets.skewness_on_all_images(skewness_seen) == pytest.approx(skewness)
    assert skewness_seen != pytest.approx(skewness)
