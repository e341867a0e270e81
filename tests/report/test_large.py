"""Parquet tables, and answers and lists by layer, block, column and row."""

import html
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet

from analog_gsa import InputError, load_run, run_experiment
from analog_gsa.crossbar import Crossbar
from analog_gsa.results import grain, lists
from analog_gsa.results.folder import RunFolder
from analog_gsa.results.sums import Lines
from analog_gsa.results.tables import csv_bytes
from analog_gsa.study import checkpoint

torch = pytest.importorskip("torch")
BLOCKS, LOUD_BLOCK, LOUD_COLUMN = 16, 11, 5


class Block(torch.nn.Module):
    def __init__(self, gains):
        super().__init__()
        self.up, self.down, self.gains = torch.nn.Linear(8, 12), torch.nn.Linear(12, 8), gains

    def forward(self, x):
        return x + self.gains * self.down(torch.tanh(self.up(x)))


def study(out, progress=False, **keys):
    """Repeated blocks, in one of which one column's errors are amplified."""
    torch.manual_seed(0)
    gains = torch.full((BLOCKS, 8), 0.02)
    gains[LOUD_BLOCK, LOUD_COLUMN] = 1
    model = torch.nn.Sequential()
    model.add_module("h", torch.nn.Sequential(*map(Block, gains)))
    settings = {
        "device": {"model": "state-independent", "alpha": 0.02},
        "metrics": {"kind": "mean_output", "output": LOUD_COLUMN, "name": "y"},
        "simulator": "builtin",
        "method": "gradient",
        "samples": 60,
        "gradient": {"check_samples": 20},
    }
    data = np.random.default_rng(0).normal(1, 0.3, (8, 8)).astype("f4")
    return run_experiment(settings | keys, model=model, data=data, out=out, progress=progress)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return study(tmp_path_factory.mktemp("large") / "run")


@pytest.fixture(scope="module")
def every(run):
    return pd.read_csv(run.folder / "indices.csv")


def tables_in(folder):
    return {path.name for path in folder.iterdir() if path.suffix in (".csv", ".parquet")}


def test_a_change_of_format_keeps_the_figures_and_leaves_no_stale_table(run, every, tmp_path):
    folder = shutil.copytree(run.folder, tmp_path / "run")
    changed = study(folder, tables="parquet")
    assert tables_in(folder) == {"indices.parquet", "priority.parquet"}
    assert parquet.read_schema(folder / "indices.parquet").metadata[b"format_version"] == b"1"
    table = pd.read_parquet(folder / "indices.parquet")
    pd.testing.assert_frame_equal(table, every, check_dtype=False, rtol=3e-7, atol=1e-15)
    assert_array_equal(changed.first_order(), run.first_order())
    changed.export(tmp_path / "list.parquet")
    listed = pd.read_parquet(folder / "priority.parquet")
    assert len(listed) and listed.equals(pd.read_parquet(tmp_path / "list.parquet"))
    with pytest.raises(InputError, match="belongs to the run"):
        changed.export(folder / "indices.parquet")
    study(folder)
    assert tables_in(folder) == {"indices.csv", "priority.csv"}


def test_an_empty_list_keeps_its_columns(run, every, tmp_path):
    assert run.export(tmp_path / "none.parquet", min_index=1) == 0
    assert list(pd.read_parquet(tmp_path / "none.parquet")) == list(every)


def test_much_csv_is_announced_before_the_run(run, tmp_path, monkeypatch, capsys):
    size = (run.folder / "indices.csv").stat().st_size
    layers = RunFolder(run.folder).results().layers
    assert csv_bytes(layers, ["y"], 2, gradients=True) == pytest.approx(size, rel=0.15)
    assert "GB of CSV" not in str(run.summary)
    monkeypatch.setattr(checkpoint, "_MOST_CSV_BYTES", size / 2)
    study(shutil.copytree(run.folder, tmp_path / "run"), progress=True, samples=62)
    printed = "".join(capsys.readouterr())
    assert printed.index("GB of CSV") < printed.index("Realizations")
    assert "GB of CSV" not in str(study(tmp_path / "run", tables="parquet", samples=62).summary)


def test_the_summary_leads_with_where_the_variance_lies(run, every):
    entry = json.loads((run.folder / "summary.json").read_text())["outputs"]["y"]
    assert next(iter(entry)) == "grain"
    found = entry["grain"]
    assert found["layers"][0]["name"].startswith(f"h.{LOUD_BLOCK}.down")
    assert (found["blocks"][0]["name"], len(found["blocks"])) == (f"h.{LOUD_BLOCK}", BLOCKS)
    assert [len(kind["layers"]) for kind in found["kinds"]] == [BLOCKS, BLOCKS]
    down = every[every.layer_name.str.contains("down")].first_order.sum()
    assert found["kinds"][0]["first_order_sum"] == pytest.approx(down)
    assert found["columns"]["top"][0]["number"] == LOUD_COLUMN
    for line in ("column", "row"):
        sums, lines = every.groupby(["layer", line]).first_order.sum(), found[f"{line}s"]
        assert [(top["layer"], top["number"]) for top in lines["top"]] == [*sums.nlargest(10).index]
        assert (lines["count"], lines["leading"]) == (320, 4)
        assert lines["leading_sum"] == pytest.approx(sums.nlargest(4).sum())


