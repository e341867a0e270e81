"""A small network, handled as a large one is: in blocks, with nothing kept, from a file."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from analog_gsa import InputError, evaluate_experiment, load_run, make_plan
from analog_gsa.crossbar import Crossbar
from analog_gsa.hardware.chip_sampler import ChipSampler
from analog_gsa.hardware.device import Device
from analog_gsa.programming.rounds.layer_plan import LayerPlanner
from analog_gsa.results.folder import RunFolder
from analog_gsa.results.stored_array import StoredArray

torch = pytest.importorskip("torch")

DEVICE = {"model": "PCM", "scaling": "fitted", "row_scaling": True}
SETTINGS = {"device": DEVICE, "metrics": "mean_squared_error", "simulator": "builtin"}
SIMULATORS = ["builtin", pytest.param("crosssim", marks=pytest.mark.crosssim)]
SEEDS = np.random.SeedSequence(1).spawn(1)


def as_large(monkeypatch):
    monkeypatch.setattr("analog_gsa.hardware.layout.MOST_SMALL", 0)
    monkeypatch.setattr("analog_gsa.results.folder.LARGE_PLAN_BYTES", 0)


def in_blocks(monkeypatch):
    monkeypatch.setattr("analog_gsa.crossbar._BLOCK_CELLS", 1000)


@pytest.fixture(scope="module")
def given():
    """A network with a wide head, examples to score it on, and others to calibrate on."""
    torch.manual_seed(0)
    rng, nn = np.random.default_rng(0), torch.nn
    model = nn.Sequential(nn.Linear(24, 30), nn.Tanh(), nn.Linear(30, 100))
    x = rng.normal(size=(600, 4)) @ rng.normal(size=(4, 24)) + rng.normal(0, 0.1, (600, 24))
    x = x.astype("f4")
    data = x[:200], model(torch.tensor(x[:200])).detach().numpy()
    return {"model": model, "data": data, "calibration": x[200:], "progress": False}


def verified(given, folder):
    make_plan(SETTINGS, rounds=3, out=folder, **given)
    run = load_run(folder, model=given["model"], data=given["data"])
    rows = run.verify(samples=8, ranking="plan", quick=True, progress=False)
    return {row["ranking"]: row for row in rows}


@pytest.mark.parametrize("simulator", SIMULATORS)
def test_each_layer_and_block_has_errors_of_its_own(simulator, rng, monkeypatch):
    in_blocks(monkeypatch)
    device = Device(model="state-independent", alpha=0.01, clip_conductance=False)
    weights = np.tile(rng.normal(size=(1, 50, 20)).astype("f4"), 2)
    layers = [Crossbar(k, f"layer {k}", weights) for k in range(2)]
    both, last = (
        ChipSampler(simulator, some, [device] * len(some)) for some in (layers, layers[1:])
    )
    (drawn,) = both.draw(SEEDS)
    assert_array_equal(drawn[weights.size :], last.draw(SEEDS)[0])
    errors = [section.of(drawn - both.effective).ravel() for section in both.parts]
    assert len(errors) == 4
    assert np.abs(np.corrcoef(errors) - np.eye(4)).max() < 4.5 / np.sqrt(1000)


def test_keeping_nothing_changes_no_figure(given, tmp_path, monkeypatch):
    in_blocks(monkeypatch)
    kept = verified(given, tmp_path / "small")
    aged = evaluate_experiment(SETTINGS, chips=3, ages=["1h", "1y"], **given)["results"]
    as_large(monkeypatch)
    found = verified(given, tmp_path / "large")
    assert isinstance(RunFolder.open(tmp_path / "large").plan().layers[1].weights, StoredArray)
    assert found.keys() == kept.keys() >= {"none", "plan", "recalibrated:plan"}
    assert_allclose([found[k]["mean"] for k in kept], [kept[k]["mean"] for k in kept], rtol=1e-3)
    again = evaluate_experiment(SETTINGS, chips=3, ages=["1h", "1y"], **given)["results"]
    assert_allclose([row["mean"] for row in again], [row["mean"] for row in aged], rtol=1e-3)


def test_blocks_of_columns_give_what_the_whole_layer_does(given, tmp_path, monkeypatch):
    whole = verified(given, tmp_path / "whole")
    in_blocks(monkeypatch)
    for name, row in verified(given, tmp_path / "blocks").items():
        error = np.hypot(row["std"], whole[name]["std"]) / np.sqrt(8)
        assert abs(row["mean"] - whole[name]["mean"]) < 4.5 * error, name
        assert row["cost"]["products"] == whole[name]["cost"]["products"], name


def test_an_interrupted_plan_goes_on_with_the_layers_that_it_lacks(given, tmp_path, monkeypatch):
    unbroken = make_plan(SETTINGS, rounds=3, out=tmp_path / "unbroken", **given)
    plan_layer, calls = LayerPlanner.plan, []

    def failing_once(*arguments):
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return plan_layer(*arguments)

    monkeypatch.setattr(LayerPlanner, "plan", failing_once)
    with pytest.raises(KeyboardInterrupt):
        make_plan(SETTINGS, rounds=3, out=tmp_path / "broken", **given)
    resumed = make_plan(SETTINGS, rounds=3, out=tmp_path / "broken", **given)
    assert len(calls) == 3 and resumed.summary == unbroken.summary
    for ours, theirs in zip(
        *(RunFolder.open(p.folder).plan().rounds for p in (resumed, unbroken)), strict=True
    ):
        assert_array_equal(ours.start, theirs.start)
    assert not list(resumed.folder.glob(".plan-*"))


@pytest.mark.parametrize("work", [evaluate_experiment, make_plan])
def test_what_will_not_fit_is_refused_before_any_fit(work, given, tmp_path, monkeypatch):
    monkeypatch.setenv("ANALOG_GSA_MEMORY_GB", "0.5")
    monkeypatch.setattr("analog_gsa.subject.subject.fitted_layers", None)
    with pytest.raises(InputError, match=r"3,720 weights would need [\d.]+ GB.*limit is 0.5 GB"):
        work(SETTINGS, out=tmp_path / "out", **given)
