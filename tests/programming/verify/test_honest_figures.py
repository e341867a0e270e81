"""The digital network's figure, chips calibrated after drift, missed predictions, stale data."""

import numpy as np
import pytest

from analog_gsa import InputError, check_experiment, load_run, make_plan, run_experiment
from analog_gsa.api.run import findings_of
from analog_gsa.programming.verify import trial
from analog_gsa.report.terminal import show_plan, show_run, show_verification

torch = pytest.importorskip("torch")

QUIET = {"progress": False}
PLAIN = {"model": "state-independent", "alpha": 0.01, "cell_bits": 0}
AGED = {"model": "PCM", "drift_days": 30, "cell_bits": 0}


@pytest.fixture
def net():
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(24, 16), torch.nn.Tanh(), torch.nn.Linear(16, 4))


def inputs(seed, count=300):
    """They share three strong components, which the seed's parity chooses."""
    rng, mixing = np.random.default_rng(seed), np.random.default_rng(seed % 2).normal(size=(3, 24))
    return (rng.normal(size=(count, 3)) @ mixing + rng.normal(0, 0.1, (count, 24))).astype("f4")


def labelled(net, x):
    return x, net(torch.tensor(x)).argmax(1).numpy()


def settings(device, metric="divergence", **keys):
    return {"device": device, "metrics": metric, "simulator": "builtin"} | keys


def planned(folder, net, device, metric="divergence", scored=2, **keys):
    make_plan(
        settings(device, metric),
        rounds=3,
        model=net,
        calibration=inputs(0, 600),
        out=folder,
        **keys | QUIET,
    )
    return load_run(folder, model=net, data=labelled(net, inputs(scored)))


def gaps(rows):
    """Each ranking's warning of a missed prediction."""
    lines = ((row["ranking"], line) for row in rows for line in row.get("warnings", ()))
    return {ranking: line for ranking, line in lines if "predicted" in line}


def test_the_digital_figure_is_the_models_own(net, tmp_path, capsys):
    x, y = labelled(net, inputs(0))
    loss = torch.nn.functional.cross_entropy(net(torch.tensor(x)), torch.tensor(y)).item()
    wanted = pytest.approx({"cross_entropy": loss, "divergence": 0, "cosine": 1}, abs=1e-6)
    coarse = settings(PLAIN | {"cell_bits": 2}, ["cross_entropy", "divergence", "cosine"])
    checked = check_experiment(coarse, model=net, data=(x, y))
    assert checked["digital_metrics"] == wanted and checked["nominal"]["divergence"] > 1e-4
    coarse |= {"samples": 60, "estimator": {"initial_samples": 50}}
    run = run_experiment(coarse, model=net, data=(x, y), out=tmp_path / "run", **QUIET)
    assert load_run(run.folder).summary["digital_metrics"] == wanted
    show_run(findings_of(run))
    run.plan(rounds=1, **QUIET)
    show_plan(findings_of(run))
    assert capsys.readouterr().out.count(f"is {loss:.4g} in the digital network") == 2
    assert "Digital network" in (run.folder / "report.html").read_text()


def test_a_plan_learns_the_digital_figure_when_it_is_verified(net, tmp_path):
    run = planned(tmp_path / "plan", net, PLAIN | {"cell_bits": 2}, "accuracy")
    assert "digital_metrics" not in run.summary
    run.verify(ranking="plan", quick=True, samples=5, **QUIET)
    assert run.summary["digital_metrics"] == {"accuracy": 1}


def test_after_drift_each_way_is_calibrated_again_on_the_same_chips(
    net, tmp_path, monkeypatch, capsys
):
    run, written, program = planned(tmp_path / "plan", net, AGED), [], trial.ProgrammedChip
    monkeypatch.setattr(
        trial, "ProgrammedChip", lambda *given: written.append(1) or program(*given)
    )
    rows = {row["ranking"]: row for row in run.verify(quick=True, samples=5, **QUIET)}
    first = [name for name in rows if not name.startswith("recalibrated:")]
    assert len(written) == 5 * len(first)
    assert rows.keys() - set(first) == {f"recalibrated:{n}" for n in first if n != "layer-gain"}
    assert [name for name in first if rows[name]["calibrated_again"]] == ["layer-gain"]
    assert [name for name in rows if rows[name].get("whole_plan")] == ["plan"]
    plan, again = rows["plan"], rows["recalibrated:plan"]
    assert again["mean"] < plan["mean"] / 3
    assert again["cost"]["products"] == pytest.approx(
        plan["cost"]["products"] + again["again_cost"]["products"]
    )
    assert "date from programming" in gaps(rows.values())["plan"]

    findings = findings_of(run)
    show_verification(findings, findings.verification)
    for text in (capsys.readouterr().out, (run.folder / "report.html").read_text()):
        assert text.index("cell, calibrated at that age") < text.index("no remedy, as programmed")
        assert "one gain per layer, set at that age" in text and "chip again takes" in text

    # The curve against time reaches the same chips at that age, with other noise in the products.
    for row in run.verify(ranking="plan", ages=[30], samples=5, **QUIET):
        name = "recalibrated:" * row["age"]["calibrated_again"] + row["ranking"]
        assert rows[name]["mean_interval"][0] < row["mean"] < rows[name]["mean_interval"][1]
    run.plan(rounds=1, calibration=inputs(0), **QUIET)
    assert not any("plan" in row["ranking"] for row in run.verification)


