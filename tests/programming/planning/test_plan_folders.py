"""Plans without a study, what they are judged on, and replacing their files."""

import json
import shutil
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import analog_gsa
from analog_gsa import InputError, load_run, make_plan, run_experiment
from analog_gsa.report import files

torch = pytest.importorskip("torch")
QUIET = {"progress": False}
DEVICE = {"model": "state-independent", "alpha": 0.05, "Rmin": 1e4, "Rmax": 1e6}
NET = """import torch
def build():
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(20, 12), torch.nn.Tanh(), torch.nn.Linear(12, 4))
"""


@pytest.fixture
def experiment(tmp_path, rng):
    """A PyTorch model, and data without labels."""
    (tmp_path / "net.py").write_text(NET)
    x = rng.normal(size=(900, 3)) @ rng.normal(size=(3, 20)) + rng.normal(0, 0.2, (900, 20))
    np.save(tmp_path / "x.npy", x.astype("f4"))
    keys = {"network": {"model": "net.py:build"}, "data": {"source": "x.npy", "count": 200}}
    (tmp_path / "e.yaml").write_text(json.dumps(keys | {"device": DEVICE, "simulator": "builtin"}))
    return tmp_path / "e.yaml"


def test_the_commands_work_without_a_study_labels_or_tensorflow(experiment, tmp_path):
    code = f"""
import sys
from analog_gsa.cli import main
for words in ("plan {experiment} --cells 30", "verify runs/e-plan --samples 20",
              "report runs/e-plan",
              "export runs/e-plan -o cells.csv", "export runs/e-plan --reads --top 9 -o reads.csv",
              "retarget runs/e-plan reads.csv --top 9 -o new.csv"):
    sys.argv[1:] = words.split()
    try:
        main()
    except SystemExit as ending:
        assert not ending.code, words
assert "tensorflow" not in sys.modules
"""
    ended = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stderr[-3000:]
    assert f"Running {tmp_path / 'net.py'}, which runs/e-plan names." in ended.stderr
    folder = tmp_path / "runs" / "e-plan"
    assert (tmp_path / "cells.csv").read_bytes() == (folder / "plan.csv").read_bytes()
    assert len(pd.read_csv(tmp_path / "new.csv")) == 9
    run = load_run(folder)
    rows = {(row["ranking"], row["weights"]): row for row in run.verification}
    assert rows["plan", 30]["mean_interval"][0] > rows["none", 0]["mean"]
    assert "sobol" not in {ranking for ranking, _ in rows}
    page = (folder / "report.html").read_text()
    assert "With the plan of 30 cells" in page and "The data have no labels" in page
    for needs_a_study in (run.priority, run.explain, lambda: run.export("a.csv", ranking="sobol")):
        with pytest.raises(InputError, match="planned without a study"):
            needs_a_study()
    with pytest.raises(InputError, match="already holds other files"):
        run_experiment(experiment, out=folder)


def test_it_is_the_plan_that_a_run_would_get(linear_run, tmp_path):
    run, x = linear_run()
    of_run = run.plan(9, calibration=x, **QUIET)
    model = run._supplied.model
    settings = run.summary["settings"]
    alone = make_plan(settings, 9, model=model, calibration=x, out=tmp_path / "alone", **QUIET)
    assert isinstance(alone, analog_gsa.Plan) and isinstance(run, analog_gsa.Run)
    assert pd.DataFrame(alone.cells()).equals(pd.DataFrame(of_run.cells()))
    assert alone.summary["warnings"] == []
    with pytest.raises(InputError, match=r"load_run\(FOLDER, data="):
        load_run(alone.folder, model=model).verify(**QUIET)
    with pytest.raises(InputError, match="the model has other contents"):
        load_run(alone.folder, model=torch.nn.Linear(24, 3), data=x).verify(**QUIET)
    with pytest.raises(InputError, match="holds a study"):
        make_plan(settings, model=model, calibration=x, out=run.folder)


def test_a_driver_gets_the_targets_that_its_read_back_would(linear_run, rng):
    run, x = linear_run()
    plan = run.plan(9, calibration=x, **QUIET)

    class Driver:
        g, calls = np.full((2, 24, 3), np.nan), []

        def write(self, layer, rows, columns, targets, precise):
            self.calls.append((len(rows), precise))
            self.g[:, rows, columns] = targets + (not precise) * rng.normal(0, 1e-6, targets.shape)

        def multiply(self, layer, inputs):
            return inputs @ (self.g[0] - self.g[1])

    with pytest.raises(InputError, match="has no method 'read'"):
        plan.program(Driver())
    Driver.read = lambda self, layer, rows, columns: self.g[:, rows, columns]
    chip = Driver()
    (plain,) = plan.program(chip).values()
    assert chip.calls == [(72 - 9, False), (9, True)]
    reads = plan.reads()
    reads["g_plus"], reads["g_minus"] = chip.g[:, reads["row"], reads["column"]]
    new = plan.retarget(reads)
    assert_allclose(
        chip.g[:, new["row"], new["column"]], [new["g_plus"], new["g_minus"]], rtol=1e-5
    )
    exact = x @ run._supplied.model.weight.detach().numpy().T
    assert_allclose(plain.gain * chip.multiply(0, x), exact, atol=0.1)
    chip.g *= 0.7
    (later,) = plan.calibrate(chip).values()
    assert_allclose(later.gain * chip.multiply(0, x) + later.offset, exact, atol=0.1)


