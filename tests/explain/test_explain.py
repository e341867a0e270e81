import json

import numpy as np
import pandas as pd
import pytest

from analog_gsa import InputError, analyze_table, run_experiment
from analog_gsa.explain.layers import LayerSampler
from analog_gsa.report import page
from analog_gsa.results.hdf5 import load_tree

torch = pytest.importorskip("torch")
QUIET = {"progress": False}
SAMPLES, REMEDY_SAMPLES = 800, 100


class TwoBranches(torch.nn.Module):
    """Output 0 is the sum of two layers' own. `loud` has one outlying weight, in another column."""

    def __init__(self):
        super().__init__()
        self.quiet, self.loud = (torch.nn.Linear(40, 30, bias=False) for _ in range(2))
        signs = torch.tensor([1.0, -1.0]).repeat(30, 20)
        self.quiet.weight.data, self.loud.weight.data = signs, signs.clone()
        self.loud.weight.data[1, 0] = 3

    def forward(self, x):
        return self.quiet(x) + self.loud(x)


@pytest.fixture
def start(tmp_path, rng):
    x = rng.normal(1, 1, (300, 40)).astype("f4")

    def run(folder="run", device=(), **keys):
        usual = {"model": "state-independent", "alpha": 0.01, "Rmax": 6.25e5, "cell_bits": 0}
        settings = {
            "device": usual | {"clip_conductance": False} | dict(device),
            "metrics": {"kind": "mean_output", "output": 0},
            "simulator": "builtin",
            "method": "gradient",
            "samples": 100,
            "gradient": {"check_samples": 20},
        }
        out = tmp_path / folder
        return run_experiment(settings | keys, model=TwoBranches(), data=x, out=out, **QUIET)

    return run


def test_layers_and_remedies_match_their_exact_values(start, monkeypatch):
    monkeypatch.setattr(page, "MOST_ILLUSTRATED", 1)
    run = start()
    found = run.explain(samples=SAMPLES, subset=300, remedy_samples=REMEDY_SAMPLES, **QUIET)
    assert json.loads((run.folder / "explanation.json").read_text()) == found
    layers = {layer["layer_name"]: layer for layer in found["layers"]}
    # The errors of `loud` are three times as large, and the layers do not interact.
    for name, share in (("quiet", 0.1), ("loud", 0.9)):
        for index, squared in (("closed", 1 - share), ("total", share)):
            # Each is a ratio of the mean squares of two normal differences. The upper is a part
            # of the lower, with the share `squared` of its variance.
            error = 2 * squared * np.sqrt((1 - squared) / SAMPLES)
            assert abs(layers[name][index] - share) < 4 * error
            width = np.ptp(layers[name][f"{index}_interval"])
            assert width == pytest.approx(2 * 1.96 * error, rel=0.3)
    assert layers["loud"]["peak_over_rms"] == pytest.approx(3 / np.sqrt(1208 / 1200))
    remedies = {remedy["change"]: remedy for remedy in found["remedies"]}
    # All remedies see the same errors. With q and l the two layers' errors at one scale, the
    # output is q + 3 l as it is, q + l once the outlier sets no scale, and q with `loud` digital.
    stored = load_tree(run.folder / "explain.h5")["0"]["changes"]
    errors = {
        name: np.subtract(entry["values"], entry["nominal"]) for name, entry in stored.items()
    }
    quiet = errors["digital: [loud]"]
    loud = (errors["none"] - quiet) / 3
    # The logarithm of a ratio of two independent deviations has variance 1 / n.
    assert abs(np.log(loud.std() / quiet.std())) < 4 / np.sqrt(REMEDY_SAMPLES)
    expected = {
        "none": quiet + 3 * loud,
        "scaling: column": quiet + loud,
        "weight_percentile: 99": quiet + loud,
        "digital: [loud]": quiet,
    }
    for change, values in expected.items():
        assert remedies[change]["std"] == pytest.approx(values.std(ddof=1), rel=1e-3)
    assert remedies["digital: [loud]"]["digital_weights"] == 1200
    text = (run.folder / "report.html").read_text()
    assert "(loud) has a part in" in text and "sets the scale" in text
    assert "(loud) has a part in" in run._repr_html_()


def test_clipping_shows_its_own_loss_and_a_layer_the_mean_that_it_costs(linear_run):
    run, _ = linear_run()
    found = run.explain(samples=30, remedy_samples=5, **QUIET)
    nominal = {remedy["change"]: remedy["nominal"] for remedy in found["remedies"]}
    assert nominal["scaling: column"] < 1e-10 < 0.01 < nominal["weight_percentile: 95"]
    (layer,) = found["layers"]
    assert (layer["closed"], layer["total"]) == pytest.approx((1, 1))
    assert abs(layer["mean_without_its_errors"]) < np.ptp(layer["mean_gain_interval"])
    assert layer["mean_gain_interval"][1] < 0


