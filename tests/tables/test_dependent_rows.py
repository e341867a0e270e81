import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

from analog_gsa import InputError, StreamingSobol
from analog_gsa.experiment.schema import EstimatorSection
from analog_gsa.study.analysis.estimate import estimate_table, sum_warnings
from analog_gsa.tables.source import Options

SETTINGS = EstimatorSection(partition="adaptive", initial_samples=2000)


@pytest.fixture
def estimate(tmp_path):
    def run(*frames, **options):
        paths = [tmp_path / f"{k}.parquet" for k in range(len(frames))]
        for frame, path in zip(frames, paths, strict=True):
            frame.to_parquet(path, index=False)
        return estimate_table(paths, Options(("y",), **options), SETTINGS, False)

    return run


def table(x, y):
    return pd.DataFrame(x, columns=[f"x{k}" for k in range(x.shape[1])]).assign(y=y)


def reads(rng, chips=200, times=5, inputs=4, noise=0.0, draw=None):
    """Shuffled reads. x0, the chip and the read have variances 2, 1 and 1, so x0's index is 1/2."""
    x = rng.normal(size=(chips, inputs)) if draw is None else draw((chips, inputs))
    chip = rng.permutation(np.repeat(np.arange(chips), times))
    y = np.sqrt(2) * x[:, 0] / x[:, 0].std() ** (draw is not None) + rng.normal(size=chips)
    seen = x[chip] + noise * rng.normal(size=(len(chip), inputs))
    return table(seen, y[chip] + rng.normal(size=len(chip))), chip


def listed(found):
    """At a rate so strict that one inert input in a test's list is a fault, not chance."""
    return [found.inputs[i] for i in np.flatnonzero(found.result.screen(fdr=0.001).retained)]


def test_repeats_hold_the_false_discovery_rate_and_the_coverage(estimate, rng):
    trials, false, covered = 60, [], []
    for _ in range(trials):
        result = estimate(reads(rng, 300, rng.integers(1, 9, 300), inputs=8)[0]).result
        kept = result.screen().retained[:, 0]
        assert kept[0]
        false.append(kept[1:].sum() / kept.sum())
        covered.append(result.ci_low[0, 0] <= 0.5 <= result.ci_high[0, 0])
    margin = 3 * np.sqrt(0.05 * 0.95 / trials)
    assert np.mean(false) < 0.05 + margin
    assert np.mean(covered) > 0.95 - margin


def test_the_order_of_reads_and_their_files_do_not_matter(estimate, rng):
    frame, _ = reads(rng, times=rng.integers(1, 9, 200))
    one, other = estimate(frame.sort_values("x1")), estimate(frame[:300], frame[300:])
    np.testing.assert_allclose(one.result.first_order, other.result.first_order, atol=1e-9)
    assert (one.groups, one.rows, listed(one)) == (200, len(frame), ["x0"])
    assert "200 groups of 1 to 8 rows with the same inputs" in one.notes[-1]
    assert estimate(frame, independent=True).groups is None


def test_pairs_far_apart_in_a_long_table(estimate, rng):
    found = estimate(reads(rng, 100_000, 2)[0])
    assert found.groups == 100_000
    assert abs(found.result.first_order[0, 0] - 0.5) < 4 * found.result.standard_error[0, 0] + 0.003


@pytest.mark.parametrize("kind", ["binary", "rounded", "wide", "one reference chip", "five chips"])
def test_other_repeats(kind, estimate, rng):
    chips, arguments = {
        "binary": (200, {"inputs": 24, "draw": lambda shape: rng.integers(2, size=shape) * 1.0}),
        "rounded": (200, {"draw": lambda shape: rng.normal(size=shape).round(1)}),
        "wide": (200, {"inputs": 100}),
        "one reference chip": (3000, {"times": np.r_[300, np.ones(2999, int)]}),
        "five chips": (5, {"times": 100}),
    }[kind]
    found = estimate(reads(rng, chips, **arguments)[0])
    assert found.groups == chips
    assert listed(found) == ["x0"] * (chips > 5)


