"""No setting is ignored: each is honoured, or refused by name."""

import json
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydantic import ValidationError

from analog_gsa import InputError
from analog_gsa.crossbar import Crossbar
from analog_gsa.hardware.chip_sampler import ChipSampler
from analog_gsa.hardware.device import DEFAULTS, Device, DeviceKeys
from analog_gsa.hardware.simulators import crosssim_version, make_sampler, resolve_simulator

crosssim = pytest.mark.crosssim
CROSSBARS = [Crossbar(0, "layer", np.linspace(-1, 1, 600, dtype="f4").reshape(1, 30, 20))]
SONOS = {"enable": True, "model": "SONOS"}
CELL = {"Rmin": 62_500, "Rmax": 6.25e11, "programming_error": SONOS, "drift_error": SONOS}


def sampler_for(**device):
    return make_sampler("crosssim", CROSSBARS, [Device(**device)])


def drawn(**device):
    return sampler_for(**device).draw([np.random.SeedSequence(1)])[0]


@pytest.fixture
def file(tmp_path):
    """Writes CrossSim's parameters for a SONOS cell with drift on."""

    def write(core=None, xbar=None, **cell):
        settings = {"core": core or {}, "xbar": {"device": CELL | cell, **(xbar or {})}}
        (tmp_path / "p.json").write_text(json.dumps(settings))
        return str(tmp_path / "p.json")

    return write


@crosssim
def test_a_model_over_a_file_with_drift(file):
    keys = {"crosssim_json": file(time=1), "model": "proportional", "alpha": 0.3}
    with pytest.raises(InputError, match=r"time is 1, but the proportional model has no drift"):
        sampler_for(**keys)
    plain = drawn(model="proportional", alpha=0.3, cell_bits=0, clip_conductance=False)
    assert_array_equal(drawn(**keys, drift_days=0), plain)
    with pytest.raises(InputError, match=r"device\.drift_days is 2.*PCMJoshi model has no drift"):
        sampler_for(model="PCMJoshi", drift_days=2)


@crosssim
@pytest.mark.parametrize("days", [0, 1])
def test_an_ideal_device_over_a_file_has_no_error(file, days):
    assert sampler_for(crosssim_json=file(time=days)).errorless == []
    ideal = sampler_for(crosssim_json=file(time=days), model="IdealDevice")
    assert ideal.errorless == ["layer"] and not ideal.drifts
    assert_allclose(ideal.draw([np.random.SeedSequence(1)])[0], ideal.targets.effective, atol=1e-6)


@crosssim
def test_a_programming_error_that_crosssim_would_drop_is_named(file):
    with pytest.raises(InputError, match=r"xbar\.device\.time is 2 and drift_error is off"):
        sampler_for(crosssim_json=file(time=2, drift_error={}))
    other = {"enable": True, "model": "NormalIndependentDevice", "magnitude": 0.1}
    (caution,) = sampler_for(crosssim_json=file(time=2, programming_error=other)).cautions
    assert "none from the programming model, NormalIndependentDevice" in caution


@crosssim
def test_weight_bits_quantize(file):
    sampler = sampler_for(crosssim_json=file({"weight_bits": 3}))
    assert len(np.unique(sampler.targets.effective)) == 7
    assert "weight_bits" in sampler.cautions[0]
    assert sampler_for(crosssim_json=file({"weight_bits": 3}, cell_bits=2)).cautions == []
    with pytest.raises(InputError, match=r"weight_bits is 3 and xbar\.device\.cell_bits is 7"):
        sampler_for(crosssim_json=file({"weight_bits": 3}, cell_bits=7))
    typed = sampler_for(crosssim_json=file({"weight_bits": 3}, cell_bits=2), cell_bits=3)
    assert len(np.unique(typed.targets.effective)) == 15


@crosssim
@pytest.mark.parametrize(
    ("model", "microsiemens"),
    [("PCMJoshi", (0.25, 25)), ("RRAMMilo", (50, 225)), ("RRAMWan", (1, 39))],
)
def test_each_device_has_its_own_range(model, microsiemens, file):
    for keys in ({}, {"crosssim_json": file()}):
        sampler = sampler_for(model=model, **keys)
        siemens = sampler.targets.conductances * sampler.targets.g_max
        assert_allclose([siemens.min() * 1e6, siemens.max() * 1e6], microsiemens, rtol=1e-5)
        assert sampler.cautions == sampler.errorless == []


