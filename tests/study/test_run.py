import json
import shutil

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

from analog_gsa import InputError, StreamingSobol, analyze_table, load_run, run_experiment
from analog_gsa.experiment.reader import load_experiment
from analog_gsa.results.folder import RunFolder
from analog_gsa.results.hdf5 import load_tree, save_tree
from analog_gsa.results.lock import claimed
from analog_gsa.study.checkpoint import Checkpoint
from analog_gsa.study.study import prepare


@pytest.fixture
def run(tmp_path, small):
    def start(folder, samples, name="satellite", **overrides):
        options = {"samples": samples, "overrides": small | overrides, "progress": False}
        return run_experiment(name, out=tmp_path / folder, **options)

    return start


def columns(run):
    return vars(RunFolder(run.folder).results().arrays("amplitude").columns)


def reanalyze(folder, out, overrides, progress):
    return load_run(folder).reanalyze(out, overrides, progress=progress)


def test_a_run_is_the_estimator_on_its_realizations(run, small):
    batch = prepare(*load_experiment("satellite", small), None).realize(range(300))
    x, y = batch.x, batch.records.y
    estimator = StreamingSobol(initial_samples=100)
    estimator.update(x, y[:, 0])
    assert_allclose(run("a", 300).first_order(), estimator.result().first_order, atol=1e-9)


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"data.subset": 150},
        {"method": "gradient", "gradient.check_samples": 20},
        pytest.param({"simulator": "crosssim"}, marks=pytest.mark.crosssim),
    ],
)
def test_extending_in_other_batches_equals_an_unbroken_run(more, run):
    run("a", 70, batch_size=7, **more)
    extended, whole = run("a", 300, **more), run("b", 300, **more)
    assert_allclose(extended.first_order(), whole.first_order(), atol=1e-9)
    assert extended.summary["simulator"] == more.get("simulator", "builtin")
    assert run("a", 100, **more).summary["samples"] == 300  # nothing is thrown away


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed was 0, now 1"),
        ({"estimator.bins": 20}, "estimator.bins was 50, now 20"),
        ({"device.Rmin": 7e4}, "device.Rmin was 62500"),
        ({"data.seed": 4}, "the data set has other contents"),
        pytest.param({"simulator": "auto"}, "simulator was builtin", marks=pytest.mark.crosssim),
    ],
)
def test_a_changed_experiment_is_refused(change, message, run, tmp_path):
    run("a", 20)
    before = (tmp_path / "a/state.h5").read_bytes()
    with pytest.raises(InputError, match=message):
        run("a", 40, **change)
    assert (tmp_path / "a/state.h5").read_bytes() == before


def test_a_changed_model_is_refused_and_a_moved_one_is_not(own_study, tmp_path):
    from analog_gsa.networks.keras.backend import keras

    run_experiment(own_study(), out=tmp_path / "run", samples=20)
    (tmp_path / "model.keras").rename(tmp_path / "moved.keras")
    path = own_study(network={"model": "moved.keras"})
    assert run_experiment(path, out=tmp_path / "run", samples=30).summary["samples"] == 30
    model = keras.saving.load_model(tmp_path / "moved.keras")
    model.layers[-1].bias.assign_add([1, 0, 0, 0])
    model.save(tmp_path / "moved.keras")
    with pytest.raises(InputError, match="the model has other contents"):
        run_experiment(path, out=tmp_path / "run")


def test_folders_in_use_are_refused(run, tmp_path):
    with claimed(tmp_path / "a", resume=True), pytest.raises(InputError, match="Another process"):
        run("a", 20)
    (tmp_path / "a/report.html").write_text("mine")
    with pytest.raises(InputError, match="already holds other files"):
        run("a", 20)


def test_the_resolved_experiment_resumes_the_run(run, tmp_path):
    run("a", 20)
    again = run_experiment(tmp_path / "a/experiment.yaml", out=tmp_path / "a", samples=30)
    assert again.summary["samples"] == 30


def test_damaged_and_newer_files_are_refused(satellite_run, tmp_path):
    folder = shutil.copytree(satellite_run.folder, tmp_path / "run")
    with h5py.File(folder / "state.h5", "r+") as file:
        file.attrs["format_version"] += 1
    with pytest.raises(InputError, match="Upgrade"):
        load_run(folder)
    (folder / "state.h5").write_bytes((folder / "state.h5").read_bytes()[:5000])
    with pytest.raises(InputError, match=r"state\.h5 is damaged"):
        load_run(folder)


