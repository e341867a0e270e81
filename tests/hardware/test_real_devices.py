"""PCM, resampled errors and stuck devices, in both simulators."""

import gc
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydantic import ValidationError
from scipy import stats
from scipy.spatial import KDTree

from analog_gsa import InputError
from analog_gsa.crossbar import Crossbar
from analog_gsa.hardware.device import Device, DeviceKeys
from analog_gsa.hardware.models import LastWrite
from analog_gsa.hardware.programming import measured_curves
from analog_gsa.hardware.simulators import make_sampler, resolve_simulator
from analog_gsa.subject.device_files.measurements import with_files_read

SEED, OTHER = np.random.SeedSequence(1), np.random.SeedSequence(2)
NORMAL = {"model": "state-independent", "alpha": 0.01, "Rmin": 1e4, "Rmax": 1e5}
PCM = {"model": "PCM", "cell_bits": 0}
N = 40_000
BY_READ = {"cell": 5, "programmed": 2, "target": 3, "time": 4}

both = pytest.mark.parametrize(
    "kind", ["builtin", pytest.param("crosssim", marks=pytest.mark.crosssim)]
)


def sampler_of(kind, keys, share=0.5, count=N, layers=()):
    """A column of equal weights, below one that sets the scale."""
    weights = np.full((1, count + 1, 1), share, np.float32)
    weights[0, 0] = 1
    device = Device(**keys)
    devices = with_files_read([device, *(device.overridden(DeviceKeys(**own)) for own in layers)])
    crossbars = [Crossbar(k, f"dense{k}", weights) for k in range(len(devices))]
    return make_sampler(resolve_simulator(kind, "auto", devices), crossbars, devices)


def assert_same_moments(values, mean, std, reference_draws, rounding=0.0):
    """Within 4.5 standard errors of both samples."""
    per_draw = np.sqrt(1 / len(values) + 1 / reference_draws)
    std_error = std * np.sqrt((stats.kurtosis(values) + 2) / 4) * per_draw
    assert values.mean() == pytest.approx(mean, abs=4.5 * std * per_draw + rounding)
    assert values.std() == pytest.approx(std, abs=4.5 * std_error + rounding)


@both
def test_pcm_has_aihwkits_moments(kind, data_file):
    sampler = sampler_of(kind, PCM)
    for entry in json.loads(data_file("pcm_moments.json").read_text()):
        targets = np.full((2, N + 1), entry["target_uS"] / 25, np.float32)
        held = sampler.write(SEED, targets)
        if entry["seconds"] is not None:
            held = sampler.age(OTHER, held, LastWrite(targets), entry["seconds"] / 86400)
        values = 25 * held.ravel().astype(float)
        assert_same_moments(values, entry["mean_uS"], entry["std_uS"], 10**6, 5e-5)


@both
def test_pcm_follows_its_formulae(kind):
    """At half of 25 µS nothing is clipped, and the exponent is normal(0.049, 0.008)."""
    held = 25 * sampler_of(kind, PCM | {"drift_days": "1 year"}).draw_devices(SEED)[0, 1:]
    seconds = 365 * 86400 + 20
    log_time, written = np.log(seconds / 20), 0.26348 + 1.965 / 2 - 1.1731 / 4
    flicker = 0.0088 / 0.5**0.65 * np.sqrt(np.log(seconds / 500e-9))
    mean = 12.5 * np.exp(-0.049 * log_time + (0.008 * log_time) ** 2 / 2)
    factors = (1 + (written / 12.5) ** 2) * np.exp((0.008 * log_time) ** 2) * (1 + flicker**2)
    assert_same_moments(held.astype(float), mean, mean * np.sqrt(factors - 1), np.inf)


def test_each_pcm_device_keeps_its_exponent():
    sampler = sampler_of("builtin", PCM, share=1)
    own = sampler.targets.conductances
    year, decade = (np.log(sampler.age(SEED, own, None, days)[0]) for days in (365, 3650))
    covariance = 0.008**2 * np.log(365 * 4320) * np.log(3650 * 4320)
    assert np.cov(year, decade)[0, 1] == pytest.approx(covariance, rel=4.5 * np.sqrt(2.5 / N))