def test_it_resumes_where_it_was_stopped(start, monkeypatch):
    import signal

    options = {"samples": 30, "remedy_samples": 6, **QUIET}
    unbroken, run, sample, asked = (
        start("a").explain(**options),
        start("b"),
        LayerSampler.sample,
        [],
    )

    def interrupted(self, index):
        asked.append(index)
        if len(asked) == 12:
            signal.raise_signal(signal.SIGINT)
        return sample(self, index)

    monkeypatch.setattr(LayerSampler, "sample", interrupted)
    with pytest.raises(KeyboardInterrupt, match="work so far saved"):
        run.explain(**options)
    resumed = run.explain(**options)
    assert asked == list(range(30))
    assert resumed["remedies"] == unbroken["remedies"]
    assert [entry["total"] for entry in resumed["layers"]] == [
        entry["total"] for entry in unbroken["layers"]
    ]


@pytest.mark.crosssim
def test_explaining_through_crosssims_circuits(start):
    run = start(
        device={"adc_bits": 14}, simulator="crosssim", inference="crosssim", method="binned"
    )
    found = run.explain(samples=20, remedy_samples=20, **QUIET)
    remedies = {remedy["change"]: remedy["std"] for remedy in found["remedies"]}
    assert max(found["layers"], key=lambda layer: layer["total"])["layer_name"] == "loud"
    assert max(remedies["scaling: column"], remedies["digital: [loud]"]) < 0.75 * remedies["none"]


def test_the_command(command, own_study, tmp_path):
    run = run_experiment(own_study(), out=tmp_path / "run", **QUIET)
    status, printed = command("explain", run.folder, "--samples", 20, "--remedy-samples", 5)
    assert status == 0 and "has a part in" in printed and "weight_percentile: 99" in printed


@pytest.mark.parametrize("part", ["row", "column", "tile", "layer"])
def test_sums_by_part_add_up_the_indices(part, start, tmp_path):
    run = start(device={"rows_max": 16, "cols_max": 20})
    every = pd.read_csv(run.folder / "indices.csv")
    assert (every.tile.max(), every.tile_row.max(), every.tile_column.max()) == (5, 13, 14)
    count = run.export(tmp_path / "sums.csv", sum_by=part)
    sums, keys = pd.read_csv(tmp_path / "sums.csv"), list({"layer": 0, part: 0})
    expected = every.groupby(keys).first_order.sum()
    assert count == len(expected) and sums.first_order_sum.is_monotonic_decreasing
    np.testing.assert_allclose(
        sums.set_index(keys).first_order_sum.sort_index(), expected, atol=1e-12
    )


def test_sums_that_cannot_be_made(satellite_run, tmp_path):
    cases = [({"sum_by": "tile"}, "rows_max"), ({"sum_by": "rows"}, "Did you mean 'row'")]
    for options, message in [*cases, ({"sum_by": "row", "min_index": 0.1}, "no limit but")]:
        with pytest.raises(InputError, match=message):
            satellite_run.export(tmp_path / "a.csv", **options)


def test_analyze_sums_over_named_groups(command, tmp_path, rng):
    g = rng.normal(size=(4000, 2, 3))
    np.savez(tmp_path / "t.npz", g=g, y=g[:, 0].sum(axis=1) + g[:, 1, 0])
    words = ["--sum", "<top>=g[0,*]", "--sum", "ends=g[?,0]", "--sum", "ends=g[1,2]"]
    status, printed = command(
        "analyze", tmp_path / "t.npz", "--output", "y", "--out", tmp_path / "a", *words
    )
    assert status == 0 and "leaves out the interactions" in printed
    top, ends = json.loads((tmp_path / "a/summary.json").read_text())["outputs"]["y"]["groups"]
    assert (top["inputs"], ends["inputs"]) == (3, 3)
    every = pd.read_csv(tmp_path / "a/indices.csv").set_index("input").first_order
    assert ends["first_order_sum"] == pytest.approx(every[["g[0,0]", "g[1,0]", "g[1,2]"]].sum())
    assert "&lt;top&gt;" in (tmp_path / "a/report.html").read_text()
    with pytest.raises(InputError, match="no input matches 'h'"):
        analyze_table(tmp_path / "t.npz", output="y", out=tmp_path / "b", sums={"a": "h"}, **QUIET)