def test_the_page_and_the_terminal_lead_with_it(run, command):
    page = (run.folder / "report.html").read_text()
    for text in (html.unescape(page[: page.index("<h2>")]), command("report", run.folder)[1]):
        assert "h.*.down" in text and "1% of the columns" in text
        assert "run.export('list.csv', by='column', fraction=0.01)" in text


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["h.0.fc", "h.1.fc", "head"], [("h.*.fc", "h.0"), ("h.*.fc", "h.1"), None]),
        (["m.1.x.0.q", "m.1.x.1.q"], [("m.1.x.*.q", "m.1.x.0"), ("m.1.x.*.q", "m.1.x.1")]),
        (["block_1_a", "block_2_a"], [("block_*_a", "block_1"), ("block_*_a", "block_2")]),
        (["0.weight", "2.weight", "conv2d_1", "conv2d_2", "fc1.a", "fc2.a"], [None] * 6),
    ],
)
def test_repeated_blocks(names, expected):
    assert grain.repeated_blocks(names) == expected


@pytest.mark.parametrize("line", ["column", "row"])
def test_lines_of_grouped_and_recurrent_layers(line, rng):
    layers = [
        Crossbar(0, "grouped", np.ones((9, 2, 6), "f4"), groups=3),
        Crossbar(1, "gru", np.ones((1, 7, 12), "f4"), gru=True),
    ]
    lines, values = Lines(layers, line), rng.random(192)
    numbers = [layer.cells()[line == "column"] for layer in layers]
    member = np.r_[numbers[0], numbers[1] + numbers[0].max() + 1]
    assert_allclose(lines.sums(values), np.bincount(member, values))
    for k in range(len(lines.weights)):
        assert sorted(lines.cells(np.array([k]))) == np.flatnonzero(member == k).tolist()


@pytest.mark.parametrize("ranking", ["sobol", "magnitude", "random", "sobol+calibration"])
@pytest.mark.parametrize("line", ["column", "row"])
def test_whole_lines_are_exported(line, ranking, run, every, tmp_path):
    for suffix in ("csv", "parquet", "json", "npz"):
        count = run.export(tmp_path / f"a.{suffix}", by=line, top=3, ranking=ranking)
    table, keys = pd.read_parquet(tmp_path / "a.parquet"), ["layer", line]
    sizes = table.groupby(keys, sort=False).size()
    assert sizes.tolist() == every.groupby(keys).size()[sizes.index].tolist()
    assert (len(table), table[f"{line}_rank"].unique().tolist()) == (count, [1, 2, 3])
    assert json.loads((tmp_path / "a.json").read_text())["by"] == line
    with np.load(tmp_path / "a.npz") as masks:
        assert sum(masks[name].all(axis=int(line == "column")).sum() for name in masks) == 3
    if ranking == "magnitude":
        scores = every.assign(size=every.weight.abs()).groupby(keys)["size"].mean()
    else:
        scores = every.groupby(keys).first_order.sum()
    assert ([*sizes.index] == [*scores.nlargest(3).index]) == (ranking != "random")


def test_limits_of_whole_lines(run, every, tmp_path):
    path, sums = tmp_path / "a.csv", every.groupby(["layer", "column"]).first_order.sum()
    assert 307 - 12 < run.export(path, by="column", fraction=0.1) <= 308
    assert run.export(path, by="column", fraction=1e-6) == 12
    assert 0 <= len(run.priority()["rank"]) - run.export(path, by="column") < 12
    run.export(path, by="column", min_index=1e-3)
    assert pd.read_csv(path).column_rank.max() == (sums >= 1e-3).sum()
    assert run.export(path, by="column", variance_share=sums.max() / 2) == 12
    for options, message in [
        ({"by": "columns"}, "Did you mean"),
        ({"by": "row", "top": 321}, "counts rows"),
        ({"by": "row", "top": 1, "fraction": 0.1}, "not both"),
        ({"by": "row", "sum_by": "row"}, "without `sum_by`"),
        ({"by": "row", "top": 1, "variance_share": 0.99}, "short of"),
    ]:
        with pytest.raises(InputError, match=message):
            load_run(run.folder).export(path, **options)


def test_leading_in_pieces_is_the_start_of_the_whole_order(rng, monkeypatch):
    monkeypatch.setattr(lists, "_AT_A_TIME", 16)
    scores = rng.integers(30, size=100).astype(float)
    for count in (1, 5, 40, 200):
        assert_array_equal(lists.leading(scores, count), lists.best_first(scores)[:count])
