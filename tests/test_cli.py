import ast
import subprocess
import sys
from pathlib import Path

import pytest

import analog_gsa

PACKAGE = Path(analog_gsa.__file__).parent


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


def test_quick_commands_load_nothing_heavy(satellite_run, tmp_path):
    (tmp_path / "bad.yaml").write_text("samples: many")
    export = ["export", str(satellite_run.folder), "-o", str(tmp_path / "a.csv")]
    for words in (["--help"], ["check", str(tmp_path / "bad.yaml")], export):
        trace = [sys.executable, "-X", "importtime", "-m", "analog_gsa", *words]
        lines = subprocess.run(trace, capture_output=True, text=True).stderr.splitlines()
        loaded = {line.rpartition("|")[2].strip() for line in lines}
        assert "typer" in loaded
        assert not loaded & {"tensorflow", "simulator", "numba", "matplotlib", "pandas", "scipy"}


@pytest.mark.parametrize("package", ["sobol", "hardware", "networks", "tables", "report"])
def test_data_flows_one_way(package):
    imported = set()
    for path in (PACKAGE / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add((node.module or "").split(".")[0])
    allowed = {"networks": {"tensorflow", "keras"}, "report": {"hardware", "tables"}}.get(
        package, set()
    )
    others = {"sobol", "hardware", "networks", "tables", "study", "report", "tensorflow", "keras"}
    assert not imported & (others - allowed - {package})
