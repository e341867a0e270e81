import numpy as np
import pytest
from scipy import stats

from analog_gsa.crossbar import Crossbar
from analog_gsa.hardware.chip_sampler import ChipSampler
from analog_gsa.hardware.device import Device
from analog_gsa.programming.chip.device_errors import DeviceErrors, tabulate
from analog_gsa.programming.chip.precision import Factor, WriteVerify

ALPHA, WEIGHTS = 0.01, 20_000
SEED = np.random.SeedSequence(3)


@pytest.fixture(scope="module")
def errors():
    """Of a device that is never clipped, so that they are normal."""
    layers = [Crossbar(0, "layer", np.full((1, WEIGHTS, 1), 0.5, "f4"))]
    device = Device(
        model="state-independent", alpha=ALPHA, Rmin=1e4, Rmax=1e5, clip_conductance=False
    )
    chip = ChipSampler("builtin", layers, [device], by_section=False)
    return chip.sampler(None), DeviceErrors(tabulate(chip, SEED), chip.layout)


def written_by(precision, sampler):
    written = precision.write(SEED, sampler.targets.conductances, None)
    return (written.conductances - sampler.targets.conductances) / ALPHA, written


@pytest.mark.parametrize("read_noise", [0, 0.5])
def test_write_verify_leaves_a_truncated_error_after_one_over_p_writes(read_noise, errors):
    sampler, table = errors
    left, written = written_by(WriteVerify(sampler, table, 0.3 * ALPHA, 500, read_noise), sampler)
    read_deviation = np.hypot(1, read_noise)
    limit = 0.3 / read_deviation
    chance = 2 * stats.norm.cdf(limit) - 1
    # The table's own sampling error, of 1 / sqrt(2 * 4000), enters through the read noise.
    allowed = 4 * np.hypot((2 * WEIGHTS) ** -0.5, read_noise / 8000**0.5)
    assert written.writes.mean() / 2 == pytest.approx(1 / chance, rel=allowed)
    assert (written.reads == written.writes).all()
    seen = stats.truncnorm.var(-limit, limit) / read_deviation**2
    assert left.std() == pytest.approx(np.sqrt(seen + 1 - read_deviation**-2), rel=allowed)


def test_the_tries_run_out(errors):
    sampler, table = errors
    left, written = written_by(WriteVerify(sampler, table, 0.1 * ALPHA, 3, 0), sampler)
    failing = (2 * stats.norm.sf(0.1)) ** 3
    assert written.writes.max() == 2 * 3
    assert (
        abs(np.mean(abs(left) > 0.1) - failing) < 4 * (failing * (1 - failing) / left.size) ** 0.5
    )


def test_a_factor_costs_what_the_matching_tolerance_does(errors):
    sampler, table = errors
    divided, charged = written_by(Factor(sampler, 10), sampler)
    verified, counted = written_by(WriteVerify(sampler, table, 0.1735 * ALPHA, 500, 0), sampler)
    allowed = 4 / (2 * WEIGHTS) ** 0.5
    assert verified.std() == pytest.approx(divided.std(), rel=allowed)
    assert counted.writes.mean() == pytest.approx(charged.writes.mean(), rel=allowed)
    _, ordinary = written_by(Factor(sampler, 1), sampler)
    assert ordinary.writes.max() == pytest.approx(2) and not ordinary.reads.any()


def test_costs_are_shares_of_verifying_every_cell(linear_run):
    run, _ = linear_run()
    rows = run.verify(samples=5, progress=False)
    whole = rows[1]["cost"]["seconds"]
    for row in rows:
        cost = row["cost"]
        assert cost["products"] == pytest.approx(256 * ("calibration" in row["ranking"]))
        assert cost["share"] == pytest.approx(
            row["weights"] / 72 + cost["products"] * 3.9e-6 / whole
        )
        assert cost["reads"] == pytest.approx(cost["writes"] + 2 * row["weights"])


def test_times_are_the_users(linear_run):
    run, _ = linear_run()
    for row in run.verify(samples=5, write_time=2, read_time=0.5, product_time=7, progress=False):
        cost = row["cost"]
        seconds = 2 * cost["writes"] + 0.5 * cost["reads"] + 7 * cost["products"]
        assert (cost["seconds"], cost["whole_seconds"]) == pytest.approx(
            (seconds, seconds + 2 * 144)
        )


def test_relaxation_is_not_shrunk(linear_run):
    run, _ = linear_run()
    none, every, *_ = run.verify(samples=150, tolerance=0.001, relaxation=0.01, progress=False)
    assert every["factor"] is None and every["precision"]["tolerance"] == 0.001
    # The metric is proportional to the errors' variance, of which half comes after programming.
    error = np.hypot(none["std"] / 2, every["std"]) / 150**0.5
    assert abs(every["mean"] - none["mean"] / 2) < 4 * error


@pytest.mark.crosssim
def test_drift_is_not_shrunk(linear_run):
    def bounds(days):
        device = {"model": "SONOS", "drift_days": days, "cell_bits": 0}
        metric = {"kind": "mean_output", "output": 1}
        run, _ = linear_run(device=device, folder=str(days), simulator="crosssim", metrics=metric)
        return run.verify(samples=200, factor=1000, progress=False)[:2]

    none, every = bounds(5)
    assert abs(every["mean"] - none["mean"]) < 4 * none["std"] / 200**0.5
    # SONOS's deviation is 19.9 nA on the first day and 34.6 nA on the fifth, at large currents.
    left = np.sqrt(1 - (19.9 / 34.6 * 1.07) ** 2)  # 1.07: at 320 nA, the first is nearer its limit
    assert every["std"] / none["std"] == pytest.approx(left, rel=4 * np.sqrt((1 - left**2) / 200))
    assert every["predicted_variance_fall"] is None
    none, every = bounds(0)
    assert every["std"] == pytest.approx(none["std"] / 1000, rel=0.05)
