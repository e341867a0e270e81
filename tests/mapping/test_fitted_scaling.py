"""`scaling: fitted` and `row_scaling`."""

import numpy as np
import pytest

from analog_gsa import load_run, make_plan, run_experiment
from analog_gsa.api.settings import supplied_again
from analog_gsa.crossbar import Crossbar
from analog_gsa.hardware.device import Device
from analog_gsa.hardware.simulators import make_sampler
from analog_gsa.mapping.fitting import ErrorCurve, with_column_limits, with_row_gains
from analog_gsa.report import page
from analog_gsa.results.folder import RunFolder
from analog_gsa.results.tables import mapping_table
from analog_gsa.study.current import results_of
from analog_gsa.study.reanalyze import Reanalysis
from analog_gsa.subject import subject
from analog_gsa.subject.stored import reopen_without_study

NOISY = {"model": "state-independent", "alpha": 0.1, "Rmin": 1e4, "Rmax": 1e6}
FITTED = {"scaling": "fitted", "row_scaling": True}
SIMULATORS = ["builtin", pytest.param("crosssim", marks=pytest.mark.crosssim)]
LAYOUTS = {"dense": ((1, 40, 6), {}), "groups": ((9, 4, 6), {"groups": 2})}
LAYOUTS["gru"] = ((1, 40, 6), {"gru": True})


def heavy_tailed(rng, layout="dense"):
    shape, keys = LAYOUTS[layout]
    layer = Crossbar(0, "layer", rng.standard_t(3, shape).astype("f4"), **keys)
    return layer, rng.lognormal(0, 1, layer.shape[0])[layer.cells()[0]] ** 2


def test_a_limit_is_where_the_formula_is_least(rng):
    layer, curvature = heavy_tailed(rng)
    errors = ErrorCurve(np.full(257, 0.2**2, "f4"))
    limits = with_column_limits(layer, curvature, errors).column_limits
    sizes, curvature = np.abs(layer.weights[0]), curvature.reshape(40, 6)

    def loss(c):
        return (curvature * ((sizes - c).clip(0) ** 2 + (0.2 * c) ** 2)).sum(axis=0)

    least = np.min([loss(share * sizes.max(axis=0)) for share in np.linspace(0, 1, 999)], axis=0)
    assert (limits < sizes.max(axis=0)).all()
    np.testing.assert_allclose(loss(limits), least, rtol=0.02)  # limits are tried 5% apart


@pytest.mark.parametrize("simulator", SIMULATORS)
@pytest.mark.parametrize("core", ["balanced", "offset"])
def test_the_error_is_that_of_the_device_and_core(simulator, core):
    keys = {"alpha": 0.01, "cell_bits": 0, "Rmax": 2e4, "clip_conductance": False, "core": core}
    curve = ErrorCurve.of(Device.model_validate(NOISY | keys), simulator)
    expected = {"balanced": 2, "offset": 4}[core] * (0.01 / 0.5) ** 2
    assert curve.values.mean() == pytest.approx(expected, rel=0.02)  # of 262,144 cells


