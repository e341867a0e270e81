import json
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from analog_gsa.crossbar import Crossbar
from analog_gsa.hardware.builtin import BuiltinSampler
from analog_gsa.hardware.cores.registry import CORES
from analog_gsa.hardware.device import Device
from analog_gsa.hardware.simulators import make_sampler

SEED = np.random.SeedSequence(1)


@pytest.mark.parametrize("name", CORES)
def test_targets_stand_for_their_weights(name):
    core, shares = CORES[name], np.linspace(-1, 1, 41, dtype="f4")
    assert core.name == name
    floor, bits = np.full(41, 0.1, "f4"), np.resize(np.int8([0, 7, 12]), 41)
    conductances = core.targets(shares, floor, bits)
    assert conductances.shape == (len(core.device_names), 41)
    assert conductances.min() >= 0.1 - 1e-6 and conductances.max() <= 1 + 1e-6
    unused = name == "offset"  # its lowest level
    step = np.resize([0, 1 / (127 - unused), 1 / (4095 - unused)], 41)
    assert (abs(core.effective(conductances, floor, bits) / 0.9 - shares) <= step + 1e-6).all()


@pytest.mark.crosssim
@pytest.mark.filterwarnings("ignore:When using BALANCED core")
@pytest.mark.parametrize(("style", "name"), [("ONE_SIDED", "balanced"), ("TWO_SIDED", "two-sided")])
@pytest.mark.parametrize("bits", [0, 4])
def test_cores_match_crosssims(style, name, bits, tmp_path, rng):
    (path := tmp_path / "p.json").write_text(json.dumps({"core": {"balanced": {"style": style}}}))
    weights = rng.normal(size=(1, 30, 10)).astype("f4")
    device = Device(crosssim_json=str(path), cell_bits=bits)
    layout = make_sampler("crosssim", [Crossbar(0, "a", weights)], [device]).layout
    targets = layout.targets
    assert targets.core is CORES[name]
    aimed, hit_range = targets.aim(layout.mapped[0].ideal(), slice(None))
    assert_allclose(aimed, targets.conductances, atol=1e-6)
    assert not hit_range.any()


class Triple:
    """Two devices in parallel, against a reference."""

    name, device_names = "triple", ("g_a", "g_b", "g_reference")

    def targets(self, shares, floor, cell_bits):
        return floor + (1 - floor) * np.array([1 + shares, 1 + shares, np.ones_like(shares)]) / 2

    def effective(self, conductances, floor, cell_bits):
        return conductances[0] + conductances[1] - 2 * conductances[2]


def test_a_core_may_have_any_number_of_devices(rng, monkeypatch):
    weights = rng.uniform(-0.5, 0.5, size=(1, 200, 200)).astype("f4")
    weights.flat[0] = 1
    device = Device(model="state-independent", alpha=0.01)
    monkeypatch.setitem(CORES, "balanced", Triple())
    monkeypatch.setitem(CORES, "triple", Triple())
    sampler = BuiltinSampler([Crossbar(0, "a", weights)], [device])
    targets, (drawn,) = sampler.targets, sampler.draw([SEED])
    assert_allclose(
        targets.effective * sampler.layout.mapped[0].gains(), weights.ravel(), atol=1e-6
    )
    spread = (drawn - targets.effective).std()
    assert spread == pytest.approx(0.01 * np.sqrt(6), rel=4.5 / np.sqrt(2 * weights.size))
    assert_array_equal(targets.effective_of(sampler.write(SEED, targets.conductances)), drawn)


def test_targets_and_settings_need_nothing_heavy():
    modules = ("targets", "cores.registry", "device", "simulators")
    code = (
        f"import sys, {', '.join(f'analog_gsa.hardware.{name}' for name in modules)}\n"
        "analog_gsa.hardware.simulators.crosssim_version()\n"
        "sys.exit(' '.join({'numba', 'scipy', 'simulator'} & sys.modules.keys()) or 0)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
