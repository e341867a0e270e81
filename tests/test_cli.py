import json
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from analog_gsa import load_run


def test_init_check_run_and_export(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "satellite-quick" in command("list")[1]
    assert command("init", "mine.yaml", "--from", "satellite-quick")[0] == 0
    assert "exists already" in command("init", "mine.yaml")[1]
    assert "10,696 analog weights" in command("check", "mine.yaml")[1]
    status, printed = command("run", "mine.yaml", "--samples", "1e2", "--set", "data.count=50")
    assert status == 0
    for expected in ("Realizations 100/100", "2 dense1", str(Path("runs/mine/report.html"))):
        assert expected in printed
    assert "\x1b" not in printed
    assert "Wrote 5 entries" in command("export", "runs/mine", "--top", "5", "-o", "a.csv")[1]
    assert command("reanalyze", "runs/mine", "--set", "estimator.bins=5", "--out", "b")[0] == 0


def test_the_example_runs_on_a_users_files(command, own_study, tmp_path):
    command("init", tmp_path / "new.yaml")
    status, printed = command("check", tmp_path / "new.yaml")
    assert status == 0 and "with norm folded in" in printed


@pytest.mark.parametrize(
    "words",
    [("run", "nothing"), ("report", "."), ("check", __file__), ("run", "satellite", "--seed", "x")],
)
def test_errors_are_messages(words, command):
    status, printed = command(*words)
    assert status == 2 and "Error: " in printed


def loaded_by(*words, status):
    """The modules that a command imports, in a process of its own."""
    trace = [sys.executable, "-X", "importtime", "-m", "analog_gsa", *map(str, words)]
    ended = subprocess.run(trace, capture_output=True, text=True)
    assert ended.returncode == status, ended.stderr[-2000:]
    return {line.rpartition("|")[2].strip() for line in ended.stderr.splitlines()}


def test_quick_commands_load_nothing_heavy(satellite_run, tmp_path):
    (tmp_path / "bad.yaml").write_text("samples: many")
    folder = shutil.copytree(satellite_run.folder, tmp_path / "run")
    load_run(folder).plan(20, overrides={"plan.count": 50}, progress=False)
    commands = {
        ("--help",): 0,
        ("check", tmp_path / "bad.yaml"): 2,
        ("export", folder, "-o", tmp_path / "a.csv"): 0,
        ("retarget", folder, folder / "indices.csv", "-o", tmp_path / "b.csv"): 0,
    }
    heavy = {"tensorflow", "torch", "simulator", "numba", "matplotlib", "pandas", "scipy"}
    for words, status in commands.items():
        loaded = loaded_by(*words, status=status)
        assert "typer" in loaded
        assert not loaded & heavy, words


def test_the_first_study_ends_with_a_whole_decision(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["first_study.py"])
    runpy.run_path(str(Path(__file__).parents[1] / "examples" / "first_study.py"))
    run = load_run("runs/satellite-quick")
    _, *outputs = capsys.readouterr().out.split("$ analog-gsa ")
    endings = ["\n".join(output.strip().splitlines()[-6:]) for output in outputs]
    assert ["Cost: " in ending and "Next, " in ending for ending in endings] == [True] * 4
    assert "plan runs/satellite-quick --rounds 3" in endings[0]
    assert "The study had other chips" in outputs[-1] and "beats the Sobol'" not in outputs[-1]
    for row in run.verification:
        if row["ranking"] in ("none", "all") or row.get("whole_plan"):
            assert f"{row['mean']:.4g}" in outputs[-1]
    assert "Best is the plan of" in outputs[-1]  # whose spread is least
    found = run.summary["outputs"]["amplitude"]
    assert found["expected_false"] <= 0.05 * found["retained"]
    page = (run.folder / "report.html").read_text(encoding="utf-8")
    for option in ("With the list of", "With the plan of", "With the usual calibration"):
        assert option in page
    remedies = json.loads((run.folder / "explanation.json").read_text())["remedies"]
    assert any(f"With {remedy['change']}" in page for remedy in remedies[1:])
    assert "analog-gsa verify runs" not in page  # no command is left to suggest
