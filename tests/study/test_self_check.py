import numpy as np
import pytest

from analog_gsa import load_run, run_experiment
from analog_gsa.sobol.fit import self_check
from analog_gsa.study.self_check import CheckSize, check_size

IMAGES, IMAGE_VARIANCE, VARIANCE = 1000, 0.2, 0.01  # about those of ResNet-14's accuracy


def verdicts(size, explained, rng, replicates):
    """The slope and R² of many self-checks of a fit that is right."""
    noise = IMAGE_VARIANCE * (1 / size.subset - 1 / IMAGES) if size.subset else 0.0
    shape = (replicates, size.realizations)
    predicted = rng.normal(0, np.sqrt(explained * VARIANCE), shape)
    actual = predicted + rng.normal(0, np.sqrt((1 - explained) * VARIANCE + noise), shape)
    found = [self_check(*pair, explained, 0, noise) for pair in zip(predicted, actual, strict=True)]
    return np.array([(verdict.slope, verdict.r_squared) for verdict in found])


@pytest.mark.parametrize("explained", [0.2, 0.4, 0.8])
def test_a_check_on_subsets_is_as_sharp_as_the_full_evaluations_that_it_stands_for(explained, rng):
    unexplained, replicates = np.array([(1 - explained) * VARIANCE]), 3000
    size = check_size(120, IMAGES, np.array([IMAGE_VARIANCE]), unexplained)
    assert size.realizations * size.subset < 120 * IMAGES / 2
    full, subsets = (
        verdicts(tried, explained, rng, replicates) for tried in (CheckSize(120), size)
    )
    # The ratio of two standard deviations has a relative error of 1 / sqrt(replicates).
    assert (subsets.std(axis=0) / full.std(axis=0) < 1 + 3 / replicates**0.5).all()
    error = full.std(axis=0) * (2 / replicates) ** 0.5
    assert (abs(subsets.mean(axis=0) - full.mean(axis=0)) < 4 * error).all()


@pytest.mark.parametrize("unexplained", [1e-4, 0.0, -1e-3])
def test_all_images_are_used_where_the_noise_of_subsets_would_drown_a_metric(unexplained):
    variances = np.array([IMAGE_VARIANCE, IMAGE_VARIANCE]), np.array([VARIANCE, unexplained])
    assert check_size(120, IMAGES, *variances) == CheckSize(120)


def test_a_run_on_subsets_checks_itself_on_subsets_and_only_once(tmp_path):
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    # Two layers' errors multiply, which leaves a good part of the variance unexplained.
    net = torch.nn.Sequential(torch.nn.Linear(4, 6), torch.nn.Tanh(), torch.nn.Linear(6, 1))
    x = (1 + 0.5 * torch.randn(2000, 4)).numpy()
    settings = {
        "device": {"model": "state-independent", "alpha": 0.3},
        "metrics": {"kind": "mean_output", "output": 0},
        "simulator": "builtin",
        "method": "gradient",
        "samples": 600,
        "data": {"subset": 8},
        "gradient": {"check_samples": 80},
    }
    given = {"model": net, "data": x, "out": tmp_path / "run", "progress": False}
    run = run_experiment(settings, **given)
    (entry,) = run.summary["outputs"].values()
    check = entry["check"]
    assert check["passed"] and check["samples"] == 100 and check["images"] <= 1000
    assert f"of {check['images']} examples each" in (run.folder / "report.html").read_text("utf-8")
    assert load_run(run.folder).summary["outputs"] == run.summary["outputs"]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("analog_gsa.study.loop.check_fit", lambda *_: pytest.fail("checked again"))
        run_experiment(settings, **given)
    longer = run_experiment(settings, overrides={"gradient.check_samples": 100}, **given)
    assert next(iter(longer.summary["outputs"].values()))["check"]["samples"] == 125
