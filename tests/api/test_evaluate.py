"""`evaluate`: what a network scores on simulated chips, with no study and no plan."""

import json

import numpy as np
import pytest
from scipy import stats

from analog_gsa import InputError, check_experiment, evaluate_experiment, load_run, make_plan
from analog_gsa.subject.subject import Subject

torch = pytest.importorskip("torch")

ALPHA, ROWS = 0.01, 24
PLAIN = {"model": "state-independent", "alpha": ALPHA, "Rmin": 1e4, "Rmax": 1e5, "cell_bits": 0}
PLAIN |= {"clip_conductance": False}
PCM = {"model": "PCM"}
RNG = np.random.default_rng(3)
WEIGHTS = RNG.uniform(0.3, 1, (8, ROWS)).astype("f4") * RNG.choice([-1, 1], (8, ROWS)).astype("f4")
X, CALIBRATION = RNG.normal(size=(2, 200, ROWS)).astype("f4")
Y = X @ WEIGHTS.T


def size(outputs, labels):
    """The outputs' size, as a share of the digital network's."""
    return np.abs(outputs).mean(axis=1) / np.abs(Y).mean()


def arguments(device, metrics="mean_squared_error", **keys):
    layer = torch.nn.Linear(ROWS, 8, bias=False)
    layer.weight.data = torch.tensor(WEIGHTS)
    settings = {"device": device, "metrics": metrics, "simulator": "builtin"} | keys
    return {"path_or_name": settings, "model": layer, "data": (X, Y)}


def evaluated(device, metrics="mean_squared_error", settings=None, **keys):
    keys = {"calibration": CALIBRATION, "chips": 5, "progress": False} | keys
    return evaluate_experiment(**arguments(device, metrics, **(settings or {})), **keys)


def column(found, key):
    return [row[key] for row in found["results"]]


def test_the_mean_is_the_one_that_the_errors_imply_and_nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = evaluated(PLAIN, chips=200)
    (row,) = found["results"]
    weight_variance = 2 * (ALPHA / 0.9 * np.abs(WEIGHTS).max()) ** 2  # two devices, Gmin = Gmax/10
    expected = weight_variance * (X**2).sum(axis=1).mean()
    error = stats.sem(row["values"])
    assert error < 0.01 * expected
    assert row["mean"] == pytest.approx(expected, abs=4 * error)
    assert row["std"] == pytest.approx(np.std(row["values"], ddof=1))
    assert row["mean_interval"] == pytest.approx(stats.t.interval(0.95, 199, row["mean"], error))
    assert (row["output"], row["days"], found["drift_compensation"]) == (
        "mean_squared_error",
        0,
        "none",
    )
    assert any("not used" in note for note in found["notes"])
    assert not list(tmp_path.iterdir())


def test_the_digital_and_the_mapped_figure_are_those_of_check():
    coarse = PLAIN | {"cell_bits": 2}
    found, checked = evaluated(coarse), check_experiment(**arguments(coarse))
    assert (found["digital"], found["nominal"]) == (checked["digital_metrics"], checked["nominal"])
    assert found["digital"]["mean_squared_error"] < 1e-9 < found["nominal"]["mean_squared_error"]


def test_the_chips_are_those_that_verify_measures(tmp_path):
    given = arguments(PCM)
    make_plan(**given, calibration=CALIBRATION, rounds=1, out=tmp_path, progress=False)
    run = load_run(tmp_path, model=given["model"], data=given["data"])
    rows = run.verify(ranking="layer-gain", ages="1h,1y", samples=5, progress=False)
    for ranking, compensated in (("none", False), ("layer-gain", True)):
        means = [
            row["mean"]
            for row in rows
            if (row["ranking"], row["age"]["calibrated_again"]) == (ranking, compensated)
        ]
        found = evaluated(PCM, ages=["1h", "1y"], drift_compensation=compensated)
        assert column(found, "mean") == pytest.approx(means, rel=1e-5)


