import json
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from analog_gsa import InputError
from analog_gsa.hardware import choose
from analog_gsa.hardware.choose import make_sampler, resolve_simulator
from analog_gsa.hardware.device import Device
from analog_gsa.hardware.layout import Crossbar

BOTH = ["builtin", pytest.param("crosssim", marks=pytest.mark.crosssim)]
WEIGHTS = np.array([-1, -0.5, -0.02, -0.003, 0, 0.003, 0.1, 1], "f4")
DEVICES = [
    {},
    {"Rmax": 6.25e6, "cell_bits": 0},
    {"model": "state-independent", "alpha": 0.025, "Rmin": 1e4, "Rmax": 1e6},
    {"model": "state-independent", "alpha": 0.1, "infinite_on_off_ratio": True, "cell_bits": 3},
    {"model": "proportional", "alpha": 0.05, "Rmax": 1e6, "clip_conductance": False},
]


def seeds(*numbers):
    return [np.random.SeedSequence(number) for number in numbers]


def sampler_for(simulator, kernel, **device):
    return make_sampler(simulator, [Crossbar(0, "layer", kernel)], [Device(**device)])


def programmed(simulator, weights, draws, **device):
    sampler = sampler_for(simulator, np.tile(weights, (draws, 1)).astype("f4"), **device)
    return (sampler.draw(seeds(1)) * sampler.targets.gain).reshape(draws, -1).astype(float)


@pytest.mark.parametrize("case", range(5))
def test_builtin_matches_recorded_crosssim_moments(case, data_file):
    recorded = json.loads(data_file("crosssim_moments.json").read_text())
    expected, n = recorded["cases"][case], recorded["draws"]
    device = dict(expected["device"])
    device["alpha"] = device.pop("magnitude") or None
    w = programmed("builtin", np.array(recorded["weights"]), n, **device)
    error, zero = 4.5 * np.sqrt(2 / n), np.array(expected["share_zero"])  # two samples of n
    assert (abs(w.mean(axis=0) - expected["mean"]) < error * w.std(axis=0) + 1e-6 * abs(w[0])).all()
    spread = np.sqrt(stats.kurtosis(w) + 2) / 2
    assert (abs(w.std(axis=0) / expected["std"] - 1) < error * spread).all()
    assert (abs((w == 0).mean(axis=0) - zero) <= error * np.sqrt(zero + 2 / n)).all()


@pytest.mark.crosssim
@pytest.mark.parametrize("device", DEVICES)
def test_builtin_matches_crosssim(device):
    ours, theirs = (programmed(s, WEIGHTS, 50_000, **device) for s in ("builtin", "crosssim"))
    for a, b in zip(ours.T, theirs.T, strict=True):
        unit = b.std() / 100  # point masses differ in their last digits
        assert (
            stats.ks_2samp(np.rint((a - b.mean()) / unit), np.rint((b - b.mean()) / unit))[1] > 1e-4
        )


@pytest.mark.crosssim
@pytest.mark.parametrize("device", DEVICES)
def test_targets_match_crosssim(device, rng):
    kernel = rng.normal(size=(3, 3, 2, 5)).astype("f4")
    ours, theirs = (sampler_for(s, kernel, **device).targets for s in ("builtin", "crosssim"))
    for name, values in vars(ours).items():
        assert_allclose(values, getattr(theirs, name), rtol=1e-5)


@pytest.mark.parametrize("simulator", BOTH)
def test_a_realization_depends_on_its_seed_alone(simulator, rng):
    sampler = sampler_for(simulator, rng.normal(size=(200, 200)).astype("f4"))
    together = sampler.draw(seeds(1, 2, 3))
    assert_array_equal(sampler.draw(seeds(3))[0], together[2])
    errors = together - together.mean(axis=0)
    assert errors.any(axis=1).all()


def test_builtin_errors_are_independent():
    device = {"model": "proportional", "alpha": 0.05, "clip_conductance": False}
    errors = sampler_for("builtin", np.ones((2**16, 1), "f4"), **device).draw(seeds(1, 2))
    first, second = errors[0, : 2**15], errors[0, 2**15 :]
    for other in (second, errors[1, : 2**15], np.roll(first, 1)):
        assert abs(np.corrcoef(first, other)[0, 1]) < 4 / 2**7.5


