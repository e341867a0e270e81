import json
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from analog_gsa import InputError
from analog_gsa.crossbar import Crossbar
from analog_gsa.hardware.device import Device
from analog_gsa.hardware.simulators import crosssim_version, make_sampler, resolve_simulator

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
    weights = kernel.reshape(-1, *kernel.shape[-2:])
    return make_sampler(simulator, [Crossbar(0, "layer", weights)], [Device(**device)])


def programmed(simulator, weights, draws, **device):
    sampler = sampler_for(simulator, np.tile(weights, (draws, 1)).astype("f4"), **device)
    held = sampler.draw(seeds(1)) * sampler.layout.mapped[0].gains()
    return held.reshape(draws, -1).astype(float)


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
    ours, theirs = (sampler_for(s, kernel, **device).layout for s in ("builtin", "crosssim"))
    assert ours.core is theirs.core
    for name in ("conductances", "g_max", "floor", "cell_bits"):
        assert_allclose(getattr(ours.targets, name), getattr(theirs.targets, name), rtol=1e-5)
    assert_allclose(ours.mapped[0].gains(), theirs.mapped[0].gains(), rtol=1e-5)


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
    assert sampler_for("builtin", kernel).normal_errors().tolist() == [True, False, False]
    assert not sampler_for("builtin", kernel, **DEVICES[2]).normal_errors().any()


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
    from analog_gsa.hardware.crosssim.settings import parameters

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
    assert_allclose(split.targets.conductances, typed.targets.conductances)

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
    installed = crosssim_version() is not None
    assert resolve_simulator("auto", "auto", [Device()]) == ("crosssim" if installed else "builtin")
    monkeypatch.setitem(sys.modules, "simulator", None)  # as if uninstalled
    assert resolve_simulator("auto", "auto", [Device()]) == "builtin"
    with pytest.raises(InputError, match="Install CrossSim"):
        resolve_simulator("crosssim", "auto", [Device()])


# Means and standard deviations of 200,000 draws of CrossSim 3.2.0's AnalogCore, for these weights.
RECORDED_WEIGHTS, RECORDED_DRAWS = [-1, -0.02, 0, 0.1, 0.5], 200_000
RECORDED = [
    (
        {},
        [-0.995034, -0.0236174, 5.38938e-12, 0.10238, 0.503978],
        [0.007248, 0.002396, 9.305e-09, 0.007529, 0.01229],
    ),
    (
        DEVICES[2],
        [-0.979856, -0.0159417, 1.45781e-05, 0.092328, 0.486077],
        [0.02087, 0.02612, 0.02085, 0.02921, 0.0292],
    ),
    (
        {**DEVICES[4], "cell_bits": 0},
        [-1.0, -0.0200066, 5.6354e-06, 0.10001, 0.500068],
        [0.05333, 0.005472, 0.004711, 0.008954, 0.0285],
    ),
]


@pytest.mark.parametrize(("device", "means", "deviations"), RECORDED)
def test_builtin_matches_figures_from_crosssim(device, means, deviations):
    w = programmed("builtin", RECORDED_WEIGHTS, RECORDED_DRAWS, **device)
    error = 4.5 * np.sqrt(2 / RECORDED_DRAWS)  # two samples
    assert (abs(w.mean(axis=0) - means) < error * w.std(axis=0)).all()
    assert (abs(w.std(axis=0) / deviations - 1) < error * np.sqrt(stats.kurtosis(w) + 2) / 2).all()


@pytest.mark.parametrize("simulator", BOTH)
def test_the_random_streams_of_stored_runs_stay(simulator):
    released = {
        "builtin": [-0.99999988, 0.46734491, 0.10853307, 0.70188338],
        "crosssim": [-0.99999988, 0.49893847, 0.09497881, 0.72022724],
    }
    sampler = sampler_for(simulator, np.array([[-1, 0.5], [0.1, 0.7]], "f4"))
    assert_allclose(sampler.draw(seeds(1))[0], released[simulator], rtol=1e-6)


def mixed_sampler(simulator, rng, **last):
    """Three layers with their own devices: grouped, larger than a piece, and small."""
    shapes = [((9, 2, 6), 2), ((1, 200, 200), 1), ((1, 20, 5), 1)]
    crossbars = [
        Crossbar(k, f"layer{k}", rng.normal(size=shape).astype("f4"), groups)
        for k, (shape, groups) in enumerate(shapes)
    ]
    return make_sampler(simulator, crossbars, [Device(**last), Device(**DEVICES[4]), Device()])


@pytest.mark.parametrize("simulator", BOTH)
def test_writing_all_targets_is_a_draw(simulator, rng):
    sampler = mixed_sampler(simulator, rng)
    targets, (seed,) = sampler.targets, seeds(4)
    written = sampler.write(seed, targets.conductances.copy())
    assert written.dtype == np.float32
    assert_allclose(targets.effective_of(written), sampler.draw([seed])[0], atol=3e-7)
    assert not sampler.drifts
    assert_array_equal(sampler.age(seed, written), written)


@pytest.mark.crosssim
def test_writing_follows_a_draw_over_tiles_and_random_adcs(tmp_path, rng):
    adc = {"model": "RampADC", "bits": 3, "calibrated_range": [-1, 1], "sigma_comparator": 0.1}
    settings = {"core": {"rows_max": 10, "cols_max": 4}, "xbar": {"adc": {"mvm": adc}}}
    (path := tmp_path / "p.json").write_text(json.dumps(settings))
    sampler = mixed_sampler("crosssim", rng, crosssim_json=str(path), **DEVICES[2])
    written = sampler.write(seeds(4)[0], sampler.targets.conductances)
    assert_allclose(sampler.targets.effective_of(written), sampler.draw(seeds(4))[0], atol=3e-7)


@pytest.mark.parametrize("simulator", BOTH)
def test_errors_are_drawn_at_the_given_targets_with_each_cells_device(simulator, rng):
    sampler, n = mixed_sampler(simulator, rng), 20_000
    cells = np.tile([len(sampler.targets) - 1, 500, 500], n)  # SONOS, and proportional twice
    targets = np.tile(np.float32([[0.1], [0.6]]), len(cells))
    precision = np.tile([1, 1, 10], n)
    errors = (sampler.write(seeds(2)[0], targets, cells, precision) - targets).reshape(2, n, 3)
    g = np.array([0.1, 0.6])
    sonos = 19.88665 * (1 - np.exp(-1600 * g / 176.3115)) / 1600
    expected = np.column_stack([sonos, 0.05 * g, 0.005 * g])
    assert_allclose(errors.std(axis=1), expected, rtol=4.5 / np.sqrt(2 * n))
    assert (abs(errors.mean(axis=1)) < 4.5 * expected / np.sqrt(n)).all()
    assert sampler.write(seeds(2)[0], targets[:, :0], cells[:0]).shape == (2, 0)


@pytest.mark.parametrize("simulator", BOTH)
def test_threads_get_the_numbers_of_one(simulator, rng):
    sampler = mixed_sampler(simulator, rng)
    cells = np.arange(0, len(sampler.targets), 50)

    def work(seed):
        written = sampler.write(seed, sampler.targets.conductances[:, cells], cells)
        return np.r_[sampler.draw([seed])[0], written.ravel()]

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(work, seeds(*range(12))))
    assert_array_equal(together, [work(seed) for seed in seeds(*range(12))])


@pytest.mark.parametrize("simulator", BOTH)
def test_layers_without_error_are_named(simulator, rng):
    assert mixed_sampler(simulator, rng).errorless == []
    assert mixed_sampler(simulator, rng, model="proportional", alpha=0).errorless == ["layer0"]
