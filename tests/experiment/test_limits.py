"""Absurd values are refused when they are given, and not when they are read back."""

import pytest

from analog_gsa import InputError, run_experiment
from analog_gsa.experiment.reader import load_experiment
from analog_gsa.experiment.schema import VerifySection

ABSURD = {
    "verify.samples": 10**12,
    "verify.read_noise": 26,
    "verify.factor": 1e300,
    "verify.ages": ["1h", 1e300],
    "verify.adc_range": 3e-4,
    "verify.read_cost": float("nan"),
    "explain.samples": 10**400,
    "explain.remedy_samples": 10**9,
    "gradient.check_samples": 10**9,
    "device.drift_days": "1e300 y",
    "device.Vread": 1e-300,
    "layers.dense.Rmin": 1e-300,
}


@pytest.mark.parametrize("key", ABSURD)
def test_an_absurd_value_is_refused_by_its_key(key):
    device = {"device": {"model": "proportional", "alpha": 0.1}}
    with pytest.raises(InputError, match=f"{key}: "):
        load_experiment("satellite", device | {key: ABSURD[key]})


@pytest.mark.parametrize(
    "keys", [{"read_noise": 25}, {"read_noise": 100, "repeats": 4}, {"factor": 1e9, "ages": "100y"}]
)
def test_large_values_that_can_be_meant_are_taken(keys):
    experiment, _ = load_experiment("satellite", {"verify": keys})
    assert experiment.verify == VerifySection.model_validate(keys)


def test_a_stored_value_is_read_back():
    assert VerifySection.model_validate({"read_noise": 1000}).repeats_needed == 16_000_000


def test_too_many_workers_are_refused_before_anything_is_written(tmp_path, monkeypatch):
    monkeypatch.setattr("analog_gsa.study.loop.run_study", lambda *_, **__: pytest.fail("It ran."))
    with pytest.raises(InputError, match="workers is 1,025, but it should be at most 1,024"):
        run_experiment("satellite", workers=1025, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()