def test_the_drift_gain_restores_what_drift_takes_and_can_be_turned_off():
    restored = evaluated(PCM, size, ages="1y")
    drifted = evaluated(PCM, size, ages="1y", drift_compensation=False)
    # With the usual exponent of 0.049 to 0.06, a year leaves 42 to 50% of a conductance.
    assert 0.42 < drifted["results"][0]["mean"] < 0.52
    assert restored["results"][0]["mean"] == pytest.approx(1, abs=0.03)
    assert (restored["drift_compensation"], drifted["drift_compensation"]) == ("layer-gain", "none")
    assert "usual drift gain" in restored["notes"][0]
    assert "drift_compensation=False" in restored["notes"][0]
    assert "Drift is not compensated" in drifted["notes"][0]


@pytest.mark.parametrize("ages", [None, "1y"])
def test_a_device_with_its_own_calibration_gets_that_instead(ages):
    device = PCM | {"calibration": "gain", "drift_days": 365}
    renewed, once = (evaluated(device, size, ages=ages, drift_compensation=on) for on in (1, 0))
    assert (renewed["drift_compensation"], once["drift_compensation"]) == ("gain", "none")
    assert renewed["results"][0]["mean"] == pytest.approx(1, abs=0.03)
    assert 0.42 < once["results"][0]["mean"] < 0.52
    assert column(renewed, "days") == column(once, "days") == [365]


def test_without_ages_the_chips_have_the_age_in_their_settings():
    asked = evaluated(PCM, ages=7, drift_compensation=False)
    stated = evaluated(PCM | {"drift_days": "7d"}, drift_compensation=False)
    listed = evaluated(PCM, settings={"verify": {"ages": "7d"}}, drift_compensation=False)
    replaced = evaluated(PCM | {"drift_days": 365}, ages=7, drift_compensation=False)
    assert asked["results"] == stated["results"] == listed["results"] == replaced["results"]


def test_rows_keep_the_order_given_and_do_not_depend_on_the_other_rows(monkeypatch):
    runs, scoring = [], Subject.evaluate

    def counted(subject, chips, *others):
        runs.extend(chips)
        return scoring(subject, chips, *others)

    monkeypatch.setattr(Subject, "evaluate", counted)
    found = evaluated(PCM, ["mean_squared_error", size], ages=["1y", 0, "1h", 365])
    assert len(runs) == 5 * 3
    assert column(found, "output") == ["mean_squared_error"] * 4 + ["size"] * 4
    assert column(found, "days") == pytest.approx([365, 0, 1 / 24, 365] * 2)
    assert found["results"][0] == found["results"][3]
    alone = evaluated(PCM, size, ages=np.array([1 / 24]), chips=3)
    assert column(alone, "values")[0] == pytest.approx(found["results"][6]["values"][:3], rel=1e-5)


def test_the_same_chips_are_followed_through_the_ages():
    early, late = column(evaluated(PCM | {"stuck_off": 0.02}, ages="1h,1d", chips=30), "values")
    assert np.corrcoef(early, late)[0, 1] > 4 / np.sqrt(30)


def test_a_seed_fixes_the_chips():
    first, again, other = (evaluated(PCM, seed=seed)["results"] for seed in (1, 1, 2))
    assert first == again != other


def test_one_chip_has_no_spread(tmp_path):
    found = evaluated(PCM, chips=1, out=tmp_path)
    (row,) = found["results"]
    assert (row["values"], row["std"], row["mean_interval"]) == ([row["mean"]], None, None)
    assert any("One chip" in note for note in found["notes"])


def test_a_chip_without_programming_errors_scores_its_mapped_figure():
    found = evaluated(PLAIN | {"alpha": 0, "cell_bits": 2}, chips=2)
    nominal = found["nominal"]["mean_squared_error"]
    assert found["results"][0]["values"] == pytest.approx([nominal] * 2, rel=1e-5)
    assert nominal > 0.01


def test_a_language_models_perplexity():
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    sizes = {"n_embd": 16, "n_layer": 1, "n_head": 2, "n_positions": 12, "vocab_size": 50}
    config = transformers.GPT2Config(
        **sizes, initializer_range=0.5, bos_token_id=None, eos_token_id=None
    )
    model = transformers.GPT2LMHeadModel(config).eval()
    starts = torch.arange(1, 41)[:, None]
    tokens = model.generate(
        starts, attention_mask=torch.ones_like(starts), max_length=12, do_sample=True
    )
    with torch.no_grad():
        perplexity = model(tokens[:20], labels=tokens[:20]).loss.exp().item()
    restored, drifted = (
        evaluate_experiment(
            {"device": PCM, "metrics": "perplexity", "simulator": "builtin"},
            model=model,
            data=tokens[:20],
            calibration=tokens[20:],
            chips=5,
            ages="1y",
            drift_compensation=compensated,
            progress=False,
        )
        for compensated in (True, False)
    )
    assert restored["digital"]["perplexity"] == pytest.approx(perplexity, rel=1e-4)
    assert perplexity < restored["results"][0]["mean"] < drifted["results"][0]["mean"]


