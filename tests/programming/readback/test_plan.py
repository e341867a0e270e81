import json
import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from analog_gsa import InputError, load_run, run_experiment
from analog_gsa.crossbar import Crossbar, spans
from analog_gsa.networks.curvature.gradient_samples import SampleMaker
from analog_gsa.programming.planning.design import DAMPINGS
from analog_gsa.programming.readback import columns
from analog_gsa.programming.readback.choosing import choose
from analog_gsa.programming.readback.noise import CellNoise
from analog_gsa.report import page

QUIET = {"progress": False}


def rows_by_list(rows):
    return {(row["ranking"], row["weights"]): row for row in rows}


@pytest.mark.parametrize("read_noise", [0, 1])
def test_on_a_linear_layer_the_shifts_are_the_least_squares_solution(
    read_noise, linear_run, readback_of
):
    run, x = linear_run()
    plan = run.plan(12, calibration=x, read_noise=read_noise, **QUIET)
    read, before = pd.DataFrame(readback_of(plan)), pd.DataFrame(plan.cells())
    after, wanted = pd.DataFrame(plan.retarget(read)), pd.DataFrame(plan.reads())
    errors = (read.g_plus - read.g_minus - wanted.g_plus + wanted.g_minus) / (1 + read_noise**2)
    shifts = after.g_plus - after.g_minus - before.g_plus + before.g_minus
    assert len(after) == 12 and not after.at_limit.any()
    for column in range(3):
        chosen, others = x[:, after.row[after.column == column]], read.column == column
        left = -x[:, read.row[others]] @ errors[others]
        ridge = np.diag(np.sqrt(DAMPINGS[0] * (chosen**2).sum(axis=0)))
        solution = np.linalg.lstsq(np.vstack([chosen, ridge]), np.r_[left, 0 * ridge[0]])[0]
        assert abs(solution).max() > 1e-7
        assert_allclose(shifts[after.column == column], solution, atol=2e-10)


@pytest.mark.parametrize("keys", [{}, {"read_noise": 1.5}, {"factor": 1}, {"tolerance": 0.004}])
def test_on_a_linear_layer_the_predicted_loss_is_the_measured_one(keys, linear_run):
    run, x = linear_run(data={"count": 200})
    summary = run.plan(6, calibration=x[:200], **keys, **QUIET).summary
    rows = rows_by_list(run.verify(samples=120, **QUIET))
    for row, predicted in ((rows["none", 0], "loss_without"), (rows["plan", 6], "loss_with")):
        # The loss is half the squared change of the three outputs, and the metric is their mean.
        error = row["std"] / 120**0.5
        assert abs(row["mean"] - summary[predicted] * 2 / 3) < 4 * error
    assert summary["loss_with"] < summary["loss_without"] * (0.8 if "read_noise" in keys else 0.3)
    assert not any(row["behind"] for (name, _), row in rows.items() if name == "plan")


def test_cells_make_up_for_each_others_rounding(linear_run, readback_of):
    """With 5 bits a level is three errors wide, and rounding each cell alone loses much."""
    device = {"model": "state-independent", "alpha": 0.01, "Rmin": 1e4, "Rmax": 1e5}
    run, x = linear_run(width=200, device=device | {"cell_bits": 5, "clip_conductance": False})
    plan = run.plan(60, calibration=x, read_noise=0, **QUIET)
    before, wanted = pd.DataFrame(plan.cells()), pd.DataFrame(plan.reads())
    level, losses = 0.9e-4 / 31, np.zeros(2)
    for _ in range(20):
        read = pd.DataFrame(readback_of(plan))
        after = pd.DataFrame(plan.retarget(read))
        errors = read.g_plus - read.g_minus - wanted.g_plus + wanted.g_minus
        shifts = after.g_plus - after.g_minus - before.g_plus + before.g_minus
        assert_allclose(shifts / level, np.rint(shifts / level), atol=1e-3)
        for column in range(3):
            planned, others = after.column == column, read.column == column
            chosen, left = x[:, after.row[planned]], x[:, read.row[others]] @ errors[others]
            alone = level * np.rint(np.linalg.lstsq(chosen, -left)[0] / level)
            losses += [np.mean((chosen @ d + left) ** 2) for d in (shifts[planned], alone)]
    assert losses[0] < losses[1] / 2


