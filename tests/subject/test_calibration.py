"""Chips on which every realization is calibrated: `device.calibration`."""

import numpy as np
import pytest

from analog_gsa import InputError, make_plan, run_experiment
from analog_gsa.api.settings import resolve
from analog_gsa.crossbar import Crossbar
from analog_gsa.experiment.schema import VerifySection
from analog_gsa.programming.chip.model import ChipModel
from analog_gsa.programming.procedures.calibration import finished
from analog_gsa.programming.procedures.curvature import curvature_scores
from analog_gsa.programming.procedures.lists import PreciseList
from analog_gsa.programming.verify.programmed_chip import ChipRealization, ProgrammedChip
from analog_gsa.report import page
from analog_gsa.results.hdf5 import load_tree
from analog_gsa.study.study import prepare
from analog_gsa.subject.calibrator import Calibrator
from analog_gsa.subject.inference import Programmed

KINDS = ["offset", "gain"]
DEVICE = {"model": "state-independent", "alpha": 0.08, "Rmin": 1e4, "Rmax": 1e6}
QUIET = {"progress": False}


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(page, "MOST_ILLUSTRATED", 0)


def small_network(rng, framework="torch"):
    """Smooth, and with inputs far from 0, so that an offset matters."""
    x = (rng.normal(size=(150, 4)) * [1, 0.6, 0.3, 0.05] + [0, 1, 1, 3]).astype("f4")
    if framework == "keras":
        keras = pytest.importorskip("keras")
        keras.utils.set_random_seed(0)
        layers = [keras.Input((4,)), keras.layers.Dense(3, "tanh"), keras.layers.Dense(2)]
        model = keras.Sequential(layers)
    else:
        nn = pytest.importorskip("torch").nn
        pytest.importorskip("torch").manual_seed(0)
        model = nn.Sequential(nn.Linear(4, 3), nn.Tanh(), nn.Linear(3, 2))
    return {"model": model, "data": (x, rng.normal(size=(150, 2)).astype("f4") + x[:, :2])}


def settings(kind, device=None, **keys):
    device = DEVICE | {"calibration": kind} | (device or {})
    return {"device": device, "metrics": "mean_squared_error", "simulator": "builtin"} | keys


def study_of(given, *arguments, **keys):
    return prepare(*resolve(settings(*arguments, **keys), {}, None, metric=None, **given))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("keys", [{}, {"groups": 3}, {"gru": True}])
def test_it_is_the_regression_of_each_column_and_has_its_gradient(rng, kind, keys):
    shape = (1, 7, 6) if "gru" in keys else (2, 3, 6)
    layers = [Crossbar(k, "layer", rng.normal(size=shape).astype("f4"), **keys) for k in (0, 1)]
    inputs = [rng.lognormal(size=(50, layer.shape[0])).astype("f4") for layer in layers]
    calibrator, last = Calibrator(layers, inputs, kind), layers[1]
    held = np.ravel([layer.weights for layer in layers])
    held += rng.normal(0, 0.3, held.shape).astype("f4")
    chip = calibrator.calibrated(held)

    def products(weights):
        return inputs[1] @ last.spread_out(weights[-last.size :])

    found = products(chip.weights) + chip.offsets[-last.shape[1] :]
    for ideal, actual, own in zip(
        products(last.weights.ravel()).T, products(held).T, found.T, strict=True
    ):
        line = np.polyfit(actual, ideal, 1) if kind == "gain" else (1, (ideal - actual).mean())
        np.testing.assert_allclose(own, np.polyval(line, actual), atol=1e-4)

    by_weight, by_offset = (rng.normal(size=len(v)).astype("f4") for v in (held, chip.offsets))

    def value(weights):
        one = calibrator.calibrated(weights)
        return one.weights.astype(float) @ by_weight + one.offsets.astype(float) @ by_offset

    steps = 0.004 * np.eye(len(held), dtype="f4")
    slopes = [(value(held + step) - value(held - step)) / 0.008 for step in steps]
    (gradient,) = chip.by_held_weight(by_weight[None], by_offset[None])
    np.testing.assert_allclose(gradient, slopes, atol=5e-3, rtol=2e-3)


def test_a_column_with_a_constant_output_keeps_its_gain():
    layer = Crossbar(0, "layer", np.ones((1, 2, 1), "f4"))
    chip = Calibrator([layer], [np.ones((5, 2), "f4")], "gain").calibrated(np.float32([2, 3]))
    assert chip.weights.tolist() == [2, 3] and chip.offsets.tolist() == [-3]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("device", [{}, {"scaling": "fitted", "row_scaling": True}])
def test_it_agrees_with_a_chip_that_is_calibrated_by_products(rng, kind, device):
    """With 150 examples, both see the same inputs: half of them."""
    subject = study_of(small_network(rng), kind, device).subject
    ideal = VerifySection(adc_bits=0, dac_bits=0, read_noise=0)
    chip_model, seed = ChipModel(subject, subject.handling(ideal)), np.random.SeedSequence(1)
    procedure = PreciseList(np.arange(0))
    aged = [
        ProgrammedChip(ChipRealization(chip_model, seed), each).at_age(None, None, lambda _: None)
        for each in (procedure, finished(chip_model, procedure))
    ]
    chips = [chip.with_corrections(chip.as_programmed) for chip in aged]
    chips.append(Programmed(seed, chips[0].held))
    plain, by_products, by_formula = subject.inference.programmed(chips, subject.examples)
    np.testing.assert_allclose(by_formula.joined, by_products.joined, atol=1e-4)
    assert np.abs(plain.joined - by_formula.joined).max() > 0.01