@pytest.mark.parametrize("chips", [40, 200])
@pytest.mark.parametrize("label", [int, "C{}".format])
def test_an_id_column_groups_noisy_reads(chips, label, estimate, rng):
    frame, chip = reads(rng, chips, noise=0.05)
    found = estimate(frame.assign(chip=[label(k) for k in chip]))
    assert (found.groups, found.inputs) == (chips, ("x0", "x1", "x2", "x3"))
    assert set(listed(found)) <= {"x0"}
    assert abs(found.result.first_order[0, 0] - 0.5) < 4 * found.result.standard_error[0, 0]


@pytest.mark.parametrize(
    ("chips", "times", "inputs", "noise"),
    [
        (100, 5, 3, 0.01),
        (100, 5, 3, 0.05),
        (300, 2, 6, 0.05),
        (20, 80, 4, 0.02),
        (9000, 3, 4, 1e-3),
    ],
)
def test_noisy_reads_without_an_id_are_named(chips, times, inputs, noise, estimate, rng):
    frame, chip = reads(rng, chips, times, inputs, noise)
    with pytest.raises(InputError, match=r"clumps.*--group"):
        estimate(frame)
    assert estimate(frame.assign(which=chip), group="Which").groups == chips


@pytest.mark.parametrize("shared", [1, 3])
def test_inputs_of_the_chip_beside_inputs_of_the_read(shared, estimate, rng):
    frame, _ = reads(rng, 400, 6, shared)
    heat, inert = rng.normal(size=(2, len(frame)))
    found = estimate(frame.assign(heat=heat, inert=inert, y=frame.y + 2 * heat))
    assert (found.groups, listed(found)) == (400, ["x0", "heat"])
    miss = found.result.first_order[[0, shared], 0] - [0.25, 0.5]
    assert (abs(miss) < 4 * found.result.standard_error[[0, shared], 0]).all()
    assert np.ptp(found.main_effect(shared, 0).mean) > 6


def test_bits_of_the_chip_beside_a_count_of_its_reads(estimate, rng):
    frame, chip = reads(rng, inputs=24, draw=lambda shape: rng.integers(2, size=shape) * 1.0)
    found = estimate(frame.assign(read=frame.groupby(chip).cumcount(), t=rng.random(len(chip))))
    assert (found.groups, listed(found)) == (200, ["x0"])


