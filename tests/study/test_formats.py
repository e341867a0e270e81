"""Run folders of every released format must keep opening. Never regenerate the stored ones."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from analog_gsa import InputError, load_run, run_experiment


@pytest.fixture
def no_figures():
    """Figures are drawn here."""


def stored(kind, tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "format1" / kind, tmp_path / kind)
    return folder, pd.read_csv(folder / "priority.csv").first_order


@pytest.mark.parametrize("kind", ["binned", "gradient", "analysis"])
def test_version_1_opens_whole(kind, tmp_path):
    folder, expected = stored(kind, tmp_path)
    run = load_run(folder)
    assert run.summary == json.loads((folder / "summary.json").read_text())
    assert len(expected) > 0
    assert_allclose(run.priority()["first_order"], expected)
    assert bool(run.verification) == (kind == "gradient")
    if run.verification:
        assert run.export(tmp_path / "a.npz", ranking="curvature", top=3) == 3
    if kind != "analysis":
        (folder / "results.h5").unlink()  # so that the checkpoint is read
    run = load_run(folder)
    run.report()
    assert_allclose(load_run(folder).priority()["first_order"], expected, atol=1e-9)
    assert (folder / "report.html").exists()


def test_version_1_replays_and_extends(tmp_path):
    folder, expected = stored("binned", tmp_path)
    again = load_run(folder).reanalyze(tmp_path / "again", progress=False)
    assert_allclose(again.priority()["first_order"], expected, atol=1e-6)
    extended = run_experiment(folder / "experiment.yaml", out=folder, samples=310)
    assert extended.summary["samples"] == 310


@pytest.mark.parametrize("kind", ["binned", "gradient", "analysis"])
def test_version_1_exports_the_rows_that_it_wrote(kind, tmp_path):
    folder, _ = stored(kind, tmp_path)
    load_run(folder).export(tmp_path / "list.csv")
    assert (tmp_path / "list.csv").read_bytes() == (folder / "priority.csv").read_bytes()


@pytest.mark.parametrize("kind", ["binned", "gradient"])
def test_version_1_extends_to_the_indices_of_an_unbroken_run(kind, tmp_path, monkeypatch):
    monkeypatch.setattr("analog_gsa.subject.subject.RANDOM_STREAM", 1)  # for the new folder
    folder, _ = stored(kind, tmp_path)
    unbroken, extended = (
        run_experiment(folder / "experiment.yaml", out=out, samples=400, progress=False)
        for out in (tmp_path / "new", folder)
    )
    assert_allclose(extended.first_order(), unbroken.first_order(), atol=1e-5)


def test_version_1_verifies_to_the_figures_that_it_holds(tmp_path):
    folder, _ = stored("gradient", tmp_path)
    before = json.loads((folder / "verification.json").read_text())
    assert load_run(folder).verification == before
    (folder / "curvature.h5").unlink()  # so that this ranking is made again too
    rows = load_run(folder).verify(samples=5, progress=False)
    after = [row for row in rows if "calibration" not in row["ranking"]]
    held = {(row["ranking"], row["weights"]): row for row in before}
    left_out = held.keys() - {(row["ranking"], row["weights"]) for row in after}
    assert {ranking for ranking, _ in left_out} <= {"magnitude", "random"}
    assert {row["ranking"] for row in after} == {row["ranking"] for row in before}
    for new in after:
        old = held[new["ranking"], new["weights"]]
        for key in ("mean", "std", "predicted_variance_fall"):
            assert new[key] == pytest.approx(old[key], rel=1e-3)


def test_a_new_key_at_its_default_does_not_stop_an_old_run(tmp_path):
    folder, _ = stored("binned", tmp_path)
    assert "fold_batch_norm" not in (folder / "experiment.yaml").read_text()
    options = {"out": folder, "samples": 302, "progress": False}
    with pytest.raises(InputError, match=r"network\.fold_batch_norm was unset, now False"):
        overrides = {"network.fold_batch_norm": False}
        run_experiment(folder / "experiment.yaml", overrides=overrides, **options)
    overrides = {"network.fold_batch_norm": True}
    run = run_experiment(folder / "experiment.yaml", overrides=overrides, **options)
    assert run.summary["samples"] == 302


VERSION_2 = ["format2", "format2-two-layers"]


def assert_within_sampling_error(new, old):
    """A curvature list that is made again comes from other random directions, and may differ."""
    for key in ("mean", "std"):
        low, high = old[f"{key}_interval"]
        assert low <= new[key] <= high


@pytest.mark.parametrize("name", VERSION_2)
def test_version_2_verifies_to_the_figures_that_it_holds(name, tmp_path):
    folder = shutil.copytree(Path(__file__).parent / name, tmp_path / "run")
    before = json.loads((folder / "verification.json").read_text())
    after = {(r["ranking"], r["weights"]): r for r in load_run(folder).verify(progress=False)}
    assert "plan" in {row["ranking"] for row in before}
    for old in before:
        new = after[old["ranking"], old["weights"]]
        for key in ("screened_list", "whole_plan", "precision", "beats_sobol", "behind"):
            assert new.get(key) == old.get(key), (old["ranking"], old["weights"], key)
        if old["ranking"] == "curvature":
            assert_within_sampling_error(new, old)
            assert_within_sampling_error(new["held_out"], old["held_out"])
            continue
        for key in ("mean", "std", "predicted_variance_fall"):
            assert new[key] == (old[key] and pytest.approx(old[key], rel=1e-3))
        assert new["held_out"]["mean"] == pytest.approx(old["held_out"]["mean"], rel=1e-5)
        assert {key: new["cost"][key] for key in old["cost"]} == pytest.approx(old["cost"])


@pytest.mark.parametrize("name", VERSION_2)
def test_version_2_opens_whole(name, tmp_path):
    folder = shutil.copytree(Path(__file__).parent / name, tmp_path / "run")
    names = ("summary", "verification", "plan", "explanation")
    before = {name: json.loads((folder / f"{name}.json").read_text()) for name in names}
    run = load_run(folder)
    assert (run.summary, run.verification) == (before["summary"], before["verification"])
    assert run.stored_plan().summary == before["plan"]
    for ranking, name in (("sobol", "priority.csv"), ("plan", "plan.csv")):
        run.export(tmp_path / "list.csv", ranking=ranking)
        assert (tmp_path / "list.csv").read_bytes() == (folder / name).read_bytes()
    found = pd.DataFrame(run.stored_plan().retarget(folder / "readback.csv"))
    assert_allclose(found.drop(columns="at_limit"), pd.read_csv(folder / "targets.csv"), rtol=1e-6)
    layer, *_ = run.explain(progress=False)["layers"]  # from the stored evaluations
    assert layer["mean_gain"] == pytest.approx(before["explanation"]["layers"][0]["mean_gain"])
    assert run_experiment(folder / "experiment.yaml", out=folder, samples=110).summary["complete"]


def stored_rounds(tmp_path):
    """A plan of rounds for PCM with fitted scaling, made with no study and verified at ages."""
    return shutil.copytree(Path(__file__).parent / "format2-rounds", tmp_path / "run")


def test_a_stored_plan_of_rounds_opens_whole(tmp_path):
    folder = stored_rounds(tmp_path)
    run = load_run(folder)
    assert run.verification == json.loads((folder / "verification.json").read_text())
    assert run.stored_plan().summary == json.loads((folder / "plan.json").read_text())
    run.export(tmp_path / "list.csv", ranking="plan")
    assert (tmp_path / "list.csv").read_bytes() == (folder / "plan.csv").read_bytes()
    run.report()
    assert (folder / "report.html").exists()


def test_a_stored_plan_of_rounds_verifies_to_the_figures_that_it_holds(tmp_path):
    run = load_run(stored_rounds(tmp_path))

    def conditions(row):
        age = row.get("age", {})
        return row["ranking"], row["weights"], age.get("days"), age.get("calibrated_again")

    before = run.verification
    rows = run.verify(progress=False) + run.verify(ages=["1h", "1y"], progress=False)
    after = {conditions(row): row for row in rows}
    assert {row["ranking"] for row in before} >= {"plan", "layer-gain", "calibration"}
    for old in before:
        new = after[conditions(old)]
        if old["ranking"].startswith("curvature"):
            assert_within_sampling_error(new, old)
            continue
        assert (new["mean"], new["std"]) == pytest.approx((old["mean"], old["std"]), rel=1e-3)


def test_a_half_done_chip_folder_goes_on_to_the_same_corrections(tmp_path):
    """`to-come` has the laboratory's later answers, and what the release that began it gave."""
    stored = Path(__file__).parent / "chip1"
    folder, to_come = shutil.copytree(stored / "half-done", tmp_path / "chip"), stored / "to-come"
    plan = load_run(stored_rounds(tmp_path)).stored_plan()
    assert plan.program_by_files(folder).name == "round-2"
    for name in ("round-2-products.csv", "round-3-products.csv"):
        shutil.copy(to_come / name, folder)
        step = plan.program_by_files(folder)
    assert step.corrections is not None
    for name in ("round-3-targets.csv", "corrections.csv"):
        found, expected = (pd.read_csv(place / name) for place in (folder, to_come))
        pd.testing.assert_frame_equal(found, expected, rtol=1e-3, atol=2e-7)