def test_snapshots_hold_the_indices_so_far(run, tmp_path):
    history = run("a", 300, snapshot_every=100).summary["outputs"]["amplitude"]["history"]
    assert [point["samples"] for point in history] == [100, 125, 200, 250, 300]
    with np.load(tmp_path / "a/snapshots/000000200.npz") as snapshot:
        assert_allclose(snapshot["first_order"][:, 0], run("b", 200).first_order(), atol=1e-6)


def test_reanalyze_equals_a_run_with_those_settings(run, tmp_path):
    changes = {"estimator.bins": 12, "estimator.partition": "quantile"}
    run("a", 300, **{"data.subset": 50})
    again = reanalyze(tmp_path / "a", tmp_path / "b", changes, progress=False)
    direct = run("c", 300, **changes, **{"data.subset": 50})
    assert_allclose(again.first_order(), direct.first_order(), atol=1e-9)
    assert run("b", 310, **changes, **{"data.subset": 50}).summary["samples"] == 310
    with pytest.raises(InputError, match="can change only"):
        reanalyze(tmp_path / "a", tmp_path / "d", {"seed": 2}, progress=False)


def test_reanalyze_notices_other_conductances(run, tmp_path):
    run("a", 50)
    state = load_tree(tmp_path / "a/state.h5")
    state["tally"]["records"]["signature"][31] += 0.5
    save_tree(tmp_path / "a/state.h5", state)
    with pytest.raises(InputError, match="realization 31"):
        reanalyze(tmp_path / "a", tmp_path / "b", {}, progress=False)


def test_subsets_agree_with_full_evaluation(run):
    metrics = [{"kind": "mean_output", "output": 1, "name": "amplitude"}]
    full = run("full", 12_000, metrics=metrics, **{"data.count": 400})
    part = run("part", 12_000, metrics=metrics, **{"data.count": 400, "data.subset": 200})
    top = np.argsort(-full.first_order())[:10]
    error = np.hypot(columns(full)["standard_error"], columns(part)["standard_error"])[top]
    assert (abs(full.first_order() - part.first_order())[top] < 3.5 * error).all()
    raw = Checkpoint.load(RunFolder(part.folder)).tally.records.y.std()
    exact, corrected = (r.summary["outputs"]["amplitude"]["std"] for r in (full, part))
    assert raw > 1.3 * exact  # so the correction matters
    assert corrected == pytest.approx(exact, rel=4 * (raw / exact) ** 2 / (2 * 12_000) ** 0.5)


def test_gradient_and_binned_indices_agree(run, satellite_run, tmp_path):
    gradient = run("g", 1500, "satellite-gradient", seed=5, **{"data.subset": 100})
    top = np.argsort(-gradient.first_order())[:20]
    error = np.hypot(*(columns(r)["standard_error"][top] for r in (gradient, satellite_run)))
    assert (abs(gradient.first_order() - satellite_run.first_order())[top] < 3.5 * error).all()
    entry, listed = gradient.summary["outputs"]["amplitude"], gradient.priority()
    assert entry["check"]["passed"] and not entry["warnings"]
    assert listed["first_order"].min() >= 1e-4
    assert listed["bounds_total_index"].mean() > 0.9
    assert (listed["mean_square_gradient"] >= listed["first_order"] * 0.99).all()
    share = reanalyze(
        tmp_path / "g", tmp_path / "h", {"screen.variance_share": 0.5}, False
    ).priority()
    assert share["first_order"][:-1].sum() < 0.5 <= share["first_order"].sum()


def test_a_failed_self_check_warns(own_study, tmp_path):
    path = own_study(method="gradient", samples=500, gradient={"temperature": 50})
    found = run_experiment(path, out=tmp_path / "run")
    assert "self-check of output 'accuracy' failed" in (
        found.folder / "report.html"
    ).read_text().replace("&#39;", "'")
    assert not found.priority()["bounds_total_index"].any()