@pytest.mark.crosssim
def test_a_crosssim_device_of_the_users_own_keeps_the_name_pcm():
    from simulator.devices.idevice import EmptyDevice

    class PCM(EmptyDevice):
        def programming_error(self, input_):
            return input_ * 0.5 + np.random.normal(0, 1e-4, input_.shape)

    try:
        sampler = sampler_of("crosssim", {"model": "PCM"}, count=10)
        assert_allclose(sampler.draw([SEED])[0], sampler.targets.effective / 2, atol=1e-3)
        assert sampler.targets.g_max[0] == pytest.approx(16e-6)
    finally:
        PCM.__name__ = "Gone"  # CrossSim finds classes for as long as they exist
        gc.collect()


@pytest.mark.crosssim
def test_layers_mix_our_models_with_crosssims():
    own = [{"model": "SONOS", "drift_days": 2}, {"model": "PCMJoshi", "drift_days": 0}]
    sampler = sampler_of("crosssim", PCM | {"drift_days": 1}, count=4000, layers=own)
    drawn, aged = sampler.draw_devices(SEED), sampler.written_and_aged(SEED, OTHER)
    for held in (drawn, aged):
        pcm, sonos, joshi = held[0].reshape(3, -1)[:, 1:].mean(axis=1)
        assert pcm == pytest.approx(8.313 / 25, abs=0.004)
        assert 0.4 < sonos < 0.6 and joshi == pytest.approx(0.5, abs=0.02)
    assert "PCMJoshi model has no drift" in sampler.why_ageless([1, 2], [])[-1]


@both
def test_stuck_devices_belong_to_the_chip(kind):
    sampler = sampler_of(kind, NORMAL | {"stuck_on": 0.02, "stuck_off": 0.01})
    plus, stuck = sampler.draw_devices(SEED)[0, 1:], sampler.stuck(SEED)
    for level, share in ((1, 0.02), (np.float32(0.1), 0.01)):
        assert np.mean(plus == level) == pytest.approx(share, abs=4.5 * np.sqrt(share / N))
    assert_array_equal(sampler.draw_devices(SEED)[stuck.device, stuck.weight], stuck.conductance)
    assert len(np.intersect1d(stuck.weight, sampler.stuck(OTHER).weight)) < len(stuck) / 5
    assert not sampler.normal_errors().any()
    with pytest.raises(ValidationError, match=r"0\.01 for 1%"):
        Device(**NORMAL, stuck_on=1)


@both
def test_a_map_of_defects_holds_on_every_chip(kind, tmp_path):
    def with_map(*lines):
        (tmp_path / "map.csv").write_text("\n".join(["layer,row,column,device,stuck", *lines]))
        return sampler_of(kind, NORMAL | {"defects": str(tmp_path / "map.csv")}, count=5)

    sampler = with_map("0,2,0,g_minus,on", "0,3,0,g_plus,OFF")
    assert_allclose(sampler.draw([SEED, OTHER])[:, 2:4], [[-0.45, 0]] * 2, atol=0.05)
    assert len(with_map("dense0,2,0,g_minus,on").layout.defects) == 1
    for line, cause in {
        "1,2,0,g_plus,on": "'1' is not an analog layer",
        "0,6,0,g_plus,on": "no weight at row 6",
        "0,1.5,0,g_plus,on": "Count it from 0",
        "0,1,0,g,on": "no device 'g'",
        "0,1,0,g_plus,yes": "Write on or off",
        "0,2,0,g_minus,on": "as on and as off",
    }.items():
        with pytest.raises(InputError, match=f"line 3: .*{cause}"):
            with_map("0,2,0,g_minus,off", line)


