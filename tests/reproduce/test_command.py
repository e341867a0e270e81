"""`make reproduce`, at sizes that take seconds."""

import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from analog_gsa import load_run
from analog_gsa.data import scenes
from analog_gsa.hardware import simulators
from analog_gsa.hardware.installation import Installation
from benchmarks import publish
from benchmarks.reproduce import __main__ as command
from benchmarks.reproduce import references
from benchmarks.reproduce.runs import Runner
from benchmarks.reproduce.studies import Sizes
from models.train_satellite import FILE

ROOT = Path(__file__).parents[2]
TINY = Sizes(scenes=16, satellite_binned=600, satellite_gradient=200, check_samples=40)


@pytest.fixture
def reproduce(monkeypatch, capsys, tmp_path):
    """Runs the command with copies of the files that it can publish to."""
    monkeypatch.setattr(publish, "DOCS", tmp_path)
    shutil.copy(ROOT / "docs" / command.PAGE, tmp_path)
    monkeypatch.setattr(references, "RECORDS", Path(shutil.copy(references.RECORDS, tmp_path)))

    def run(*words, sizes=TINY):
        monkeypatch.setattr(command, "SHORT", sizes)
        monkeypatch.setattr(command, "FULL", replace(sizes, full=True))
        status = command.main([*words, "--out", str(tmp_path / "runs")])
        return status, *capsys.readouterr()

    return run


def row(printed, heading):
    return re.split(r"  +", re.search(rf"^{heading}  +(.*)", printed, re.MULTILINE)[1])


def test_it_needs_no_crosssim_and_resumes_and_leaves_the_page(reproduce, monkeypatch, tmp_path):
    monkeypatch.setattr(simulators, "find_crosssim", Installation)
    reproduce("satellite", sizes=replace(TINY, satellite_binned=550))
    status, printed, said = reproduce("satellite")
    assert status == 0
    assert "already holds 550 realizations" in said
    run = load_run(tmp_path / "runs/builtin/satellite-binned-16-scenes")
    paper, _, ours, _ = row(printed, "Weights listed")
    assert (paper, ours) == ("209", str(run.summary["outputs"]["amplitude"]["retained"]))
    assert (tmp_path / command.PAGE).read_bytes() == (ROOT / "docs" / command.PAGE).read_bytes()


@pytest.mark.crosssim
def test_a_full_run_through_crosssim_is_published_and_recorded(reproduce, tmp_path):
    status, _, said = reproduce("satellite", "--full", "--publish", "--simulator", "crosssim")
    assert status == 0
    assert "simulator crosssim" in said
    page = (tmp_path / command.PAGE).read_text(encoding="utf-8")
    assert "| Realizations | 50,000 | 600 | 600 |" in page
    assert references.recorded("satellite").realizations == 600
    assert references.recorded("cifar10").realizations == 750_000


def test_the_data_folder_is_honoured(reproduce, monkeypatch, tmp_path):
    monkeypatch.setenv("ANALOG_GSA_DATA", str(tmp_path))
    status, _, said = reproduce("cifar10")
    assert status == 2
    assert str(tmp_path) in said


@pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
@pytest.mark.parametrize(("flag", "full"), [("FULL=", False), ("FULL=0", False), ("FULL=1", True)])
def test_make_passes_the_flag_on(flag, full):
    words = ["make", "--dry-run", "reproduce", flag]
    printed = subprocess.run(words, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert "-m benchmarks.reproduce" in printed
    assert ("--full" in printed) == full


def test_the_cifar10_study_is_recorded_at_full_size(reproduce, monkeypatch, tmp_path):
    """The satellite network stands in for ResNet-14, with its largest output as the class."""
    from analog_gsa.networks.keras.backend import keras

    images, _ = scenes.generate(64, 0)
    labels = keras.saving.load_model(FILE).predict_on_batch(images).argmax(axis=1)
    np.savez(tmp_path / "scenes.npz", x=images, y=labels)
    small = {"network.model": "satellite", "data.source": str(tmp_path / "scenes.npz")}
    run = Runner.run
    monkeypatch.setattr(Runner, "run", lambda *given: run(*given[:3], given[3] | small))
    sizes = replace(TINY, cifar10_images=64, cifar10_gradient=600, cifar10_binned=550)
    status, printed, said = reproduce("cifar10", "--full", "--publish", sizes=sizes)
    assert status == 0, said
    assert row(printed, "Realizations") == ["750,000", "750,000", "550", "550"]
    assert row(printed, "Images") == ["1,000", "64", "32 of 64", "32 of 64"]
    assert references.recorded("cifar10").realizations == 550