def test_own_metrics_and_layer_settings(own_study, tmp_path):
    (tmp_path / "mine.py").write_text("def top(outputs, labels):\n    return outputs.max(axis=1)\n")
    metrics = ["accuracy", {"kind": "top_k", "k": 2}, "cross_entropy", {"function": "mine.py:top"}]
    path = own_study(metrics=metrics, layers={"head": {"alpha": 0}})
    found = run_experiment(path, out=tmp_path / "run", overrides={"device.alpha": 0.2})
    assert list(found.summary["outputs"]) == ["accuracy", "top_2", "cross_entropy", "top"]
    assert 0.25 < found.summary["outputs"]["top"]["mean"] < 1  # the function sees probabilities
    assert found.first_order("top")[:72].all() and not found.first_order("top")[72:].any()
    assert json.loads((found.folder / "summary.json").read_text()) == load_run(found.folder).summary

    found = run_experiment(
        own_study(network={"model": "model.keras", "digital": 0}), out=tmp_path / "b"
    )
    assert [layer["layer"] for layer in found.summary["outputs"]["accuracy"]["layers"]] == [1]


def test_a_differentiable_function_serves_the_gradient_method(own_study, tmp_path):
    (tmp_path / "mine.py").write_text("def first(outputs, labels):\n    return outputs[:, 0]\n")
    mine = {"function": "mine.py:first", "differentiable": True}
    path = own_study(method="gradient", metrics=[mine, {"kind": "mean_output", "output": 0}])
    found = run_experiment(path, out=tmp_path / "run")
    assert_allclose(found.first_order("first"), found.first_order("mean_output"), atol=1e-6)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"layers": {"haed": {"alpha": 0}}}, r"line 12: layers\.haed: .*'head'"),
        ({"network": {"model": "model.keras", "digital": [0, 1]}}, "line 3: .*no analog layer"),
        ({"network": {"model": "bad.keras"}}, "line 2: .*cannot load"),
        ({"data": {"source": "data.npz", "count": 999}}, "line 5: .*only 240"),
        ({"data": {"source": "data.npz", "images_key": "image"}}, "Did you mean 'images'"),
        ({"data": {"source": "flat.npy"}}, r"line 4: .*the model takes \(6, 6, 2\)"),
        ({"data": {"source": "bare.npy"}}, "needs labels"),
        (
            {"data": {"source": "bare.npy", "labels": "flat.npy"}},
            r"does not suit labels of shape \(7,\)",
        ),
        ({"data": {"source": "data.npz", "preprocess": {"divide": [1, 2, 3]}}}, "cannot divide"),
        ({"metrics": [{"kind": "mean_output", "output": 4}]}, "from 0 to 3"),
        ({"metrics": [{"function": "mine.py:bad"}]}, "raised ZeroDivisionError"),
        ({"metrics": [{"function": "mine.py:one"}], "method": "gradient"}, "method: binned"),
        (
            {"metrics": [{"function": "mine.py:one"}], "data": {"source": "data.npz", "subset": 9}},
            "mean over examples",
        ),
        ({"device": {"adc_bits": 8}}, r"line 7: .*device\.adc_bits"),
    ],
)
def test_own_network_mistakes(keys, message, own_study, tmp_path):
    np.save(tmp_path / "flat.npy", np.zeros((5, 7)))
    np.save(tmp_path / "bare.npy", np.zeros((5, 6, 6, 2)))
    (tmp_path / "bad.keras").write_text("not a model")
    (tmp_path / "mine.py").write_text(
        "def bad(o, l):\n    1 / 0\ndef one(o, l):\n    return o.max()"
    )
    with pytest.raises(InputError, match=rf"own\.yaml.*{message}"):
        prepare(*load_experiment(own_study(**keys)), None)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("method", ["binned", "gradient"])
def test_a_constant_metric_does_not_cost_the_others_their_result(method, own_study, tmp_path):
    constant = {"kind": "top_k", "k": 3}
    device = {"model": "state-independent", "alpha": 0.001}
    path = own_study(metrics=[constant, "cross_entropy"], device=device, method=method)
    found = run_experiment(path, out=tmp_path / "a")
    assert "does not vary" in found.summary["outputs"]["top_3"]["warnings"][0]
    assert not found.first_order("top_3").any() and not len(found.priority("top_3")["rank"])
    alone = run_experiment(path, out=tmp_path / "c", overrides={"metrics": ["cross_entropy"]})
    assert_allclose(found.first_order("cross_entropy"), alone.first_order(), atol=1e-6)
    with pytest.raises(InputError, match="constant over all 200 samples"):
        run_experiment(path, out=tmp_path / "b", overrides={"metrics": [constant]})


