"""The fast arithmetic of one layer's rounds, against the plain formulae."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from analog_gsa.programming.chip.table_kernels import interpolate
from analog_gsa.programming.rounds.layer_probes import _cancellable
from analog_gsa.programming.rounds.metric import BlockMetric
from analog_gsa.programming.rounds.row_order import _pivots, damped


def metric_of(rng, depth, scale=1.0):
    """Inputs with a mean, whose components fall off as a power law."""
    mixing = rng.normal(size=(depth, depth)) / np.arange(1, depth + 1)[:, None]
    inputs = np.c_[rng.normal(size=(4 * depth, depth)) @ mixing + 1, np.ones(4 * depth)]
    fisher = (scale * inputs.T @ inputs / len(inputs)).astype("f4")
    return BlockMetric(damped(fisher, 0.002, 1.0), has_offset=True)


def left_after(centred, variance, pivots):
    cancelled = (
        centred[:, pivots] * np.linalg.solve(centred[np.ix_(pivots, pivots)], centred[pivots]).T
    )
    return (centred.diagonal() - cancelled.sum(axis=1)) @ variance


@pytest.mark.parametrize("scale", [1e-24, 1.0])
def test_pivots_in_blocks_cancel_as_much_as_single_ones(rng, scale):
    metric, variance = metric_of(rng, 400, scale), rng.uniform(0.5, 2, 400)
    centred = metric.centred().astype(float)
    remainder, single = centred.copy(), []
    for _ in range(160):
        worth = remainder**2 @ variance / remainder.diagonal().clip(1e-9 * scale)
        worth[single] = -1
        single.append(pivot := worth.argmax())
        remainder -= np.outer(remainder[pivot], remainder[pivot] / remainder[pivot, pivot])
    blocked = _pivots(metric.centred(), variance, 160)
    assert len(set(blocked)) == 160
    assert left_after(centred, variance, blocked) < 1.02 * left_after(centred, variance, single)


def test_one_factor_gives_every_rounds_shifts_and_probes(rng):
    metric, round_of_row = metric_of(rng, 120), rng.choice([0, 1, 3], 120)  # round 2 is empty
    centred = metric.centred().astype(float)
    shifts, probes = (
        metric.shift_matrices(round_of_row, 4),
        _cancellable(metric, round_of_row, 4, 5),
    )
    for number in (1, 2, 3):
        later = round_of_row >= number
        coupling = centred[np.ix_(later, ~later)]
        plain = -np.linalg.solve(centred[np.ix_(later, later)], coupling)
        assert_allclose(shifts[number], plain[round_of_row[later] == number], atol=1e-4)
        values, vectors = np.linalg.eigh(-coupling.T @ plain)
        found = probes[number - 1]
        assert_allclose(found.worth, values[:-6:-1], rtol=1e-3)
        units = found.vectors / np.linalg.norm(found.vectors, axis=1, keepdims=True)
        assert_allclose(np.abs(units[:, ~later] @ vectors[:, :-6:-1]), np.eye(5), atol=0.01)


@pytest.mark.parametrize("levels", [1, 7, 127, 255])
def test_errors_are_interpolated_between_a_devices_levels(rng, levels):
    known = 0.01 + 0.99 * np.rint(np.linspace(0, 1, 128) * levels) / levels
    wanted, values = np.r_[known, rng.uniform(-0.1, 1.1, 500)].astype("f4"), rng.random((2, 128))
    found = np.empty((2, len(wanted)), "f4")
    interpolate(wanted, known, values, found)
    assert_allclose(found, [np.interp(wanted, known, row) for row in values], rtol=1e-6)
