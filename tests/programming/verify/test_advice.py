"""Which way `verify` names as the best, where precision is no remedy."""

import pytest

from analog_gsa import InputError
from analog_gsa.api.run import findings_of
from analog_gsa.report.decision import decision_for


def test_after_drift_the_best_way_is_the_one_that_restores_the_mean(linear_run):
    run, _ = linear_run(device={"model": "PCM", "drift_days": 365})
    rows = {row["ranking"]: row for row in run.verify(quick=True, progress=False)}
    none, every, gain = rows["none"], rows["all"], rows["layer-gain"]
    assert abs(every["mean"] - none["mean"]) < none["std"] / 2  # precision does next to nothing
    assert gain["mean_interval"][1] < none["mean_interval"][0]
    assert "mean" in gain["beats_calibration"]  # which dates from the chip's programming
    best = decision_for(findings_of(run), none["output"]).best
    assert best.calibrated_again and best.mean <= gain["mean"]


def test_a_chip_too_poor_for_its_own_calibration_is_refused_by_name(linear_run):
    run, _ = linear_run(device={"model": "PCM", "drift_days": 1, "calibration": "gain"})
    with pytest.raises(InputError, match="products of layer 0"):
        run.verify(relaxation=0.9, quick=True, progress=False)