def test_the_digital_share_is_stated_and_a_large_one_warns(own_study, command, tmp_path):
    path = own_study(network={"model": "model.keras", "digital": "head"})
    stated, warning = "256 of the 328 weights (78%) stay digital", "78% of the weights stay digital"
    for words in (["check", path], ["run", path, "--out", tmp_path / "run"]):
        status, printed = command(*words)
        assert status == 0 and stated in printed and f"Warning: {warning}" in printed
    summary, page = load_run(tmp_path / "run").summary, (tmp_path / "run/report.html").read_text()
    assert summary["digital"] == {"weights": 256, "share": 256 / 328, "layers": ["head"]}
    assert warning in summary["warnings"][0] and stated in page and warning in page
    assert "Warning" not in command("check", own_study())[1]


def test_check_names_layers_without_error_and_refuses_a_network_of_them(own_study, command):
    status, printed = command("check", own_study(layers={"head": {"alpha": 0}}))
    assert status == 0
    assert ["head" in line for line in printed.splitlines() if "no programming error" in line] == [
        True
    ]
    status, printed = command("check", own_study(), "--set", "device.alpha=0")
    assert status == 2 and "no layer has a programming error" in printed


@pytest.mark.crosssim
def test_drift_beyond_its_fit_warns_in_the_summary(own_study, tmp_path):
    path = own_study(device={"model": "SONOS", "drift_days": 365}, simulator="crosssim")
    assert "5 days" in run_experiment(path, out=tmp_path / "run", samples=20).summary["warnings"][0]


def test_the_note_on_sigma_shows_only_under_the_sigma_rule(tmp_path, rng):
    x = rng.normal(size=(300, 3))
    np.savez(tmp_path / "t.npz", x=x, y=x[:, 0])

    def warnings(key, level):
        options = {"output": "y", "out": tmp_path / key, "overrides": {f"screen.{key}": level}}
        run = analyze_table(tmp_path / "t.npz", **options)
        return " ".join(run.summary["outputs"]["y"]["warnings"])

    assert "k-sigma" in warnings("sigmas", 4)
    assert "k-sigma" not in warnings("fdr", 0.05)


def test_a_gradient_run_gives_its_sum_the_interval_that_theory_does(tmp_path):
    torch = pytest.importorskip("torch")
    samples, checks, x = 1500, 750, np.tile(1 / np.sqrt(np.arange(1, 41, dtype="f4")), (4, 1))
    net = torch.nn.Linear(40, 1, bias=False)
    torch.nn.init.ones_(net.weight)
    settings = {
        "device": {"model": "state-independent", "alpha": 0.01, "clip_conductance": False},
        "metrics": {"kind": "mean_output", "output": 0},
        "simulator": "builtin",
        "method": "gradient",
        "samples": samples,
        "gradient": {"check_samples": checks},
        "screen": {"top": 5},
    }
    run = run_experiment(settings, model=net, data=x, out=tmp_path / "run", progress=False)
    (entry,) = run.summary["outputs"].values()
    low, high = entry["retained_sum_interval"]
    # The output is a sum of normal terms, and a realization pulls on the list's sum by the listed
    # terms' squares, less that sum times the output's square.
    shares = (x[0] ** 2 / (x[0] ** 2).sum())[:5]
    exact = shares.sum()
    error = np.sqrt(2 * (exact**2 + (1 - 2 * exact) * (shares**2).sum()) / samples)
    assert abs(entry["retained_sum"] - exact) < 4 * error
    # The pull's kurtosis is at most 15, that of a squared normal, which bounds the width's error.
    width_error = np.hypot(np.sqrt(14 / (4 * checks)), error / exact)
    assert np.log(high / low) == pytest.approx(2 * 1.96 * error / exact, rel=3 * width_error)
    assert f"{low:.0%}" in (run.folder / "report.html").read_text(encoding="utf-8")
