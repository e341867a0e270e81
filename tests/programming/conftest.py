import numpy as np
import pytest

from analog_gsa import run_experiment
from analog_gsa.report import page


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    """Drawing takes most of a small run's time. Tests that look at figures set this again."""
    monkeypatch.setattr(page, "MOST_ILLUSTRATED", 0)


def correlated(rng, count, width):
    """Inputs that share a few strong components, as a layer's real inputs do."""
    mixing = np.random.default_rng(7).uniform(0.2, 1, (3, width))
    return (rng.uniform(0, 1, (count, 3)) @ mixing + rng.normal(0, 0.15, (count, width))).astype(
        "f4"
    )


@pytest.fixture
def linear_run(tmp_path, rng):
    """Starts a run on one dense layer, whose loss is exactly quadratic. Returns it and its inputs.

    Its metric is the squared change of the outputs. One large weight keeps the others, and their
    shifts, far from the ends of the devices' range.
    """
    torch = pytest.importorskip("torch")

    def start(width=24, device=None, folder="run", **keys):
        layer = torch.nn.Linear(width, 3, bias=False)
        weights = rng.uniform(0.1, 0.3, (3, width)) * rng.choice([-1, 1], (3, width))
        weights[0, 0] = 1
        layer.weight.data = torch.tensor(weights, dtype=torch.float32)
        x = correlated(rng, 600, width)
        usual = {"model": "state-independent", "alpha": 0.01, "Rmin": 1e4, "Rmax": 1e5}
        settings = {
            "device": device or usual | {"cell_bits": 0, "clip_conductance": False},
            "metrics": "mean_squared_error",
            "simulator": "builtin",
            "samples": 60,
            "estimator": {"initial_samples": 50},
        }
        data = (x, x @ weights.T.astype("f4"))
        run = run_experiment(
            settings | keys, model=layer, data=data, out=tmp_path / folder, progress=False
        )
        return run, x

    return start


@pytest.fixture
def readback_of(rng):
    """A chip's read-back of the cells that a plan reads, with errors of `siemens`."""

    def read(plan, siemens=1e-6):
        table = plan.reads()
        for name in ("g_plus", "g_minus"):
            table[name] = table[name] + rng.normal(0, siemens, len(table[name]))
        return table

    return read