@pytest.mark.parametrize("rounds", [None, 3])
def test_few_images_are_damped_until_the_plan_does_no_harm(rounds, tmp_path, rng):
    """The inputs are independent, so any correlation that a fit finds is chance."""
    torch.manual_seed(0)
    net, x = torch.nn.Linear(200, 4), rng.normal(size=(330, 200)).astype("f4")
    settings = {"device": DEVICE, "metrics": "mean_squared_error", "simulator": "builtin"}
    options = {"rounds": rounds, "out": tmp_path / "p", **QUIET}
    summary = make_plan(settings, 200, model=net, calibration=x[300:], **options).summary
    assert summary["damping"] > 0.1 and "damped" in summary["warnings"][0]
    rows = load_run(tmp_path / "p", model=net, data=x[:300]).verify(samples=20, **QUIET)
    (ours,) = [row for row in rows if row.get("whole_plan")]
    measured = ours["mean"] / rows[0]["mean"]
    assert measured < 0.9
    # Six images were held back, whose loss has a relative error of about sqrt(2 / (6 * 4)).
    assert summary["loss_with"] / summary["loss_without"] == pytest.approx(measured, rel=0.45)


def test_held_out_images_that_the_plan_saw_are_not_called_unseen(linear_run):
    run, x = linear_run(data={"count": 100})

    def unseen(calibration):
        warnings = run.plan(9, calibration=calibration, **QUIET).summary["warnings"]
        (row,) = [row for row in run.verify(samples=5, **QUIET) if row.get("whole_plan")]
        return warnings, row["held_out"]

    warnings, figures = unseen(x[:150][::-1])
    assert "100 of the studied and 50 of the held-out" in warnings[0] and figures is None
    warnings, figures = unseen(x[110:300])
    assert "40 of the held-out" in warnings[0] and figures
    assert unseen(x[150:])[0] == []


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name[0] != "."}


def test_a_plan_that_fails_to_write_changes_nothing(linear_run, monkeypatch):
    run, x = linear_run()
    run.plan(6, calibration=x, **QUIET)
    run.verify(samples=5, **QUIET)
    before = contents(run.folder)

    def full(path, text):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(files, "write_text", full)  # the page is the last of its files
    with pytest.raises(InputError, match="No space left"):
        run.plan(rounds=2, calibration=x, **QUIET)
    assert contents(run.folder) == before and not list(run.folder.glob(".*.part"))


KILLED = """
import os, signal, sys
from pathlib import Path
from analog_gsa.results.atomic import replacing_together, write_text
steps = iter(range(int(sys.argv[2]), -1, -1))
def deadly(step):
    def call(*paths):
        if not next(steps):
            os.kill(os.getpid(), signal.SIGKILL)
        return step(*paths)
    return call
os.replace, os.rename, os.unlink = map(deadly, (os.replace, os.rename, os.unlink))
with replacing_together(Path(sys.argv[1]), ["plan-reads.csv"]) as drafts:
    for name in ("plan.csv", "plan.json"):
        write_text(drafts / name, "new")
"""


def test_a_kill_at_any_step_leaves_all_files_or_none(linear_run, tmp_path):
    run, x = linear_run()
    run.plan(6, calibration=x, **QUIET)
    before = contents(run.folder)
    after = before | {"plan.csv": b"new", "plan.json": b"new"}
    del after["plan-reads.csv"]
    found = []
    for step in range(8):
        folder = shutil.copytree(run.folder, tmp_path / str(step))
        status = subprocess.run([sys.executable, "-c", KILLED, folder, str(step)]).returncode
        assert status == (0 if step == 7 else -signal.SIGKILL)
        load_run(folder)
        found.append([before, after].index(contents(folder)))
    assert found == [0, 0, 0, 1, 1, 1, 1, 1]
    stale = tmp_path / "2"
    assert list(stale.glob(".*.part"))
    load_run(stale, model=run._supplied.model, data=run._supplied.images).plan(6, **QUIET)
    assert not list(stale.glob(".*.part"))


def test_a_verification_that_will_not_fit_is_refused_at_once(experiment, tmp_path, monkeypatch):
    plan = make_plan(experiment, out=tmp_path / "p", rounds=1, progress=False)
    monkeypatch.setenv("ANALOG_GSA_MEMORY_GB", "0.5")
    with pytest.raises(InputError, match=r"Verifying 288 weights would need .* GB.*ranking"):
        load_run(plan.folder).verify(progress=False)


def test_a_plan_that_will_not_fit_is_refused_at_once(experiment, tmp_path, monkeypatch):
    monkeypatch.setenv("ANALOG_GSA_MEMORY_GB", "0.0001")
    with pytest.raises(InputError, match=r"A plan for 288 weights would need .* GB"):
        make_plan(experiment, out=tmp_path / "p", overrides={"data.count": 10, "plan.count": 10})
