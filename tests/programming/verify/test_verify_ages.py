"""Chips that age or have stuck devices, and `verify` against time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from analog_gsa import InputError
from analog_gsa.api.run import findings_of
from analog_gsa.experiment.schema import VerifySection
from analog_gsa.programming.chip.device_errors import DeviceErrors
from analog_gsa.programming.chip.model import ChipModel
from analog_gsa.programming.chip.simulated import SimulatedChip
from analog_gsa.programming.chip.simulated_sessions import SimulatedSession
from analog_gsa.programming.procedures.layer_gain import LayerGain
from analog_gsa.programming.procedures.lists import PreciseList
from analog_gsa.programming.verify.programmed_chip import ChipRealization, ProgrammedChip
from analog_gsa.report import page
from analog_gsa.report.ageing import age_verdict, best_over_time
from analog_gsa.results.folder import RunFolder

SEED = np.random.SeedSequence(5)
STUCK = {"model": "state-independent", "alpha": 0.01, "Rmin": 1e4, "Rmax": 1e5, "cell_bits": 0}
STUCK |= {"stuck_on": 0.05, "stuck_off": 0.05}


def chip_model_of(run, **keys):
    return ChipModel(run._subject(None, shown=False), VerifySection(**keys))


def with_precise_cells(chip_model, count):
    """The only section of one chip, written with so many precise cells, and its realization."""
    (section,) = chip_model.layout.sections
    realization, procedure = (
        ChipRealization(chip_model, SEED).of_part(section),
        PreciseList(np.arange(count)),
    )
    chip = SimulatedChip(realization, procedure.cells, ())
    procedure.program(SimulatedSession(chip))
    return chip, realization


@pytest.mark.parametrize("keys", [{"factor": 100}, {"tolerance": 0.02}])
def test_no_precision_or_rewrite_heals_a_stuck_device(linear_run, keys):
    chip_model = chip_model_of(linear_run(device=STUCK)[0], **keys)
    chip, realization = with_precise_cells(chip_model, 72)
    stuck, targets = realization.stuck, chip_model.layout.targets.conductances
    chip.running()  # which draws the errors
    far = np.abs(stuck.conductance - targets[stuck.device, stuck.weight]) > 0.02
    assert far.sum() > 3
    assert chip.spent.failures == (far.sum() if "tolerance" in keys else 0)
    for precise in (False, True):
        mapped = chip_model.layout.mapped[0]
        chip.write(0, *mapped.layer.cells(), np.full((2, 72), mapped.g_max / 2), precise)
        held = chip.running()
        assert_array_equal(held[stuck.device, stuck.weight], stuck.conductance)
        assert (np.abs(held - 0.5) > 0.1).sum() == len(stuck)


def test_verify_reports_failures_and_rounds_cancel_stuck_devices(linear_run):
    run, _ = linear_run(width=48, device=STUCK | {"stuck_on": 0.01, "stuck_off": 0.01})
    run.plan(rounds=3, progress=False, samples=20)
    rows = run.verify(tolerance=0.02, samples=20, progress=False)
    own = {row["ranking"]: row for row in rows if row.get("quoted") or row["ranking"] == "all"}
    # Of 288 devices, 1% are stuck on, and of the 144 that hold a weight, 1% are stuck off.
    assert own["all"]["cost"]["failures"] == pytest.approx(4.3, abs=4 * np.sqrt(4.3 / 20))
    assert own["plan"]["mean"] < own["all"]["mean"] / 3
    assert "write-verify gives up on" in (run.folder / "report.html").read_text()


def test_the_error_table_has_the_stuck_devices_and_read_noise_has_not(linear_run):
    chip_model = chip_model_of(linear_run(device=STUCK)[0])
    sampler = chip_model.subject.sampler
    errors = sampler.draw(SEED.spawn(3000)) - sampler.effective
    mean, variance = DeviceErrors(chip_model.errors, chip_model.layout).of_weights(np.arange(72))
    assert (np.abs(errors.mean(axis=0) - mean) < 4.5 * np.sqrt(variance / 3000)).all()
    assert errors.var(axis=0).mean() == pytest.approx(variance.mean(), rel=0.03)
    assert chip_model.of_part(chip_model.layout.sections[0]).read_deviation.max() < 0.1 * 0.011


def test_write_verify_keeps_the_path_of_the_write_that_passed(linear_run, tmp_path, rng):
    """Each real cell's error later becomes three times what its read found."""
    target, error = np.repeat([10.0, 30.0], 200), rng.normal(0, 0.3, (2, 100))
    error = np.c_[error, -error].ravel()
    lines = [
        f"{cell},{time},{target[cell]},{target[cell] + times * error[cell]}"
        for cell in range(400)
        for time, times in ((0, 0), (1, 1), (86400, 3))
    ]
    (tmp_path / "paths.csv").write_text("\n".join(["cell,time,target,programmed", *lines]))
    device = {"model": "measured", "measurements": str(tmp_path / "paths.csv"), "drift_days": 1}
    device |= {"errors": "resampled", "read_delay": "1s", "table": {"units": "uS"}}
    run, _ = linear_run(device=device)
    chip_model = chip_model_of(run, tolerance=0.003)
    assert_allclose(np.sqrt(chip_model.errors.variance), 0.01, rtol=0.2)
    targets = chip_model.layout.targets.conductances
    chip, _ = with_precise_cells(chip_model, 30)
    for _ in range(2):
        assert_allclose(chip.running() - targets, 3 * (chip.running(0) - targets), atol=1e-6)
        cells = chip_model.layout.mapped[0].layer.cells()
        chip.write(0, *cells, targets * chip_model.layout.mapped[0].g_max, False)
    with pytest.raises(InputError, match=r"ages: one is 2 days, but paths.csv covers"):
        run.verify(ages="1h,2d", progress=False)


