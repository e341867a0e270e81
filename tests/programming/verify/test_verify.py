import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from analog_gsa import InputError, load_run, run_experiment
from analog_gsa.programming.procedures.procedure import BudgetFamily, ProcedureSpec
from analog_gsa.programming.procedures.registry import PROCEDURES
from analog_gsa.programming.verify.statistics import spread


def verify(folder, **options):
    run = load_run(folder)
    return run, run.verify(**options)


@pytest.fixture(scope="module")
def verified(satellite_run, tmp_path_factory):
    folder = shutil.copytree(satellite_run.folder, tmp_path_factory.mktemp("verify") / "run")
    run, rows = verify(folder, samples=150, progress=False)
    return run, {(row["ranking"], row["weights"]): row for row in rows}


def test_the_list_buys_what_it_predicts(verified):
    run, rows = verified
    listed = len(run.priority()["rank"])
    budgets = {11, 32, 107, 321, 1070, listed}
    rivals = {(ranking, budget) for ranking in ("sobol", "curvature") for budget in budgets}
    beaten = {(ranking, budget) for ranking in ("magnitude", "random") for budget in (listed, 1070)}
    calibrated = {
        ("calibration", 0),
        ("sobol+calibration", listed),
        ("curvature+calibration", listed),
    }
    assert set(rows) == {("none", 0), ("all", 10_696), *rivals, *beaten, *calibrated}
    none, ours = rows["none", 0], rows["sobol", 11]
    # The metric is close to linear, and the realizations are the same.
    assert rows["all", 10_696]["std"] == pytest.approx(none["std"] / 10, rel=0.05)
    width = np.ptp(ours["variance_fall_interval"])  # four standard errors
    assert abs(ours["variance_fall"] - ours["predicted_variance_fall"]) < width
    assert rows["sobol", listed]["std_interval"][1] < rows["random", listed]["std_interval"][0]
    assert ours["held_out"]["mean"] != ours["mean"]
    assert ours["held_out"]["std"] < none["held_out"]["std"]


def test_the_report_says_where_another_ranking_wins(verified):
    run, rows = verified
    assert "std" in rows["curvature", 1070]["beats_sobol"]  # 4,000 samples resolve few weights
    assert not rows["random", 1070]["beats_sobol"]
    assert "curvature ranking beats" in (run.folder / "report.html").read_text()
    assert isinstance(json.loads((run.folder / "verification.json").read_text()), list)


def test_a_baseline_that_holds_its_own_is_measured_at_every_budget(
    satellite_run, tmp_path, monkeypatch
):
    as_good = replace(PROCEDURES["magnitude"], family=PROCEDURES["curvature"].family)
    monkeypatch.setitem(PROCEDURES, "magnitude", as_good)
    folder = shutil.copytree(satellite_run.folder, tmp_path / "run")
    _, rows = verify(folder, samples=40, progress=False)
    means = {
        name: {row["weights"]: row["mean"] for row in rows if row["ranking"] == name}
        for name in PROCEDURES
    }
    assert means["magnitude"] == means["curvature"]  # on the same chips, though measured apart
    assert len(means["random"]) == 2 < len(means["magnitude"])


def test_every_ranking_exports(verified, tmp_path):
    run, _ = verified
    lists = {}
    for ranking in ("sobol", "curvature", "magnitude", "random"):
        run.export(tmp_path / "list.csv", ranking=ranking, top=20)
        lists[ranking] = pd.read_csv(tmp_path / "list.csv")
    assert lists["magnitude"].weight.abs().is_monotonic_decreasing
    assert lists["sobol"].first_order.sum() >= lists["curvature"].first_order.sum() > 0.5


def test_a_target_finds_the_shortest_list(verified):
    run, rows = verified
    goal = rows["none", 0]["std"] * 0.6
    _, (row,) = verify(
        run.folder, samples=150, target=f"std={goal}", ranking="sobol", progress=False
    )
    # Indices say that the variance falls to 0.36 where they sum to 0.64.
    assert row["target"]["reached"]
    assert abs(row["predicted_variance_fall"] - 0.64) < np.ptp(row["variance_fall_interval"])
    _, (row,) = verify(run.folder, samples=20, target="std=1e-9", ranking="sobol", progress=False)
    assert not row["target"]["reached"]
    assert len(run.verification) == len(rows) + 2
    with pytest.raises(InputError, match=r"std=0\.02"):
        verify(run.folder, target="high")


def test_a_mean_accuracy_as_target(own_study, tmp_path):
    found = run_experiment(own_study(method="gradient"), out=tmp_path / "run")
    entry = found.summary["outputs"]["accuracy"]
    goal = (entry["mean"] + entry["nominal"]) / 2
    _, (row,) = verify(found.folder, samples=100, target=str(goal), ranking="sobol", progress=False)
    assert 0 < row["weights"] < found.summary["inputs"]
    assert abs(row["mean"] - goal) < 1.5 * np.ptp(row["mean_interval"])  # two samples' errors


@pytest.mark.parametrize("n", [40, 200])
def test_intervals_cover(n, rng):
    found = [vars(spread(rng.normal(size=n))) for _ in range(300)]
    for key, truth in (("mean", 0), ("std", 1), ("p5", -1.645)):
        low, high = np.transpose([row[f"{key}_interval"] for row in found])
        assert np.mean((low <= truth) & (truth <= high)) > 0.95 - 3.5 * (0.95 * 0.05 / 300) ** 0.5


def test_a_new_procedure_is_one_class_and_one_line(linear_run, monkeypatch, tmp_path):
    """It writes its cells a second time, which gains nothing and costs a write of each device."""

    class Twice:
        adc_ranges = ()

        def __init__(self, chip_model, cells):
            self.cells = cells

        def program(self, session):
            session.write_all_but(np.arange(0))
            session.write(self.cells, session.layout.targets.conductances[:, self.cells], False)
            return session.layout.uncorrected()

    def family(context):
        last_first = np.arange(context.results.summary.inputs)[::-1]
        return BudgetFamily(last_first, Twice, advised=last_first[:5])

    way = ProcedureSpec(family=family, noun="rewriting", title="{} cells written twice".format)
    monkeypatch.setitem(PROCEDURES, "twice", way)
    run, _ = linear_run()
    run.export(tmp_path / "list.csv", ranking="twice", top=3)
    assert pd.read_csv(tmp_path / "list.csv").row.tolist() == [23] * 3
    rows = [row for row in run.verify(samples=5, progress=False) if row["ranking"] == "twice"]
    assert len(rows) >= 3 and all("beats_sobol" in row and "behind" in row for row in rows)
    assert [row["cost"]["writes"] for row in rows] == pytest.approx(
        [2 * r["weights"] for r in rows]
    )
    assert "With 5 cells written twice" in (run.folder / "report.html").read_text()
    searched = run.verify(samples=5, target=0, progress=False)
    assert "twice" in {row["ranking"] for row in searched}
