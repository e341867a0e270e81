"""`analog-gsa verify` prints and stores what `Run.verify` returns."""

import shutil

import pytest

from analog_gsa import load_run, run_experiment
from analog_gsa.report import page


@pytest.fixture
def folder(own_study, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "MOST_ILLUSTRATED", 0)
    path = own_study(method="gradient", metrics="cross_entropy")
    return run_experiment(path, out=tmp_path / "run", progress=False).folder


def test_curves_and_then_a_target(folder, tmp_path, command):
    twin = load_run(shutil.copytree(folder, tmp_path / "twin"))
    status, printed = command("verify", folder, "--samples", "4e1", "--factor", "5")
    stored = load_run(folder).verification
    assert status == 0, printed
    assert stored == twin.verify(samples=40, factor=5, progress=False)
    assert {(row["samples"], row["factor"]) for row in stored} == {(40, 5)}
    shown = [row for row in stored if row["ranking"] in ("none", "calibration", "all")]
    assert len(shown) == 3 and all(f"{row['mean']:.4g}" in printed for row in shown)

    std = {row["ranking"]: row["std"] for row in stored}
    goal = (std["none"] + std["all"]) / 2
    flags = ["--samples=40", "--factor=5", "--ranking=sobol", f"--target=std={goal}"]
    status, printed = command("verify", folder, *flags)
    *earlier, found = load_run(folder).verification
    assert status == 0, printed
    assert earlier == stored
    assert found["target"]["reached"] and found["target"]["value"] == goal
    assert 0 < found["weights"] < twin.summary["inputs"]
    assert f"{found['std']:.4g}" in printed

    status, printed = command("verify", folder, "--target", "high")
    assert status == 2 and "std=" in printed
    assert len(load_run(folder).verification) == len(stored) + 1