def test_calibrating_on_scored_examples_is_never_silent():
    assert not evaluated(PCM)["warnings"]
    for calibration in (None, X[:50]):
        (warning,) = evaluated(PCM, calibration=calibration)["warnings"]
        assert "scored examples also served to calibrate" in warning
    assert evaluated(PLAIN | {"scaling": "fitted"}, calibration=None)["warnings"]
    assert not evaluated(PLAIN, calibration=None)["warnings"]


def test_the_drift_gain_is_found_on_the_calibration_examples():
    first, second = (evaluated(PCM, calibration=x)["results"] for x in np.split(CALIBRATION, 2))
    assert first != second


@pytest.mark.parametrize(
    ("device", "keys", "message"),
    [
        (PLAIN, {"ages": "1y"}, "no layer's device changes with age"),
        (PCM, {"ages": ["1h", "1m"]}, "'1m' is not a time"),
        (PCM, {"ages": [-1]}, "ages.0"),
        (PCM, {"ages": [float("nan")]}, "ages.0"),
        (PCM, {"ages": float("inf")}, "ages.0"),
        (PCM, {"chips": 0}, "chips: got 0"),
        (PCM, {"chips": 2.5}, "chips"),
        (PCM, {"calibration": CALIBRATION[:, :5]}, "calibration"),
    ],
)
def test_bad_requests_are_refused_by_name(device, keys, message):
    with pytest.raises(InputError, match=message):
        evaluated(device, **keys)


def test_what_will_not_fit_is_refused(monkeypatch):
    monkeypatch.setenv("ANALOG_GSA_MEMORY_GB", "0.5")
    with pytest.raises(InputError, match="Evaluating 192 weights"):
        evaluated(PCM)


def test_only_an_earlier_evaluation_is_replaced(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for chips in (2, 3):
        found = evaluated(PLAIN, chips=chips, out=tmp_path)
        assert json.loads((tmp_path / "evaluation.json").read_text()) == found
    assert found["format_version"] == 1
    assert (tmp_path / "evaluation.png").read_bytes().startswith(b"\x89PNG")
    for name in ("a.json", "b.png", "state.h5"):
        (tmp_path / name).write_text("[1]")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for name in ("a.json", "b.json", "notes.txt", "verification.json"):
        with pytest.raises(InputError, match=r"Give another `out`|belongs to the run"):
            evaluated(PLAIN, out=tmp_path / name)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.crosssim
def test_circuits_are_compensated_too_and_add_their_converters_error():
    circuits = {"simulator": "crosssim", "inference": "crosssim"}
    metrics = [size, "mean_squared_error"]
    exact = evaluated(PCM, metrics, ages="1y")
    found = evaluated(PCM | {"adc_bits": 4}, metrics, circuits, ages="1y")
    assert found["inference"] == "crosssim"
    assert found["results"][0]["mean"] == pytest.approx(1, abs=0.05)
    assert found["results"][1]["mean"] > exact["results"][1]["mean_interval"][1]


def test_the_command_on_a_keras_model(own_study, command, tmp_path, rng, monkeypatch):
    experiment = own_study(device=PCM)
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    np.save("mine.npy", rng.normal(size=(40, 6, 6, 2)).astype("f4"))
    words = ("--chips", 3, "--ages", "1y,1h", "--calibration", "mine.npy", "--out", "found.json")
    status, printed = command("evaluate", experiment, *words)
    found = json.loads((tmp_path / "elsewhere/found.json").read_text())
    assert status == 0
    assert "accuracy is 1 in the digital network" in printed
    assert f"After 1 year: mean {found['results'][0]['mean']:.4g} (95% interval" in printed
    assert "Turn that off with --no-drift-compensation" in printed
    assert "calibrated on 40 examples of" in printed
    status, printed = command("evaluate", experiment, "--chips", 1, "--no-drift-compensation")
    assert status == 0 and "Drift is not compensated" in printed