@pytest.mark.parametrize("simulator", BOTH)
def test_the_global_generator_is_left_alone(simulator):
    np.random.seed(5)
    expected = np.random.normal(size=4)
    np.random.seed(5)
    first = np.random.normal(size=1)  # leaves a second normal cached
    sampler_for(simulator, WEIGHTS[:, None]).draw(seeds(1))
    assert_array_equal(np.r_[first, np.random.normal(size=3)], expected)


def test_only_unclipped_errors_count_as_normal():
    kernel = np.array([[0.5], [1.0], [0.0]], "f4")
    assert sampler_for("builtin", kernel).gaussian().tolist() == [True, False, False]
    assert not sampler_for("builtin", kernel, **DEVICES[2]).gaussian().any()


@pytest.mark.crosssim
def test_other_devices_and_drift():
    uniform = programmed("crosssim", [0.5, 1], 4000, model="UniformProportionalDevice", alpha=0.1)
    assert np.ptp(uniform[:, 0]) == pytest.approx(0.05, rel=0.02)
    fresh, aged = (programmed("crosssim", [0.5, 1], 4000, drift_days=d)[:, 0] for d in (0, 5))
    assert aged.std() > 1.3 * fresh.std()
    with pytest.raises(InputError, match="Did you mean 'PCMJoshi'"):
        sampler_for("crosssim", WEIGHTS[:, None], model="PCMJosh")
    with pytest.raises(InputError, match=r"CrossSim refuses.*25 uS"):
        sampler_for("crosssim", WEIGHTS[:, None], model="PCMJoshi", Rmin=1e3)


@pytest.mark.crosssim
def test_a_parameter_json_is_honoured(tmp_path, rng):
    from analog_gsa.hardware.crosssim_settings import parameters

    params, path = parameters(Device(**DEVICES[2])), tmp_path / "params.json"
    params.to_json(path)
    kernel = rng.normal(size=(20, 6)).astype("f4")
    typed = sampler_for("crosssim", kernel, **DEVICES[2])
    from_file = sampler_for("crosssim", kernel, crosssim_json=str(path))
    assert_array_equal(from_file.draw(seeds(1)), typed.draw(seeds(1)))

    params.core.rows_max, params.xbar.adc.mvm.bits = 8, 8
    params.to_json(path)
    with pytest.raises(InputError, match=r"xbar\.adc.*inference: crosssim"):
        resolve_simulator("auto", "auto", [Device(crosssim_json=str(path))])
    params.xbar.adc.mvm.bits = 0
    params.to_json(path)
    split = sampler_for("crosssim", kernel, crosssim_json=str(path))
    assert_allclose(split.targets.g_plus, typed.targets.g_plus)

    path.write_text('{"xbar": {"device": {"Rmin": "n/a"}}}')
    with pytest.raises(InputError, match=r"xbar\.device\.Rmin is .n/a., and should be a number"):
        sampler_for("crosssim", kernel, crosssim_json=str(path))
    path.write_text('{"core":\n oops}')
    with pytest.raises(InputError, match=r"params\.json, line 2"):
        sampler_for("crosssim", kernel, crosssim_json=str(path))


@pytest.mark.parametrize("simulator", BOTH)
@pytest.mark.parametrize(
    "setting",
    [
        {"adc_bits": 8},
        {"dac_bits": 8},
        {"read_noise": {"model": "SONOS"}},
        {"parasitics": {"Rp_row": 1}},
    ],
)
def test_settings_that_would_be_ignored_are_refused_by_name(simulator, setting):
    with pytest.raises(InputError, match=f"device.{next(iter(setting))}"):
        resolve_simulator(simulator, "auto", [Device(**setting)])


def test_auto_takes_crosssim_only_where_it_is_installed(monkeypatch):
    installed = choose.crosssim_version() is not None
    assert resolve_simulator("auto", "auto", [Device()]) == ("crosssim" if installed else "builtin")
    monkeypatch.setitem(sys.modules, "simulator", None)  # as if uninstalled
    assert resolve_simulator("auto", "auto", [Device()]) == "builtin"
    with pytest.raises(InputError, match="Install CrossSim"):
        resolve_simulator("crosssim", "auto", [Device()])
