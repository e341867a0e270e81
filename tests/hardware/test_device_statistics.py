"""The estimators on devices with rare, large errors, against known indices."""

import numpy as np
import pytest
from scipy import stats

from analog_gsa import StreamingSobol
from analog_gsa.crossbar import Crossbar
from analog_gsa.experiment.schema import Experiment
from analog_gsa.hardware.builtin import BuiltinSampler
from analog_gsa.hardware.device import Device
from analog_gsa.hardware.measured.resampled import RealCells
from analog_gsa.sobol.gradient import GradientSobol
from analog_gsa.subject.method_cautions import method_cautions

NORMAL = Device(model="state-independent", alpha=0.025, Rmin=1e4, Rmax=1e6)
STUCK = NORMAL.model_copy(update={"stuck_on": 0.005, "stuck_off": 0.005})
SAMPLES, INPUTS, ACTIVE = 2000, 1010, 10


def resampled(errors):
    target = np.repeat([1e-6, 1e-4], len(errors) // 2)
    cells = RealCells("table", target, np.zeros(1), (target + 1e-6 * errors)[None], 0)
    keys = {"model": "measured", "measurements": "table", "errors": "resampled"}
    return Device(**keys, Rmin=1e4, Rmax=1e6, real_cells=cells)


HEAVY = resampled(np.random.default_rng(0).standard_t(3, 20_000))


@pytest.mark.parametrize("device", [STUCK, HEAVY], ids=["stuck", "heavy tails"])
def test_inert_weights_pass_at_the_stated_rate(device, rng):
    """Linear effects make half of the variance. The inert weights' gradients are noise."""
    weights = np.full((1, SAMPLES * INPUTS + 1, 1), 0.3, np.float32)
    weights[0, 0] = 1
    sampler = BuiltinSampler([Crossbar(0, "a", weights)], [device])
    x = sampler.draw([np.random.SeedSequence(0)])[0, 1:].reshape(SAMPLES, INPUTS)
    slope = 1 / (x.std() * np.sqrt(ACTIVE))
    y = (slope * x[:, :ACTIVE].sum(axis=1) + rng.standard_normal(SAMPLES))[:, None]
    gradient = slope * (rng.permutation(x) - x.mean()) / x.std() + slope * (
        np.arange(INPUTS) < ACTIVE
    )
    by_gradient, binned = GradientSobol(np.full(INPUTS, 0.3), 1), StreamingSobol()
    by_gradient.update(x, y, gradient[:, None])
    binned.update(x, y)
    for result in (by_gradient.result(), binned.result()):
        passing = np.sum(result.p_value[ACTIVE:] <= 0.01)
        assert passing <= stats.binom.isf(1e-4, INPUTS - ACTIVE, 0.01)
        error = np.sqrt(ACTIVE * np.sum(result.standard_error[:ACTIVE] ** 2))  # at most
        assert result.first_order[:ACTIVE].sum() == pytest.approx(0.5, abs=2 * error)


def test_a_method_that_cannot_hold_names_the_one_to_use(rng):
    def cautions(device, **keys):
        settings = {"name": "a", "network": {"model": "satellite"}, "data": {"source": "satellite"}}
        return " ".join(method_cautions(Experiment(**settings, **keys), [device]))

    for device in (STUCK, HEAVY):
        assert "Use 'method: binned'" in cautions(device, method="gradient")
        assert "fdr: 0.05" in cautions(device, screen={"sigmas": 4})
    assert not cautions(HEAVY)
    for device in (NORMAL, resampled(rng.standard_normal(2000))):
        assert not cautions(device, method="gradient")
        assert not cautions(device, screen={"sigmas": 4})
