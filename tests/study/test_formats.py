"""Run folders of every released format must keep opening. Never regenerate the stored ones."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from analog_gsa import load_run, run_experiment
from analog_gsa.study.folder import write_report
from analog_gsa.study.reanalyze import reanalyze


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
    assert_allclose(write_report(folder).priority()["first_order"], expected, atol=1e-9)
    assert (folder / "report.html").exists()


def test_version_1_replays_and_extends(tmp_path):
    folder, expected = stored("binned", tmp_path)
    again = reanalyze(folder, tmp_path / "again", {}, progress=False)
    assert_allclose(again.priority()["first_order"], expected, atol=1e-6)
    extended = run_experiment(folder / "experiment.yaml", out=folder, samples=310)
    assert extended.summary["samples"] == 310