def test_each_step_is_the_best_single_cell(rng):
    """Against trying every cell in turn, with the expected loss written out in full."""
    g = rng.normal(size=(2, 200, 3)) @ rng.normal(size=(2, 3, 8)) + rng.normal(0, 0.5, (2, 200, 8))
    matrices = g.swapaxes(1, 2) @ g / 200
    scale = np.sqrt(np.einsum("cii->ci", matrices))
    cells = np.arange(16).reshape(8, 2).T
    blocks = columns.Blocks(cells, 2, scale, matrices / scale[:, None] / scale[..., None])
    mean, (readable, unreadable) = rng.normal(0, 0.3, 16), rng.uniform(0.1, 1, (2, 16))
    far = np.full(16, 1e6)
    noise = CellNoise(mean, readable, unreadable, np.full(16, 0.01), np.zeros(16), far, far)

    def loss(chosen):
        total = 0
        for f, of_column in zip(matrices, cells, strict=True):
            s = np.isin(of_column, chosen)
            rest = f - f[:, s] @ np.linalg.solve(f[s][:, s], f[s])
            total += np.trace(
                rest @ (np.diag(readable[of_column]) + np.outer(mean[of_column], mean[of_column]))
            )
            total += np.diag(f) @ np.where(s, 0.01, unreadable[of_column])
        return total

    expected = []
    for _ in range(9):
        expected.append(min(set(range(16)) - {*expected}, key=lambda i: loss([*expected, i])))
    assert choose([blocks], noise, 9, by_rows=False, damping=0).order.tolist() == expected


def test_wide_layers_are_cut_and_share_blocks_within_the_memory_given(rng):
    layers = [Crossbar(0, "a", np.zeros((1, 600, 40))), Crossbar(1, "b", np.zeros((9, 1, 4)), 2)]
    sums, size = columns._empty_sums(layers, 200_000, rng), 600 * 40 + 36
    common = rng.normal(size=(2000, 1))
    gradients = (common + rng.normal(size=(2000, size), scale=0.5)).astype("f4")
    for k, span in enumerate(spans(layers)):
        batches = np.split(gradients[:, span], [700])
        sums[k].add([SampleMaker(layers[k]).from_gradients(part, 2000**-0.5) for part in batches])
    blocks = [patch.blocks() for layer in sums.values() for patch in layer.patches]
    assert sum(block.correlation.size for block in blocks) <= 2 * 200_000
    assert sorted(np.concatenate([block.cells.ravel() for block in blocks])) == list(range(size))
    assert [block.correlation.shape for block in blocks] == [(1, 300, 300)] * 2 + [(2, 9, 9)] * 2
    for block in blocks:  # every pair has a correlation of 1 / 1.25
        assert_allclose(block.correlation[0, 0, 1:], 0.8, atol=5 * (1 - 0.8**2) / 2000**0.5)


@pytest.fixture(scope="module")
def planned(satellite_run, tmp_path_factory):
    folder = shutil.copytree(satellite_run.folder, tmp_path_factory.mktemp("plan") / "run")
    run = load_run(folder)
    plan = run.plan(32, overrides={"plan.count": 300}, **QUIET)
    return run, plan, run.verify(samples=60, **QUIET)


def test_the_plan_beats_every_list_on_unseen_images(planned):
    _, plan, rows = planned
    rows = rows_by_list(rows)
    ours = rows["plan", 32]
    assert plan.summary["study_images_seen"] == 0
    assert ours["whole_plan"] and "std" in ours["beats_sobol"]
    for ranking in ("sobol", "curvature", "magnitude", "random"):
        assert ours["std"] < rows[ranking, 32]["std"]
        assert ours["held_out"]["std"] < rows[ranking, 32]["held_out"]["std"]
    assert ours["cost"]["reads"] == pytest.approx(
        rows["sobol", 32]["cost"]["reads"] + 2 * plan.summary["cells_read"]
    )


def test_the_folder_says_what_to_write_and_read(planned, tmp_path, monkeypatch):
    run, plan, _ = planned
    cells, reads = (pd.read_csv(run.folder / name) for name in ("plan.csv", "plan-reads.csv"))
    assert json.loads((run.folder / "plan.json").read_text()) == plan.summary
    assert (len(cells), len(reads)) == (32, plan.summary["cells_read"])
    every = pd.read_csv(run.folder / "indices.csv")
    in_their_columns = every.merge(cells[["layer", "column"]].drop_duplicates())
    places = [
        set(zip(t.layer, t.row, t.column, strict=True)) for t in (in_their_columns, cells, reads)
    ]
    assert places[2] == places[0] - places[1]

    assert run.export(tmp_path / "a.csv", ranking="plan") == 32
    assert (tmp_path / "a.csv").read_bytes() == (run.folder / "plan.csv").read_bytes()
    assert run.export(tmp_path / "a.csv", ranking="plan", top=100) == 100
    assert pd.read_csv(tmp_path / "a.csv")[:32].equals(cells)
    assert run.export(tmp_path / "a.csv") == len(run.priority()["rank"])  # still the default
    with pytest.raises(InputError, match="Plan again with cells=5000"):
        run.export(tmp_path / "a.csv", ranking="plan", top=5000)

    monkeypatch.setattr(page, "MOST_ILLUSTRATED", 1)
    text = run.report().read_text()
    opening = text[: text.index("<h2>")]
    assert "With the plan of 32 cells" in opening and "of verifying every cell" in opening
    assert "analog-gsa explain" in opening and "analog-gsa verify" not in opening
    assert "With the plan of 32 cells, the mean goes" in text and "against what they cost" in text


