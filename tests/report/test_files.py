import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from analog_gsa import InputError, load_run, run_experiment
from analog_gsa.networks.keras.models import load_model

COLUMNS = "rank output layer layer_name kernel_index row column weight g_plus g_minus first_order"


def test_summary_and_tables_agree(satellite_run):
    folder = satellite_run.folder
    summary = json.loads((folder / "summary.json").read_text())
    entry = summary["outputs"]["amplitude"]
    every, listed = (pd.read_csv(folder / f"{name}.csv") for name in ("indices", "priority"))
    assert list(every.columns[:11]) == COLUMNS.split()
    assert (summary["format_version"], summary["samples"], len(every)) == (1, 4000, 10_696)
    assert every.first_order.is_monotonic_decreasing
    assert every["rank"].tolist() == list(range(1, 10_697))
    assert listed.equals(every[every.first_order > entry["threshold"]])
    assert (len(listed), listed.first_order.sum()) == pytest.approx(
        (entry["retained"], entry["retained_sum"])
    )
    for layer in entry["layers"]:
        assert layer["retained"] == (listed.layer == layer["layer"]).sum()
    assert ((every.ci_low <= every.first_order) & (every.first_order <= every.ci_high)).all()


def test_a_row_names_its_weight_and_conductances(satellite_run):
    model, every = (
        load_model("satellite", None)[0],
        pd.read_csv(satellite_run.folder / "indices.csv"),
    )
    for name, rows in every.groupby("layer_name"):
        kernel = np.asarray(model.get_layer(name).kernel)
        places = tuple(rows.kernel_index.str.split(":", expand=True).astype(int).to_numpy().T)
        assert_allclose(rows.weight, kernel[places], rtol=1e-6)
        level = (rows.g_plus - rows.g_minus) * 62_500
        assert_allclose(level, rows.weight / abs(kernel).max(), atol=0.5001 / 127)


@pytest.mark.crosssim
def test_a_listed_cell_holds_that_weight_in_crosssim(satellite_run):
    from simulator import CrossSimParameters
    from simulator.algorithms.dnn.keras import from_keras

    model, every = (
        load_model("satellite", None)[0],
        pd.read_csv(satellite_run.folder / "indices.csv"),
    )
    for name, rows in every.groupby("layer_name"):
        matrix = from_keras(model.get_layer(name), CrossSimParameters()).get_matrix()
        assert_allclose(matrix[rows.column, rows.row], rows.weight, atol=1e-6)


def test_the_three_exports_hold_the_same_list(satellite_run, tmp_path):
    run = load_run(satellite_run.folder)
    for suffix in ("csv", "json", "npz"):
        assert run.export(tmp_path / f"list.{suffix}", fraction=0.01) == 107
    table = pd.read_csv(tmp_path / "list.csv")
    document = json.loads((tmp_path / "list.json").read_text())["priority"]
    assert [row["kernel_index"] for row in document] == table.kernel_index.tolist()
    with np.load(tmp_path / "list.npz") as masks:
        marked = {(n, ":".join(map(str, at))) for n in masks for at in np.argwhere(masks[n])}
    assert marked == set(zip(table.layer_name, table.kernel_index, strict=True))
    run.export(tmp_path / "all.csv")
    assert (tmp_path / "all.csv").read_bytes() == (run.folder / "priority.csv").read_bytes()
    assert run.export(tmp_path / "a.csv", min_index=0.02) == (run.first_order() >= 0.02).sum()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.txt", {}, r"\.csv, \.json or \.npz"),
        ("gone/a.csv", {}, "Cannot write"),
        ("a.csv", {"top": 0}, "from 1 to 10,696"),
        ("a.csv", {"top": 1, "fraction": 0.1}, "not both"),
        ("a.csv", {"fraction": 5}, "up to 1"),
        ("a.csv", {"output": "amplitud"}, "Did you mean"),
        ("a.csv", {"ranking": "curvature"}, "analog-gsa verify"),
        ("a.csv", {"top": 2, "variance_share": 0.9}, "short of"),
    ],
)
def test_bad_exports(name, options, message, satellite_run, tmp_path):
    with pytest.raises(InputError, match=message):
        satellite_run.export(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_the_page_stands_alone_and_opens_with_the_answer(satellite_run):
    page = (satellite_run.folder / "report.html").read_text()
    count = satellite_run.summary["outputs"]["amplitude"]["retained"]
    assert f"<body>\n<h1>{count} of the 10,696 weights " in page
    assert "the built-in simulator" in page
    opening = page[: page.index("<h2>")]
    assert "Without programming errors" in opening
    for command in ("explain", "plan", "verify"):
        assert f"analog-gsa {command} {satellite_run.folder}" in opening
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * 8


def test_users_text_stays_text(own_study, tmp_path):
    name = '=1+1,"<script>$\\frac{$ µ'
    path = own_study(name=name, description=name, metrics=[{"kind": "accuracy", "name": name}])
    folder = run_experiment(path, out=tmp_path / "run").folder
    assert "<script>" not in (folder / "report.html").read_text()
    assert set(pd.read_csv(folder / "indices.csv").output) == {f"'{name}"}
    assert list(load_run(folder).summary["outputs"]) == [name]