def test_one_ranking_and_a_search_are_calibrated_again_too(net, tmp_path):
    run = planned(tmp_path / "plan", net, AGED)
    rows = {r["ranking"]: r for r in run.verify(ranking="plan", quick=True, samples=5, **QUIET)}
    assert list(rows) == ["none", "plan", "layer-gain", "recalibrated:none", "recalibrated:plan"]
    between = np.sqrt(rows["plan"]["mean"] * rows["recalibrated:plan"]["mean"])
    found = run.verify(ranking="plan", target=between, samples=5, **QUIET)
    reached = {row["ranking"]: row["target"]["reached"] for row in found}
    assert reached == {"plan": False, "recalibrated:plan": True}


@pytest.mark.parametrize(
    ("device", "keys"),
    [(PLAIN, {}), (AGED | {"calibration": "gain"}, {}), (AGED, {"corrections": "none"})],
)
def test_no_row_is_added_where_it_would_say_nothing_new(net, tmp_path, device, keys):
    run = planned(tmp_path / "plan", net, device, **keys)
    rows = run.verify(ranking="plan", quick=True, samples=5, **QUIET)
    assert not any("again_cost" in row for row in rows)


@pytest.mark.parametrize(
    "metric", ["divergence", "cosine", "cross_entropy", "perplexity", "accuracy", "mean_output"]
)
def test_a_missed_prediction_is_named_and_a_met_one_is_not(net, tmp_path, metric):
    run = planned(tmp_path / "plan", net, PLAIN, metric)
    keys = {"ranking": "plan", "quick": True, "samples": 20} | QUIET
    assert not gaps(run.verify(**keys))
    assert "cause is relaxation" in gaps(run.verify(relaxation=0.3, **keys))["plan"]
    assert "far from the" in (run.folder / "report.html").read_text()


@pytest.mark.parametrize(
    ("device", "scored", "keys", "cause"),
    [
        (PLAIN, 1, {}, "unlike the scored ones"),
        (PLAIN, 2, {"adc_bits": 3}, "adc_bits 3 in place of"),
        (PLAIN | {"cell_bits": 2, "alpha": 0.001}, 2, {}, "the mapping"),
    ],
)
def test_the_likely_cause_is_named(net, tmp_path, device, scored, keys, cause):
    run = planned(tmp_path / "plan", net, device, scored=scored)
    rows = run.verify(ranking="plan", quick=True, samples=20, **keys | QUIET)
    assert cause in gaps(rows)["plan"]


def test_nothing_found_on_other_data_is_kept(net, tmp_path):
    def verified(name, *steps):
        folder = tmp_path / name
        make_plan(settings(PLAIN), 40, model=net, calibration=inputs(0), out=folder, **QUIET)
        for seed, keys in steps:
            load_run(folder, model=net, data=inputs(seed)).verify(samples=5, **keys | QUIET)
        return load_run(folder)

    def exported(run):
        run.export(tmp_path / "list.csv", ranking="curvature", top=40)
        return (tmp_path / "list.csv").read_text()

    curvature, search = {"ranking": "curvature", "quick": True}, {"ranking": "plan", "target": 1}
    both = verified("both", (2, curvature), (2, search), (1, curvature))
    fresh = verified("fresh", (1, curvature))
    assert exported(both) == exported(fresh) and both.verification == fresh.verification
    assert len(verified("same", (2, curvature), (2, search)).verification) == 3
    with pytest.raises(InputError, match="needs the network"):
        exported(verified("other", (2, curvature), (1, search)))


def test_explain_tries_its_remedies_again_for_other_calibration_examples(net, tmp_path):
    def remedies(name, *seeds):
        for seed in seeds:
            np.save(tmp_path / "x.npy", inputs(seed))
            keys = {"samples": 60, "estimator": {"initial_samples": 50}}
            study = settings(PLAIN, plan={"source": str(tmp_path / "x.npy")}, **keys)
            run = run_experiment(study, model=net, data=inputs(2), out=tmp_path / name, **QUIET)
            found = run.explain(samples=10, remedy_samples=5, **QUIET)["remedies"]
        return found

    assert remedies("both", 0, 1) == remedies("fresh", 1)