def test_one_gain_per_layer_is_set_when_the_network_runs(linear_run, monkeypatch):
    monkeypatch.setattr("analog_gsa.crossbar._BLOCK_CELLS", 24)  # so each column is a block
    chip_model = chip_model_of(linear_run(device={"model": "PCM", "drift_days": "1y"})[0])
    procedure, found = LayerGain(chip_model.calibration), []
    for seed in np.random.SeedSequence(5).spawn(30):
        chip = ProgrammedChip(ChipRealization(chip_model, seed), procedure)
        corrections = chip.at_age(None, None, lambda _: None).as_programmed.corrections
        gains = corrections[0].gain / chip_model.layout.uncorrected()[0].gain
        assert_allclose(gains, gains[0])
        found.append(gains[0])
    error = 3 * np.std(found) / np.sqrt(len(found))
    # A device keeps 45% to 50% of its conductance.
    assert 1.6 + error < np.mean(found) < 2.6 - error


def test_verify_against_time(linear_run, monkeypatch):
    run, _ = linear_run(device={"model": "PCM"})
    run.plan(rounds=2, progress=False, samples=5)
    rows = run.verify(ages="1y,0,1h", target=0.02, samples=10, progress=False)
    plan = {
        again: [r for r in rows if r["ranking"] == "plan" and r["age"]["calibrated_again"] == again]
        for again in (False, True)
    }
    assert [row["age"]["days"] for row in plan[True]] == [0, 1 / 24, 365]
    assert plan[False][0]["mean"] < plan[False][1]["mean"] < plan[False][2]["mean"]
    assert plan[True][2]["mean"] < plan[False][2]["mean"] / 5
    assert 0 < plan[True][2]["age"]["again_cost"]["products"] <= 17
    assert all(row["age"]["target"]["reached"] == (row["mean"] <= 0.02) for row in rows)
    said = age_verdict(RunFolder.open(run.folder).verification())
    assert "first missed after 1 hour" in next(line for line in said if "the plan" in line)
    assert run.verify(samples=5, progress=False) == run.verification[len(rows) :]
    monkeypatch.setattr(page, "MOST_ILLUSTRATED", 1)
    assert "The same 10 chips at each age" in run.report().read_text()


def test_the_terminal_names_one_way_against_time(linear_run):
    run, _ = linear_run(device={"model": "PCM"})

    def answer(**keys):
        rows = run.verify(ages="0,1y", samples=10, progress=False, **keys)
        findings = findings_of(run)
        return rows, best_over_time(findings, findings.verification)

    rows, (best, cost) = answer()
    late = [row["mean"] for row in rows if row["age"]["days"] == 365]
    assert best.endswith(f"calibrated again at each age: the mean is {min(late):.4g} after 1 year.")
    assert "Each calibration takes" in cost
    _, (best, cost) = answer(target=2 * max(late))
    assert "is no remedy: a mean of" in best and "met at every age" in best
    assert cost == "Cost: nothing beyond one write of each device."
    assert "None of these ways" in answer(target=1e-12)[1][0]


def test_ages_need_a_device_that_ages(linear_run):
    run, _ = linear_run()
    with pytest.raises(InputError, match="state-independent model has no drift"):
        run.verify(ages=[1], progress=False)
    with pytest.raises(InputError, match="'soon' is not a time"):
        run.verify(ages="1d,soon", progress=False)


def test_a_run_warns_of_a_screen_that_does_not_suit_stuck_devices(linear_run):
    run, _ = linear_run(device=STUCK, screen={"sigmas": 4})
    assert any("fdr: 0.05" in line for line in run.summary["warnings"])