@pytest.mark.parametrize("framework", ["torch", "keras"])
def test_a_study_differentiates_through_the_calibration(rng, framework):
    study = study_of(small_network(rng, framework), "gain", method="gradient")
    subject, batch = study.subject, study.realize(range(1))

    def metric(x):
        return subject.scores(subject.inference.drawn([], x, subject.examples), subject.examples)

    steps = 0.005 * np.eye(batch.x.shape[1], dtype="f4")
    slopes = (metric(batch.x + steps) - metric(batch.x - steps))[:, 0] / 0.01
    np.testing.assert_allclose(batch.records.y, metric(batch.x), rtol=1e-5)
    np.testing.assert_allclose(batch.gradients[0, 0], slopes, atol=0.01 * np.abs(slopes).max())


def test_both_estimators_find_the_same_indices(tmp_path, rng):
    given, found = small_network(rng), []
    for method, samples in (("gradient", 300), ("binned", 3000)):
        keys = settings("gain", {"alpha": 0.02}, method=method, samples=samples)
        run = run_experiment(keys, **given, out=tmp_path / method, **QUIET)
        found.append(load_tree(run.folder / "results.h5")["outputs"][0]["columns"])
    gradient, binned = found
    error = np.hypot(gradient["standard_error"], binned["standard_error"])
    assert (np.abs(gradient["first_order"] - binned["first_order"]) < 4 * error + 0.005).all()
    assert gradient["first_order"].sum() > 0.8
    # The fourth input is nearly constant, so an offset cancels the errors of its row.
    assert gradient["first_order"][9:12].sum() < 0.01


def test_curvature_allows_for_the_offset(rng):
    subject = study_of(small_network(rng), "none").subject
    chip_model = ChipModel(subject, VerifySection())
    plain, after = (
        curvature_scores(chip_model, 0, calibrated, False)[:12].reshape(4, 3)
        for calibrated in (False, True)
    )
    assert plain.sum(axis=1).argmax() == 3 and after.sum(axis=1).argmin() == 3


def test_explain_predicts_what_a_calibrated_run_then_shows(tmp_path, rng):
    given, remedies = small_network(rng), {}
    for kind in ("none", "gain"):
        keys = settings(kind, method="gradient", samples=40, gradient={"check_samples": 20})
        run = run_experiment(keys, **given, out=tmp_path / kind, **QUIET)
        found = run.explain(samples=20, remedy_samples=10, **QUIET)["remedies"]
        remedies[kind] = {remedy["change"]: remedy["std"] for remedy in found}
    assert remedies["gain"]["none"] == pytest.approx(remedies["none"]["calibration: gain"])
    assert remedies["gain"]["none"] < remedies["none"]["none"]
    assert "scaling: fitted" in remedies["gain"] and "calibration: gain" not in remedies["gain"]


def test_other_calibration_data_do_not_resume_a_run(tmp_path, rng):
    given = small_network(rng) | {"out": tmp_path / "run"} | QUIET
    keys = settings("offset", samples=60, estimator={"initial_samples": 50})
    run_experiment(keys, **given)
    with pytest.raises(InputError, match="the calibration data has other contents"):
        run_experiment(keys | {"plan": {"count": 20}}, **given)


def test_what_cannot_be_honoured_is_refused(rng):
    given = small_network(rng)
    with pytest.raises(InputError, match="calibrated as a whole"):
        study_of(given, "none", layers={"0": {"calibration": "gain"}})
    with pytest.raises(InputError, match="contradicts"):
        study_of(given, "gain").subject.handling(VerifySection(corrections="none"))


@pytest.mark.crosssim
def test_circuits_are_refused(rng):
    with pytest.raises(InputError, match="cannot use 'inference: crosssim'"):
        study_of(small_network(rng), "gain", simulator="crosssim", inference="crosssim")


class Driver:
    """A chip with errors of a twentieth of the range."""

    def __init__(self, plan, rng):
        self.rng = rng
        self.held = {one.number: np.zeros((2, one.rows, one.columns)) for one in plan.layers}

    def write(self, layer, rows, columns, targets, precise):
        errors = 0 if precise else self.rng.normal(0, 5e-6, targets.shape)
        self.held[layer][:, rows, columns] = (targets + errors).clip(1e-6, 1e-4)

    def read(self, layer, rows, columns):
        return self.held[layer][:, rows, columns]

    def multiply(self, layer, inputs):
        return inputs @ (self.held[layer][0] - self.held[layer][1])


@pytest.mark.parametrize("kind", ["none", *KINDS])
def test_a_plan_that_reads_devices_ends_as_its_device_says(tmp_path, rng, kind):
    keys = settings(kind, {"alpha": 0.05})
    plan = make_plan(keys, 2, **small_network(rng), out=tmp_path / "plan", **QUIET)
    correction = plan.program(Driver(plan, rng))[0]
    assert correction.offset.any() == (kind != "none")
    assert (np.ptp(correction.gain) > 1e-4 * correction.gain.mean()) == (kind == "gain")
