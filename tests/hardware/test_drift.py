import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from analog_gsa.crossbar import Crossbar
from analog_gsa.hardware.device import Device
from analog_gsa.hardware.simulators import make_sampler

pytestmark = pytest.mark.crosssim
WEIGHTS, N = np.float32([-1, 0, 0.01, 0.1, 0.5, 0.99]), 20_000
WRITE, AGE, DRAW = np.random.SeedSequence(0).spawn(3)


def sampler_for(**device):
    crossbar = Crossbar(0, "layer", np.tile(WEIGHTS, (1, N, 1)))
    return make_sampler("crosssim", [crossbar], [Device(**device)])


@pytest.fixture(scope="module")
def sonos():
    return sampler_for(drift_days=5)


def by_weight(values):
    return values.reshape(N, -1).T.astype(float)


def aged(sampler, precision=1.0):
    written = sampler.write(WRITE, sampler.targets.conductances, precision=precision)
    return by_weight(sampler.targets.effective_of(sampler.age(AGE, written)))


def assert_same_distributions(ours, theirs):
    for a, b in zip(ours, theirs, strict=True):
        unit = b.std() / 100  # point masses differ in their last digits
        assert stats.ks_2samp(*(np.rint((x - b.mean()) / unit) for x in (a, b))).pvalue > 1e-4


def test_writing_and_then_aging_is_a_draw(sonos):
    assert sonos.drifts
    assert_same_distributions(aged(sonos), by_weight(sonos.draw([DRAW])))


def test_so_it_is_for_a_users_device_whose_errors_are_not_normal():
    from simulator.devices.idevice import EmptyDevice

    class Leaky(EmptyDevice):
        def programming_error(self, input_):
            return self.drift_error(input_, 0)

        def drift_error(self, input_, time):
            leak = time * np.random.exponential(0.02, input_.shape)
            return input_ * (1 - leak) + np.random.uniform(-0.02, 0.02, input_.shape)

    sampler = sampler_for(model="Leaky", drift_days=2, Rmax=625_000)
    assert_same_distributions(aged(sampler), by_weight(sampler.draw([DRAW])))


def test_precision_shrinks_only_day_zeros_share(sonos):
    inside = slice(2, 5)  # far from the limits
    first = by_weight(sampler_for().draw([DRAW]))[inside]
    last, precise = by_weight(sonos.draw([DRAW]))[inside], aged(sonos, 10)[inside]
    expected = last.var(axis=1) - 0.99 * first.var(axis=1)
    variances = np.array([x.var(axis=1) for x in (first, last, precise)])
    error = np.sqrt(2 / N * (variances**2).sum(axis=0))
    assert (abs(precise.var(axis=1) - expected) < 4.5 * error).all()
    mean_error = np.sqrt(variances[1:].sum(axis=0) / N)
    assert (abs(precise.mean(axis=1) - last.mean(axis=1)) < 4.5 * mean_error).all()
    assert (abs(last.mean(axis=1) - first.mean(axis=1)) > 9 * mean_error).any()  # it does drift


def test_a_cell_with_a_new_target_drifts_as_that_target_does(sonos):
    own = sonos.targets.conductances
    moved = np.roll(own, 1, axis=1)  # the cells of 0.99 take the targets of 0.5
    after = by_weight(sonos.targets.effective_of(sonos.age(AGE, moved)))[5]
    stayed = by_weight(sonos.targets.effective_of(sonos.age(DRAW, own)))[4]
    assert_same_distributions([after], [stayed])


def test_layers_that_do_not_drift_stay_as_written(rng):
    crossbars = [Crossbar(k, str(k), rng.normal(size=(1, 5, 4)).astype("f4")) for k in range(2)]
    sampler = make_sampler("crosssim", crossbars, [Device(), Device(drift_days=1)])
    written = sampler.write(WRITE, sampler.targets.conductances)
    after = sampler.age(AGE, written)
    assert_array_equal(after[:, :20], written[:, :20])
    assert (after[:, 20:] != written[:, 20:]).mean() > 0.5
    assert_array_equal(after, sampler.age(AGE, written))
