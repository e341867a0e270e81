"""`--quick` for `explain` and `verify`, and `verify --ranking`."""

import shutil

import numpy as np
import pytest

from analog_gsa import InputError, load_run, run_experiment
from analog_gsa.explain.contest import chips_needed
from analog_gsa.report import page
from analog_gsa.report.explanation import best_remedy
from analog_gsa.results.folder import RunFolder
from analog_gsa.results.hdf5 import load_tree
from benchmarks.speed.coverage import coverage

torch = pytest.importorskip("torch")
QUIET = {"progress": False}
FEW = {"samples": 8, **QUIET}
COMPARISONS = ("beats_sobol", "beats_calibration", "behind")


@pytest.fixture(scope="module")
def studied(tmp_path_factory):
    """Two layers, of which the first has a weight that sets the scale of all its errors."""
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(20, 16), torch.nn.ReLU(), torch.nn.Linear(16, 4))
    model[0].weight.data[1, 0] = 3
    x = np.random.default_rng(0).normal(1, 1, (300, 20)).astype("f4")
    settings = {
        "device": {"model": "state-independent", "alpha": 0.02},
        "metrics": {"kind": "mean_output", "output": 0},
        "simulator": "builtin",
        "method": "gradient",
        "samples": 100,
        "gradient": {"check_samples": 20},
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(page, "MOST_ILLUSTRATED", 0)
        out = tmp_path_factory.mktemp("quick") / "run"
        run_experiment(settings, model=model, data=x, out=out, **QUIET)
    return out, {"model": model, "data": x}


@pytest.fixture
def run(studied, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "MOST_ILLUSTRATED", 0)
    folder, supplied = studied
    return load_run(shutil.copytree(folder, tmp_path / "run"), **supplied)


def by_procedure(rows):
    return {(row["ranking"], row["weights"]): row for row in rows}


def figures(row):
    return {key: value for key, value in row.items() if key not in COMPARISONS}


def test_only_the_remedies_that_may_be_best_get_every_chip(rng):
    noise = rng.normal(0, 0.001, (6, 40))
    noise[3] = 0.1 * (-1) ** np.arange(40)
    # No change; the best; a clear loser; one too noisy to tell; one as good; a better digital one.
    losses = np.array([1, 0.1, 0.5, 0.11, 0.101, 0])[:, None] + noise
    is_analog = [True] * 5 + [False]
    needed = chips_needed(lambda remedy, chips: losses[remedy, :chips], is_analog, 40)
    assert needed == [40, 40, 10, 40, 10, 10]


def test_a_digital_remedy_goes_on_while_no_analog_one_helps(rng):
    losses = np.array([1, 1.2, 0.1, 0.5])[:, None] + rng.normal(0, 0.01, (4, 40))
    is_analog = [True, True, False, False]
    needed = chips_needed(lambda remedy, chips: losses[remedy, :chips], is_analog, 40)
    assert needed == [40, 40, 40, 10]


def test_the_intervals_of_stopped_remedies_cover_on_a_skewed_metric():
    replicates = 150
    found = coverage(skewness=1, replicates=replicates)
    assert found.share_of_chips < 0.6
    # Each replicate stops several remedies, but they are not independent, so it counts as one.
    error = np.sqrt(0.95 * 0.05 / replicates)
    assert (found.stopped > 0.95 - 2 * error).all()
    assert (found.quick > found.whole - 2 * error).all()


def test_quick_explain_quotes_the_same_remedy_from_fewer_chips(run):
    quick = run.explain(quick=True, **QUIET)
    quoted = best_remedy(RunFolder(run.folder).explanation()).change
    chips = {remedy["change"]: remedy["samples"] for remedy in quick["remedies"]}
    stored = load_tree(run.folder / "explain.h5")["0"]
    assert {name: len(one["values"]) for name, one in stored["changes"].items()} == chips
    assert quick["samples"] == len(stored["samples"]) == 60
    assert chips["none"] == chips[quoted] == 40 and sum(chips.values()) < 0.75 * 40 * len(chips)
    assert "got only the first of the chips" in (run.folder / "report.html").read_text()

    whole = run.explain(samples=60, **QUIET)
    assert whole["layers"] == quick["layers"]
    for early, late in zip(quick["remedies"], whole["remedies"], strict=True):
        assert late["samples"] == 40
        assert (early == late) == (early["samples"] == 40)
    assert "got only the first of the chips" not in (run.folder / "report.html").read_text()
    assert run.explain(quick=True, samples=70, **QUIET)["samples"] == 70


def test_quick_verify_gives_the_quoted_rows_unchanged(run):
    whole = by_procedure(run.verify(**FEW))
    quick = by_procedure(run.verify(quick=True, **FEW))
    assert quick == {
        key: row
        for key, row in whole.items()
        if key[0] in ("none", "all")
        or (row.get("quoted") and key[0] not in ("magnitude", "random"))
    }
    assert len(quick) < len(whole) / 2 and by_procedure(run.verification) == quick


def test_quick_is_refused_with_a_search(run):
    with pytest.raises(InputError, match="`quick` leaves out the curves"):
        run.verify(quick=True, target="std=0.01", **FEW)


def test_one_ranking_is_measured_alone(run, monkeypatch):
    monkeypatch.setattr(page, "MOST_ILLUSTRATED", 1)  # its figure has no row for every cell
    alone = by_procedure(run.verify(ranking="magnitude", **FEW))
    assert {ranking for ranking, _ in alone} == {"none", "magnitude"} and len(alone) > 3
    assert RunFolder(run.folder).curvature(0) is None
    monkeypatch.setattr(page, "MOST_ILLUSTRATED", 0)
    whole = by_procedure(run.verify(**FEW))
    shared = alone.keys() & whole.keys()
    assert len(shared) >= 2 and all(figures(alone[key]) == figures(whole[key]) for key in shared)
    assert len(run.verify(ranking="sobol", quick=True, **FEW)) == 2


@pytest.mark.parametrize("changed", [{}, {"samples": 9}, {"factor": 3}, {"read_cost": 2}])
def test_other_rankings_stay_only_under_the_same_settings_and_chips(run, changed):
    whole = by_procedure(run.verify(**FEW))
    added = by_procedure(run.verify(ranking="curvature", **FEW | changed))
    assert len(run.verification) == len(added if changed else whole)
    assert by_procedure(run.verification) == (added if changed else whole)


def test_a_ranking_keeps_the_others_at_the_same_ages(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "MOST_ILLUSTRATED", 0)
    settings = {
        "device": {"model": "PCM"},
        "metrics": {"kind": "mean_output", "output": 0},
        "method": "gradient",
        "samples": 100,
        "gradient": {"check_samples": 20},
        "simulator": "builtin",
    }
    torch.manual_seed(0)
    given = {"model": torch.nn.Linear(20, 4), "data": torch.rand(300, 20)}
    run = run_experiment(settings, out=tmp_path / "run", **given, **QUIET)
    for ranking, ages, stored in (
        ("calibration", [1, 10], {"calibration"}),
        ("layer-gain", [1, 10], {"calibration", "layer-gain"}),
        ("calibration", [1], {"calibration"}),
    ):
        run.verify(ranking=ranking, ages=ages, **FEW)
        assert {row["ranking"] for row in run.verification} == {"none", *stored}