def test_chips_within_wafers_are_named(estimate, rng):
    frame, chip = reads(rng, 400, 3)
    frame = frame.assign(**{name: rng.normal(size=40)[chip // 10] for name in ("oxide", "anneal")})
    with pytest.raises(InputError, match="larger groups, which share oxide, anneal"):
        estimate(frame)
    assert estimate(frame.assign(batch=chip // 10), group="batch").groups == 40


def saltelli(base):
    a, b = np.hsplit(base, 2)
    crossed = [np.where(np.arange(a.shape[1]) == k, b, a) for k in range(a.shape[1])]
    return np.stack([a, *crossed, b], axis=1).reshape(-1, a.shape[1])


def morris(rng, paths, inputs):
    start = rng.integers(4, size=(paths, 1, inputs))
    turn = rng.random((paths, 1, inputs)).argsort()
    moved = turn < np.arange(inputs + 1)[:, None]
    return np.where(moved, (start + 2) % 4, start).reshape(-1, inputs) / 3


DESIGNS = {
    "Saltelli, 2": lambda rng: saltelli(rng.random((200, 4))),
    "Saltelli, 3": lambda rng: saltelli(rng.random((200, 6))),
    "Saltelli, long": lambda rng: rng.permutation(saltelli(rng.random((9000, 10)))),
    "Saltelli, wide": lambda rng: saltelli(rng.random((64, 120))),
    "Sobol' points": lambda rng: saltelli(qmc.Sobol(8, scramble=False).random(512)),
    "Morris": lambda rng: morris(rng, 50, 4),
    "Morris, shuffled": lambda rng: rng.permutation(morris(rng, 50, 8)),
    "one at a time": lambda rng: np.repeat(np.eye(4), 30, axis=0) * rng.normal(size=(120, 1)),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_pick_freeze_designs_are_named(design, estimate, rng):
    x = DESIGNS[design](rng)
    with pytest.raises(InputError, match=r"pick-freeze|one-at-a-time"):
        estimate(table(x, x[:, 0]))


def test_a_pick_freeze_design_with_its_base_points_numbered(estimate, rng):
    x = saltelli(rng.random((500, 10)))
    found = estimate(table(x, x[:, 0] + x[:, 1]).assign(base=np.arange(len(x)) // 7), group="base")
    assert listed(found) == ["x0", "x1"]


def factorial(*levels, times=1):
    return np.repeat(np.array(list(itertools.product(*levels)), float), times, axis=0)


def with_product(x):
    return np.c_[x, x[:, 0] * x[:, 1]]


INDEPENDENT = {
    "continuous": lambda rng: rng.normal(size=(1500, 6)),
    "factorial": lambda rng: factorial(range(3), range(4), range(5), times=6),
    "two levels": lambda rng: factorial(*[(0, 1)] * 6),
    "fractional": lambda rng: with_product(factorial(*[(-1, 1)] * 4, times=8)),
    "sweep": lambda rng: factorial(np.logspace(0, 3, 40), np.linspace(0, 1, 30)),
    "categories": lambda rng: rng.choice(4, (1500, 3), p=[0.6, 0.2, 0.1, 0.1]) * 1.0,
    "rounded": lambda rng: rng.normal(size=(1900, 2)).round(2),
    "three digits": lambda rng: np.char.mod("%.3g", rng.lognormal(size=(1900, 3))).astype(float),
    "uneven levels": lambda rng: rng.choice(rng.normal(size=32), (1500, 3)),
    "stuck cells": lambda rng: rng.normal(size=(1500, 3)) * (rng.random((1500, 3)) < 0.3),
    "correlated": lambda rng: rng.normal(size=(1500, 4)) + 2 * rng.normal(size=(1500, 1)),
    "derived": lambda rng: with_product(rng.normal(size=(1500, 2))),
    "Sobol' points": lambda rng: qmc.Sobol(4, scramble=False).random(1024),
}


@pytest.mark.parametrize("design", INDEPENDENT)
def test_independent_rows_are_left_alone(design, estimate, rng):
    x = INDEPENDENT[design](rng)
    y = x[:, 0] + rng.normal(size=len(x))
    found, direct = estimate(table(x, y)), StreamingSobol(**SETTINGS.model_dump())
    direct.update(x, y)
    assert found.groups is None
    assert not [warning for warning in found.warnings if "independent" in warning]
    np.testing.assert_allclose(
        found.result.first_order[:, 0], direct.result().first_order, 0, 1e-12
    )


def test_correlated_rounded_inputs_coincide_without_being_repeats(estimate, rng):
    x = (rng.normal(size=(20_000, 3)) + 2 * rng.normal(size=(20_000, 1))).round(1)
    assert estimate(table(x, x[:, 0])).groups is None


def test_a_label_that_counts_the_sessions_is_not_taken_for_the_chip(estimate, rng):
    frame, chip = reads(rng, 200, 10)
    assert estimate(frame.assign(run_id=frame.groupby(chip).cumcount())).groups == 200


def test_a_few_chips_with_fresh_inputs_stay_a_category(estimate, rng):
    x, chip = rng.normal(size=(1000, 3)), rng.integers(12, size=1000)
    found = estimate(table(x, x[:, 0] + chip / 3).assign(chip=chip))
    assert (found.groups, listed(found)) == (None, ["x0", "chip"])


def test_indices_that_sum_to_well_over_one_are_named(estimate, rng):
    x = rng.normal(size=(2000, 3))
    assert not sum_warnings(estimate(table(x, x.sum(axis=1))).result, 0, np.arange(3))
    x += 2 * rng.normal(size=(2000, 1))
    assert "correlated" in sum_warnings(estimate(table(x, x[:, 0])).result, 0, np.arange(3))[0]
