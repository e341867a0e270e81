import tracemalloc

import numpy as np
import pytest

from analog_gsa import InputError, run_experiment
from analog_gsa.sobol.estimator import Start
from analog_gsa.sobol.methods import METHODS
from analog_gsa.study.study import Study


@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize(
    ("method", "partition"),
    [("gradient", "equidistant"), ("binned", "quantile"), ("binned", "adaptive")],
)
def test_an_estimators_footprint_is_what_it_holds(method, partition, outputs, rng):
    inputs = 3000
    x, y = rng.random((200, inputs), np.float32), rng.random((200, outputs))
    gradient = rng.random((200, outputs, inputs), np.float32)
    start = Start(x[0], outputs, lambda count: x[:count], 10, partition, initial_samples=200)

    def filled():
        estimator = METHODS[method].start(start)
        estimator.update(x, y, gradient)
        return estimator

    filled()  # compiles the kernels
    tracemalloc.start()
    estimator = filled()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held / inputs == pytest.approx(estimator.footprint(start).state, rel=0.03)


@pytest.mark.parametrize("method", ["gradient", "binned"])
def test_a_study_whose_sums_alone_would_fit_is_refused_before_any_work(
    method, tmp_path, monkeypatch
):
    torch = pytest.importorskip("torch")
    settings = {
        "device": {"model": "state-independent", "alpha": 0.01},
        "metrics": {"kind": "mean_output", "output": 0},
        "simulator": "builtin",
        "method": method,
        "estimator": {"bins": 2, "initial_samples": 10},
    }
    monkeypatch.setenv("ANALOG_GSA_MEMORY_GB", "0.2")  # 200 bytes for each weight
    monkeypatch.setattr(Study, "realize", lambda *_: pytest.fail("A realization was evaluated."))
    given = {"model": torch.nn.Linear(1000, 1000), "data": np.ones((4, 1000), "f4")}
    message = f"A {method} study of 1,000,000 weights .* would need .* network.digital"
    with pytest.raises(InputError, match=message):
        run_experiment(settings, **given, out=tmp_path / "run", progress=False)
    assert not (tmp_path / "run/state.h5").exists()