@pytest.fixture
def lab_file(tmp_path, rng):
    """No header; a cell's name, kilohms, a level, minutes and a read's number.

    Returns its keys, and the middle level's errors (times, cells) in µS.
    """
    level = np.r_[np.repeat([0, 1, 2], 2000), 9]
    errors = np.cumsum(rng.laplace(0, 0.3, (3, len(level))), axis=0) - [[0], [0], [1]]
    lines = [
        f"c{cell};{1e3 / (10 + 10 * level[cell] + errors[k, cell])};{level[cell]};{minutes};"
        f"r{k}-{cell}"
        for k, minutes in enumerate((1, 10, 1000))
        for cell in range(len(level))
    ]
    (tmp_path / "lab.csv").write_text("\n".join(lines))
    table = {"header": False, "columns": {"cell": 1, "programmed": 2, "target": 3, "time": 4}}
    table["units"] = {"target": "µS", "programmed": "kΩ", "time": "min"}
    table |= {"levels": {"first": 10, "step": 10}, "highest_target": 30e-6}
    keys = {"model": "measured", "measurements": str(tmp_path / "lab.csv"), "table": table}
    return keys | {"errors": "resampled", "cell_bits": 0}, errors[:, level == 1]


@both
def test_a_device_follows_one_real_cells_path(kind, lab_file):
    keys, errors = lab_file
    sampler = sampler_of(kind, keys | {"read_delay": "10min", "drift_days": "1000 min"})
    targets = sampler.targets.conductances
    read = 30 * (sampler.write(SEED, targets) - targets)[0, 1:]
    running = 30 * (sampler.draw_devices(SEED) - targets)[0, 1:]
    distances, cells = KDTree(errors[1:].T).query(np.c_[read, running])
    assert np.mean(distances < 1e-4) > 0.999
    assert stats.chisquare(np.bincount(cells, minlength=2000)).pvalue > 1e-4
    curves = measured_curves([device for device, _ in sampler._placed])
    assert curves[1].name == "lab.csv after 16.7 hours"
    assert not any("normal" in caution for caution in sampler.cautions)


def test_a_table_far_from_normal_gets_a_warning(lab_file):
    keys, _ = lab_file
    (note,) = sampler_of("builtin", keys | {"errors": None}, count=5).cautions
    assert "far from normal" in note and "errors: resampled" in note
    whole = keys | {"table": keys["table"] | {"highest_target": None}}
    assert "table.highest_target" in sampler_of("builtin", whole, count=5).cautions[-1]


@pytest.mark.parametrize(
    ("keys", "table", "cause"),
    [
        ({"drift_days": 1}, {}, "drift_days: it is 1 day, .* to 60000 s"),
        ({"read_delay": 1}, {}, "read_delay: it is 1 s"),
        ({"read_delay": "1h", "drift_days": "5min"}, {}, "before a write is read"),
        ({}, {"columns": {"target": 3, "programmed": 9}, "units": "uS"}, "cannot be number 9"),
        ({}, {"columns": {"target": 3, "programmed": 2}}, "no column 'time'"),
        ({"drift_days": "10min"}, {"columns": BY_READ}, "no cell was read at 60 s and 600 s"),
        ({}, {"units": {"target": "uS", "programmed": "ohm"}}, "times 'target'"),
    ],
)
def test_what_a_table_cannot_give_is_refused(lab_file, keys, table, cause):
    given, _ = lab_file
    with pytest.raises(InputError, match=cause):
        sampler_of("builtin", given | keys | {"table": given["table"] | table}, count=5)


def test_the_rram_file_needs_no_script(data_file):
    """Against the mean and the spread of the file's own cells."""
    path = data_file("rram_relaxation.tsv.gz")
    table = {"columns": {"cell": 1, "programmed": 4, "target": 6, "time": 7}}
    table |= {"levels": {"first": 0.625e-6, "step": 1.25e-6}, "highest_target": 40e-6}
    keys = {"model": "measured", "measurements": str(path), "table": table, "errors": "resampled"}
    sampler = sampler_of("builtin", keys | {"read_delay": 1, "drift_days": "1e5s"})
    assert sampler.targets.g_max[0] == pytest.approx(39.375e-6)
    targets = np.full((2, N + 1), 19.375 / 39.375, np.float32)
    read = sampler.write(SEED, targets)
    aged = sampler.age(OTHER, read, LastWrite(targets, sampler.paths(SEED, targets)))
    rows = np.loadtxt(path)
    for held, seconds in ((read, 1), (aged, 1e5)):
        real = 1e6 * rows[(rows[:, 5] == 15) & (rows[:, 6] == seconds), 3]
        assert_same_moments(39.375 * held.ravel().astype(float), real.mean(), real.std(), np.inf)
