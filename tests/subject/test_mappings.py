"""Whole runs on other mappings and on measured devices."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pydantic import ValidationError

from analog_gsa import InputError, run_experiment
from analog_gsa.crossbar import Crossbar
from analog_gsa.hardware.chip_sampler import ChipSampler
from analog_gsa.hardware.device import Device, DeviceKeys
from analog_gsa.hardware.measured.curve import far_out_reads
from analog_gsa.hardware.simulators import make_sampler
from analog_gsa.subject.device_files.measurements import with_files_read

crosssim = pytest.mark.crosssim
BOTH = ["builtin", pytest.param("crosssim", marks=crosssim)]
NOISY = {"model": "state-independent", "alpha": 0.04}
MEASURED = {"model": "measured", "measurements": "reads.csv"}
LEVELS = np.linspace(2e-6, 20e-6, 7)
SEED = np.random.SeedSequence(1)


def bias(target):
    return 0.2e-6 - 0.05 * target


def spread(target):
    return 0.3e-6 + 0.04 * target


def reads(target):
    noise = np.random.default_rng(0).normal(size=len(target))
    programmed = target + bias(target) + spread(target) * noise
    return pd.DataFrame({"target": target, "programmed": programmed})


@pytest.fixture
def measured(tmp_path):
    """Writes reads.csv, and returns the device that it describes."""

    def load(table=None, **keys):
        table = reads(LEVELS.repeat(400)) if table is None else table
        table.to_csv(tmp_path / "reads.csv", index=False)
        device = Device(model="measured", measurements=str(tmp_path / "reads.csv"), **keys)
        return with_files_read([device])[0]

    return load


@pytest.mark.parametrize("target", [LEVELS.repeat(400), np.linspace(2e-6, 20e-6, 9600)])
def test_a_curve_has_the_tables_bias_and_spread(measured, target):
    device = measured(reads(target).sample(frac=1, random_state=0))
    curve = device.curve
    assert (1 / device.Rmax, 1 / device.Rmin) == pytest.approx((2e-6, 20e-6), abs=1e-15)
    assert sum(curve.count) == len(target) and len(curve.count) in (7, 32) and not curve.notes
    at, count = np.array(curve.target), np.array(curve.count)
    assert (abs(curve.bias - bias(at)) < 4.5 * spread(at) / np.sqrt(count)).all()
    assert (abs(curve.spread / spread(at) - 1) < 4.5 / np.sqrt(2 * count)).all()


@pytest.mark.parametrize("simulator", BOTH)
def test_samplers_draw_from_the_curve(simulator, measured):
    device, n = measured(cell_bits=0, Rmin=1 / 18e-6), 20_000
    crossbars = [Crossbar(k, f"l{k}", np.tile(np.float32([1, 0.25]), (1, n, 1))) for k in range(2)]
    sampler = make_sampler(simulator, crossbars, [device, Device()])
    assert ChipSampler(simulator, crossbars, [device, Device()]).measured == [device.curve]
    written = sampler.write(SEED, sampler.targets.conductances)
    assert_allclose(sampler.targets.effective_of(written), sampler.draw([SEED])[0], atol=3e-7)
    siemens = 18e-6 * written[:, : 2 * n].reshape(2, n, 2).astype(float)
    at, curve = np.array([[18e-6, 6e-6], [2e-6, 2e-6]]), device.curve
    deviation = np.interp(at, curve.target, curve.spread)
    mean = at + np.interp(at, curve.target, curve.bias)
    assert (abs(siemens.mean(axis=1) - mean) < 4.5 * deviation / np.sqrt(n)).all()
    assert_allclose(siemens.std(axis=1), deviation, rtol=4.5 / np.sqrt(2 * n))


@pytest.mark.parametrize(
    ("table", "keys", "cause"),
    [
        (reads(LEVELS.repeat(20)) * 1e6, {}, "looks like microsiemens"),
        (reads(LEVELS.repeat(20)) * [1, 1e6], {}, "times 'target'"),
        (reads(LEVELS.repeat(20)) * -1, {}, "line 2: the target is negative"),
        (reads(LEVELS.repeat(3)), {}, "too few reads: 21, at 7"),
        (reads(LEVELS[:1].repeat(500)), {}, "too few reads: 500, at 1"),
        (None, {"Rmin": 1 / 30e-6}, r"device\.Rmin.*2 to 30 µS.*covers 2 to 20"),
        (None, {"Rmax": 1e6}, r"device\.Rmax.*1 to 20 µS"),
        (None, {"infinite_on_off_ratio": True}, r"device\.infinite_on_off_ratio"),
    ],
)
def test_tables_are_refused_by_cause(measured, table, keys, cause):
    with pytest.raises(InputError, match=cause):
        measured(table, **keys)


def test_gaps_and_stuck_cells_get_a_warning(measured):
    table = reads(LEVELS.repeat(100))
    table.loc[3, "programmed"], table.loc[5, "programmed"] = np.nan, 20e-6
    device = measured(table)
    crossbars = [Crossbar(0, "a", np.ones((1, 2, 2), "f4"))]
    gap, stuck = make_sampler("builtin", crossbars, [device]).cautions
    assert "line 5: a conductance is missing" in gap and "1 of 699 reads" in stuck


@pytest.mark.parametrize("count", [10, 20, 29, 30, 200])
def test_a_wild_read_is_named_among_few_or_many(measured, count):
    table = reads(LEVELS.repeat(count))
    assert not measured(table).curve.notes
    row, line = count + 3, f"reads.csv, line {count + 5}: "
    table.loc[row, "programmed"] = 20e-6  # 30 deviations off, but within the range
    (note,) = measured(table).curve.notes
    assert f"{line}20 µS was read at a target of 5 µS. 1 of" in note
    table.loc[row + 1, "programmed"] = 19.9e-6  # one must not hide the other
    assert "2 of" in measured(table).curve.notes[0]
    for code in (9.91e37, -1, -999, 9999, 1e-3):
        table.loc[row, "programmed"] = code
        with pytest.raises(InputError, match=f"{line}'programmed' is .*overflow value"):
            measured(table)
    table.loc[row] = 9999, 5e-6
    with pytest.raises(InputError, match=f"{line}'target' is 9999"):
        measured(table)


def test_few_sound_reads_are_not_called_wild(rng):
    target, alarms = LEVELS.repeat(10), 0
    for _ in range(300):
        programmed = target + spread(target) * rng.normal(size=len(target))
        alarms += len(far_out_reads(target, programmed)) > 0
        alarms += len(far_out_reads(target, programmed.round(6))) > 0  # a coarse instrument
    assert alarms <= 4  # at the 0.1% that is allowed, more has a chance of 0.04%


def test_a_model_and_its_table_go_together():
    with pytest.raises(ValidationError, match="needs a table"):
        Device(model="measured")
    with pytest.raises(ValidationError, match="only with 'model: measured'"):
        Device(measurements="reads.csv")
    assert Device(**NOISY).overridden(DeviceKeys(**MEASURED)) == Device(**MEASURED)
    assert Device(**MEASURED).overridden(DeviceKeys(**NOISY)) == Device(**NOISY)


@pytest.mark.parametrize("simulator", BOTH)
def test_a_run_keeps_its_curve_and_knows_its_table(simulator, own_study, measured, tmp_path):
    def run(file, samples):
        study = own_study(device=MEASURED | {"measurements": file}, simulator=simulator)
        options = {"samples": samples, "overrides": {"estimator.initial_samples": 100}}
        return run_experiment(study, out=tmp_path / "run", progress=False, **options)

    measured()
    run("reads.csv", 150)
    shutil.move(tmp_path / "reads.csv", tmp_path / "moved.csv")
    resumed = run("moved.csv", 200)
    reads(LEVELS.repeat(300)).to_csv(tmp_path / "moved.csv")
    with pytest.raises(InputError, match=r"device\.measurements has other contents"):
        run("moved.csv", 250)
    (tmp_path / "moved.csv").unlink()
    replayed = resumed.reanalyze(out=tmp_path / "again", progress=False)
    assert_allclose(replayed.first_order(), resumed.first_order(), atol=1e-6)


PAIR = ["g_plus", "g_minus"]


@pytest.fixture(scope="module")
def classifier():
    """Its 64 inputs vary in 4 directions, so a few cells can cancel a whole column's errors."""
    from analog_gsa.networks.keras.backend import keras

    keras.utils.set_random_seed(0)
    model = keras.Sequential([keras.Input((64,)), keras.layers.Dense(4, activation="softmax")])
    rng = np.random.default_rng(0)
    inputs = (rng.normal(size=(900, 4)) @ rng.normal(size=(4, 64)) / 2).astype("f4")
    return {"model": model, "data": (inputs, np.argmax(model(inputs), axis=1))}