def test_a_layers_own_model_brings_its_range():
    wan = Device(model="RRAMWan")
    assert Device().overridden(DeviceKeys(model="RRAMWan")) == wan
    assert wan.overridden(DeviceKeys(model="SONOS")) == Device()
    assert Device(Rmin=50_000).overridden(DeviceKeys(model="RRAMWan")).Rmin == 50_000


@crosssim
def test_what_lies_beyond_a_fit_is_honoured_with_a_caution():
    stored = sampler_for(**DEFAULTS | {"model": "RRAMWan"})
    assert stored.targets.g_max[0] == pytest.approx(16e-6)
    assert "meant for 1 to 39 µS" in stored.cautions[0]
    assert sampler_for(drift_days=5).cautions == []
    assert "ends at 5 days" in sampler_for(drift_days=365).cautions[0]


def test_zero_bits_mean_off():
    assert resolve_simulator("builtin", "auto", [Device(adc_bits=0, dac_bits=0)]) == "builtin"
    assert Device(adc_bits=8).overridden(DeviceKeys(adc_bits=0)).beyond_builtin() == []
    with pytest.raises(ValidationError, match="0 for no converter"):
        Device(dac_bits=1)


@crosssim
def test_zero_bits_turn_a_files_converters_off(file):
    adc = {"model": "RampADC", "bits": 8, "adc_per_ibit": True, "calibrated_range": [-1, 1]}
    dac = {"model": "SignMagnitudeDAC", "bits": 8, "input_bitslicing": True}
    path = file(xbar={"adc": {"mvm": adc}, "dac": {"mvm": dac}})
    with pytest.raises(InputError, match=r"^xbar\.dac \(in"):
        resolve_simulator("auto", "auto", [Device(crosssim_json=path, adc_bits=0)])
    off = {"crosssim_json": path, "adc_bits": 0, "dac_bits": 0}
    assert resolve_simulator("auto", "auto", [Device(**off)]) == "crosssim"
    assert_array_equal(drawn(**off), drawn(crosssim_json=file()))


@crosssim
@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"core": {"style": "OFFSET", "weight_bits": 8}, "cell_bits": 7}, "an offset core"),
        ({"core": {"style": "BITSLICED"}}, "a bit-sliced core"),
        ({"core": {"mapping": {"weights": {"min": 1, "max": -1}}}}, "a min below a max"),
        ({"xbar": {"adc": {"mvm": {"bits": 8}}}}, "IdealADC, ignores"),
        ({"xbar": {"dac": {"mvm": {"bits": 8}}}}, "IdealDAC, ignores"),
        ({"Rmin": 0}, "Rmin must be above 0"),
        ({"time": -1}, "time is -1"),
    ],
)
def test_files_are_refused_by_cause(file, settings, cause):
    with pytest.raises(InputError, match=cause):
        resolve_simulator("auto", "crosssim", [Device(crosssim_json=file(**settings))])


@pytest.mark.parametrize(
    ("files", "found"),
    [
        (["simulator.py"], "not CrossSim"),
        (["simulator/__init__.py", "simulator/cores.py"], "not CrossSim"),
        (["simulator/__init__.py", "simulator/parameters/crosssim_parameters.py"], "CrossSim 3.0"),
    ],
)
def test_another_simulator_on_the_path_is_named_and_not_run(files, found, tmp_path, monkeypatch):
    for name in files:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "simulator", raising=False)
    assert crosssim_version() is None
    assert resolve_simulator("auto", "auto", [Device()]) == "builtin"
    messages = list(ChipSampler("builtin", CROSSBARS, [Device()]).cautions)
    for simulator, device in (("crosssim", Device()), ("auto", Device(drift_days=1))):
        with pytest.raises(InputError) as refusal:
            resolve_simulator(simulator, "auto", [device])
        messages.append(str(refusal.value))
    assert [str(tmp_path) in text and found in text for text in messages] == [True] * 3
    assert ChipSampler("builtin", CROSSBARS, [Device()], requested="builtin").cautions == []