def test_whole_rows(linear_run):
    run, x = linear_run()
    plan = run.plan(10, by="row", calibration=x, **QUIET)
    cells = pd.DataFrame(plan.cells())
    assert (plan.summary["cells"], plan.summary["rows"]) == (9, 3)
    assert cells.groupby("row").column.apply(sorted).tolist() == [[0, 1, 2]] * 3
    rows = run.verify(samples=20, **QUIET)
    assert all(row["weights"] % 3 == 0 for row in rows if row["ranking"] == "plan")
    assert rows_by_list(rows)["plan", 9]["mean"] < rows[0]["mean"] / 4
    with pytest.raises(InputError, match="less than the best row"):
        run.plan(2, by="row", calibration=x, **QUIET)


def test_a_target_finds_the_shortest_plan_and_the_cheapest_list(linear_run):
    run, x = linear_run()
    goal = run.summary["outputs"]["mean_squared_error"]["mean"] / 10
    summary = run.plan(target=goal, calibration=x, **QUIET).summary
    assert summary["target"]["reached"] and 3 <= summary["cells"] <= summary["longest"]
    rows = run.verify(target=goal, read_cost=0, **QUIET)
    assert [(row["ranking"], row["target"]["cheapest"]) for row in rows] == [
        ("sobol", False),
        ("curvature", False),
        ("calibration", False),
        ("sobol+calibration", False),
        ("curvature+calibration", False),
        ("plan", True),
    ]
    assert rows[-1]["weights"] == summary["cells"]
    assert not run.plan(target=0, calibration=x, **QUIET).summary["target"]["reached"]
    assert "plan" not in {row["ranking"] for row in run.verification}  # that was another plan


def test_the_report_says_where_the_plan_is_behind(linear_run):
    """It is fitted on inputs of which every other one has the wrong sign."""
    run, x = linear_run()
    run.plan(4, calibration=x * np.resize([1, -1], 24), **QUIET)
    assert any(row.get("behind") for row in run.verify(samples=60, **QUIET))
    assert "The plan is behind the" in (run.folder / "report.html").read_text()


def test_calibration_images_are_others_than_those_scored(own_study, tmp_path, rng):
    def summary(data, **options):
        run = run_experiment(own_study(data=data), out=tmp_path / str(len(data)), **QUIET)
        return run, run.plan(10, **options, **QUIET).summary

    _, spare = summary({"source": "data.npz", "count": 120}, overrides={"plan.count": 50})
    assert (spare["calibration_images"], spare["study_images_seen"]) == (50, 0)
    run, on_study = summary({"source": "data.npz"})
    assert on_study["study_images_seen"] == 120 and "unseen examples" in on_study["warnings"][0]
    rows = run.verify(samples=5, **QUIET)
    assert all(bool(row["held_out"]) == (row["ranking"] in ("plan", "calibration")) for row in rows)
    np.save(tmp_path / "more.npy", rng.normal(size=(30, 6, 6, 2)))
    given = run.plan(10, overrides={"plan.source": str(tmp_path / "more.npy")}, **QUIET).summary
    assert (given["calibration_images"], given["study_images_seen"]) == (30, 0)


def test_every_built_in_metric_has_a_plan(own_study, tmp_path):
    metrics = ["accuracy", {"kind": "top_k", "k": 2}, "cross_entropy"]
    metrics += [{"kind": "mean_output", "output": 0}, {"kind": "mean_squared_error", "output": 1}]
    device = {"model": "state-independent", "alpha": 0.15}
    run = run_experiment(own_study(metrics=metrics, device=device), out=tmp_path / "run", **QUIET)
    for output in run.summary["outputs"]:
        summary = run.plan(45, output=output, overrides={"plan.count": 200}, **QUIET).summary
        assert summary["output"] == output and summary["loss_with"] < 0.7 * summary["loss_without"]


@pytest.mark.crosssim
@pytest.mark.parametrize(
    "keys",
    [
        {"device": {"model": "PCMJoshi", "cell_bits": 0}},
        {"device": {"model": "SONOS", "adc_bits": 12}, "inference": "crosssim"},
    ],
)
def test_plans_through_crosssim(keys, linear_run):
    run, x = linear_run(simulator="crosssim", data={"count": 100}, **keys)
    run.plan(9, calibration=x, **QUIET)
    rows = rows_by_list(run.verify(samples=20, **QUIET))
    assert rows["plan", 9]["mean_interval"][1] < rows["curvature", 9]["mean_interval"][0]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--cells", "0"], "from 1 to 10,696"),
        (["--cells", "5", "--target", "1"], "not both"),
        (["--by", "rows"], "Did you mean 'row'"),
        (["--factor", "3", "--tries", "4"], "needs tolerance"),
        (["--factor", "3", "--tolerance", "0.01"], "not both"),
        (["--set", "seed=2"], "only the keys under 'plan'"),
    ],
)
def test_bad_requests(words, message, command, satellite_run):
    status, printed = command("plan", satellite_run.folder, *words)
    assert status == 2 and message in printed