@pytest.mark.parametrize(
    ("device", "names"),
    [
        (NOISY | {"scaling": "column", "weight_percentile": 99, "rows_max": 16}, PAIR),
        (NOISY | {"core": "offset"}, ["g"]),
        (NOISY | {"core": "bit-sliced"}, ["g_plus_0", "g_minus_0", "g_plus_1", "g_minus_1"]),
        (NOISY | {"core": "bit-sliced", "slice_style": "offset"}, ["g_0", "g_1"]),
        (MEASURED, PAIR),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")  # a chip without errors is a surprise
def test_a_plan_beats_none_and_retargets(device, names, classifier, measured, tmp_path):
    if device is MEASURED:
        device = MEASURED | {"measurements": measured().measurements}
    settings = {"device": device, "method": "gradient", "samples": 20, "simulator": "builtin"}
    settings["data"] = {"count": 600}
    run = run_experiment(settings, **classifier, out=tmp_path / "run", progress=False)
    run.export(tmp_path / "list.csv", ranking="magnitude", top=5)
    assert set(names) <= set(pd.read_csv(tmp_path / "list.csv").columns)
    plan = run.plan(cells=24, progress=False)
    rows = {(row["ranking"], row["weights"]): row for row in run.verify(samples=40, progress=False)}
    for other in rows["none", 0], rows["curvature", 24]:
        assert rows["plan", 24]["mean_interval"][0] > other["mean_interval"][1]

    unmoved = plan.retarget(plan.reads(), read_noise=0)
    for name in names:
        assert_allclose(unmoved[name], plan.cells()[name], rtol=1e-6)


SERIAL_DAC = {"model": "SignMagnitudeDAC", "bits": 10, "input_bitslicing": True}


@crosssim
def test_a_file_with_offset_slices_and_a_unit_column_runs(own_study, tmp_path):
    core = {"style": "BITSLICED", "weight_bits": 8, "rows_max": 32}
    core |= {"bit_sliced": {"style": "OFFSET", "num_slices": 4}}
    core |= {"offset": {"style": "UNIT_COLUMN_SUBTRACTION"}}
    adc = {"model": "SignMagnitudeADC", "bits": 12, "adc_per_ibit": True}
    adc["adc_range_option"] = "GRANULAR"  # the second layer's inputs have no sign, but it needs one
    cell = {"cell_bits": 2, "infinite_on_off_ratio": True}  # so its levels are the ADC's steps
    xbar = {"adc": {"mvm": adc}, "dac": {"mvm": SERIAL_DAC}, "device": cell}
    (tmp_path / "p.json").write_text(json.dumps({"core": core, "xbar": xbar}))
    device = NOISY | {"crosssim_json": "p.json", "dac_bits": 10}
    keys = {"simulator": "crosssim", "inference": "crosssim", "samples": 40}
    study = own_study(device=device, estimator={"bins": 2, "initial_samples": 20}, **keys)
    run = run_experiment(study, out=tmp_path / "run", progress=False)
    accuracy = run.summary["outputs"]["accuracy"]
    assert accuracy["nominal"] > 0.95  # the labels are the exact network's answers
    assert accuracy["mean"] < accuracy["nominal"]