@pytest.mark.parametrize("simulator", SIMULATORS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_fit_lowers_the_loss_and_the_gains_factor(rng, simulator, layout):
    layer, curvature = heavy_tailed(rng, layout)
    errors = ErrorCurve.of(Device.model_validate(NOISY), simulator)
    by_rows = with_row_gains(layer, curvature, by_column=True)
    mappings = [
        (layer, {"scaling": "column"}),
        (with_column_limits(layer, curvature, errors), {"scaling": "fitted"}),
        (with_column_limits(by_rows, curvature, errors), FITTED),
    ]
    losses = []
    for own, keys in mappings:
        sampler = make_sampler(simulator, [own], [Device.model_validate(NOISY | keys)])
        (mapped,) = sampler.layout.mapped
        held = sampler.draw(np.random.SeedSequence(0).spawn(100)) * mapped.gains()
        losses.append(((held - layer.weights.ravel()) ** 2 @ curvature).mean())
    assert losses[0] > losses[1] > losses[2]
    np.testing.assert_allclose(mapped.row_gain, own.row_gains, rtol=1e-5)
    np.testing.assert_allclose(mapped.limits, own.column_limits, rtol=1e-5)


@pytest.mark.parametrize("scaling", ["layer", "column"])
def test_row_gains_alone_change_no_weight(rng, scaling):
    layer, curvature = heavy_tailed(rng, "gru")
    device = Device.model_validate(
        NOISY | {"cell_bits": 0, "row_scaling": True, "scaling": scaling}
    )
    sampler = make_sampler("builtin", [with_row_gains(layer, curvature, True)], [device])
    held = sampler.targets.effective * sampler.layout.mapped[0].gains()
    np.testing.assert_allclose(held, layer.weights.ravel(), atol=1e-5)


@pytest.mark.parametrize("scaling", ["layer", "column"])
def test_row_gains_do_no_harm_where_nothing_is_clipped(rng, scaling):
    layer = Crossbar(0, "layer", rng.uniform(-1, 1, (1, 40, 60)).astype("f4"))
    curvature = rng.lognormal(0, 1, 40).repeat(60)
    scaled = with_row_gains(layer, curvature, scaling == "column", clips=False)
    losses = []
    for mapped, keys in ((layer, {}), (scaled, {"row_scaling": True})):
        device = Device.model_validate(NOISY | keys | {"scaling": scaling})
        gains = make_sampler("builtin", [mapped], [device]).layout.mapped[0].gains()
        losses.append(gains**2 @ curvature)
    assert losses[1] <= 1.001 * losses[0]


def test_a_stored_run_never_fits_again(tmp_path, rng, monkeypatch):
    torch = pytest.importorskip("torch")
    monkeypatch.setattr(page, "MOST_ILLUSTRATED", 0)
    torch.manual_seed(0)
    model = torch.nn.Linear(12, 3)
    x = (rng.normal(size=(100, 12)) * rng.lognormal(size=12)).astype("f4")
    given = {"model": model, "data": (x, model(torch.tensor(x)).detach().numpy())}
    settings = {"device": NOISY | FITTED, "metrics": "mean_squared_error", "simulator": "builtin"}
    settings |= {"estimator": {"initial_samples": 50}, "verify": {"samples": 5}}
    out = tmp_path / "run"
    run_experiment(settings, **given, out=out, samples=60, progress=False)
    monkeypatch.setattr(subject, "fitted_layers", None)
    run_experiment(settings, **given, out=out, samples=70, progress=False)
    assert load_run(out, **given).verify(progress=False)
    (tmp_path / "again").mkdir()
    reanalysis = Reanalysis(RunFolder.open(out), {"estimator.bins": 5})
    (layer,) = reanalysis.write(RunFolder.at(tmp_path / "again"), False).layers
    assert layer.row_gains.min() < 0.7 and layer.column_limits.shape == (3,)


def test_a_plan_keeps_what_it_fitted_on_data_from_python(tmp_path, rng):
    torch = pytest.importorskip("torch")
    model = torch.nn.Linear(6, 3)
    torch.nn.init.ones_(model.weight)
    x = rng.normal(size=(300, 6)).astype("f4")
    loud_first = x * np.float32([16, 1, 1, 1, 1, 1])
    settings = {"device": NOISY | FITTED, "metrics": "mean_squared_error", "simulator": "builtin"}
    out = tmp_path / "plan"
    make_plan(settings, 2, model=model, calibration=loud_first, out=out, progress=False)
    folder = RunFolder.open(out)
    results = results_of(folder)
    (layer,) = results.layers
    assert layer.row_gains[0] == pytest.approx(16**-0.5, rel=0.2)
    columns = mapping_table(results.layout, np.arange(layer.size))
    held = columns["gain"] * columns["input_gain"] * (columns["g_plus"] - columns["g_minus"])
    (planned,) = folder.plan().layout.mapped
    np.testing.assert_allclose(held, planned.targets().effective * planned.gains(), rtol=1e-4)
    supplied = supplied_again(results.experiment, model=model, data=x, metric=None)
    reopened = reopen_without_study(folder, results, {}, supplied)
    np.testing.assert_array_equal(reopened.layout.mapped[0].gains(), planned.gains())
