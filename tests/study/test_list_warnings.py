import re
import shlex
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from analog_gsa import run_experiment
from analog_gsa.report import figures
from analog_gsa.results.folder import RunFolder
from analog_gsa.study.list_warnings import with_list_warnings

torch = pytest.importorskip("torch")

SIDE = 200


class Gated(torch.nn.Module):
    """The output is the sum of `steady`'s outputs, plus `rare`'s wherever `gate`'s error opens it.

    Each gate is open in about one realization in ten, so the gradients of `rare` are heavy-tailed.
    Their mean is `boost` times a tenth, and that of `steady`'s is its input.
    """

    def __init__(self, boost):
        super().__init__()
        self.boost = boost
        self.steady = torch.nn.Linear(SIDE, SIDE, bias=False)
        self.rare, self.gate = (torch.nn.Linear(1, 30, bias=False) for _ in range(2))
        for layer in (self.steady, self.rare, self.gate):
            torch.nn.init.constant_(layer.weight, 0.5)
            layer.weight.data[0, 0] = 1
        self.gate.weight.data[0, 0] = -1

    def forward(self, x):
        ones = torch.ones_like(x[:, :1])
        is_open = torch.sigmoid(1e9 * (self.gate(ones) - 0.518))
        rare = self.boost * is_open * (self.rare(ones) - 0.5)
        return self.steady(x).sum(1, keepdim=True) + rare.sum(1, keepdim=True)


def study(folder, *, boost, rows, **screen):
    """`rows` of `steady`'s inputs are 1, and the others 0."""
    device = {"model": "state-independent", "alpha": 0.01, "cell_bits": 0}
    settings = {
        "device": device | {"clip_conductance": False},
        "metrics": {"kind": "mean_output", "output": 0},
        "simulator": "builtin",
        "method": "gradient",
        "samples": 40,
        "gradient": {"check_samples": 20},
        "screen": screen,
    }
    x = np.tile(np.arange(SIDE) < rows, (4, 1)).astype("f4")
    run = run_experiment(settings, model=Gated(boost), data=x, out=folder, progress=False)
    (entry,) = run.summary["outputs"].values()
    return run, [line for line in entry["warnings"] if line.startswith("The screen")]


@pytest.fixture(scope="module")
def spoilt(tmp_path_factory):
    return study(tmp_path_factory.mktemp("spoilt") / "run", boost=100, rows=SIDE)


def test_a_spoilt_list_is_named_and_the_call_gives_a_useful_one(spoilt, tmp_path, monkeypatch):
    run, (warning,) = spoilt
    every = pd.read_csv(run.folder / "indices.csv")
    listed = pd.read_csv(run.folder / "priority.csv")
    keys = ["layer", "row", "column"]
    dropped = 50 - len(every[:50].merge(listed, on=keys))
    assert f"drops {dropped} of the 50 weights" in warning
    assert f"lists {len(listed):,} weights" in warning and "too many to act on" in warning
    assert "too many to act on" in (run.folder / "report.html").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    eval(re.search("`(.*)`", warning)[1], {"run": run})
    better = pd.read_csv("list.csv")
    assert better[keys].equals(every[keys][:201])
    # The weights of `rare` truly lead, with indices about a hundred times the others'.
    in_each = [(table.layer_name == "rare.weight").sum() for table in (better, listed)]
    assert in_each[0] >= in_each[1] + dropped


def test_a_run_from_files_gets_a_command(spoilt, command, tmp_path, monkeypatch):
    run, _ = spoilt
    results = RunFolder(run.folder).results()
    from_files = replace(results, summary=replace(results.summary, settings={}))
    (entry,) = with_list_warnings(from_files).summary.outputs.values()
    line = re.search("`(.*)`", entry.warnings[-1])[1]
    assert line == "analog-gsa export RUN --fraction 0.005 -o list.csv"
    monkeypatch.chdir(tmp_path)
    status, _ = command(*shlex.split(line.replace("RUN", str(run.folder)))[1:])
    assert status == 0 and len(pd.read_csv("list.csv")) == 201


def test_a_cut_list_warns_only_if_it_drops_leading_weights(tmp_path):
    _, (warning,) = study(tmp_path / "a", boost=100, rows=SIDE, top=100)
    assert "drops" in warning and "too many" not in warning and "top=100" in warning
    assert not study(tmp_path / "b", boost=0, rows=SIDE, top=15_000)[1]


def test_a_sound_short_list_is_quiet(tmp_path):
    run, warnings = study(tmp_path / "run", boost=0, rows=1)
    assert len(run.priority()["rank"]) == SIDE and not warnings


def test_the_histogram_draws_only_a_true_cut(spoilt):
    results = RunFolder(spoilt[0].folder).results()
    (entry,), (arrays,) = results.summary.outputs.values(), results.outputs
    index = arrays.columns.first_order

    def lines(**changes):
        (axes,) = figures.index_histogram(replace(entry, **changes), index).axes
        return [line.get_xdata()[0] for line in axes.lines]

    assert lines() == []
    assert lines(threshold=-1e-4, retained=len(index)) == []
    above = int((index > 1e-3).sum())
    assert lines(threshold=1e-3, retained=above) == []
    assert lines(threshold=1e-3, retained=above - 1, limits={"min_index": 1e-3}) == [1e-3]
    assert lines(threshold=1e-3, retained=above, rule="sigmas") == [1e-3]
    # A gradient study holds each index against its own error, so larger ones may have failed.
    assert lines(threshold=1e-3, retained=above - 1, rule="sigmas") == []
