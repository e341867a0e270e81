import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl
import yaml
from hypothesis import settings

from analog_gsa import cli, run_experiment
from analog_gsa.hardware.simulators import crosssim_version
from analog_gsa.report import page

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# Tests that need the folder ask for it, so that none depends on the variable by accident.
# It moves to another name, which pytest-xdist's workers inherit.
DATA = os.environ.setdefault("ANALOG_GSA_TEST_DATA", os.environ.pop("ANALOG_GSA_DATA", ""))

# Only the fixture `pretrained` downloads, in a process that has the user's own setting.
_USERS_OFFLINE = os.environ.setdefault("ANALOG_GSA_TEST_OFFLINE", os.getenv("HF_HUB_OFFLINE", "0"))
os.environ["HF_HUB_OFFLINE"] = "1"

# Tests run side by side, and a library's idle threads should not spin on the other one's core.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
threadpoolctl.threadpool_limits(1, user_api="blas")

_WITHOUT_FIGURES = {"api", "experiment", "explain", "mapping", "programming", "results"}
_WITHOUT_FIGURES |= {"study", "subject"}


def pytest_runtest_setup(item):
    if item.get_closest_marker("crosssim") and crosssim_version() is None:
        pytest.skip("CrossSim is not installed")


@pytest.fixture(scope="session")
def data_file():
    """A file in $ANALOG_GSA_DATA; the test skips without it."""

    def find(name):
        if not DATA or not (Path(DATA) / name).exists():
            pytest.skip(f"ANALOG_GSA_DATA does not name a folder with {name}")
        return Path(DATA).resolve() / name

    return find


@pytest.fixture(scope="session")
def pretrained():
    """The folder of a Hugging Face model, for tests marked `download`; they skip without it."""

    def download(name):
        code = (
            "import sys, huggingface_hub as hub; print(hub.snapshot_download(sys.argv[1], "
            "allow_patterns=['*.json', '*.txt', 'model.safetensors']))"
        )
        environment = os.environ | {"HF_HUB_OFFLINE": _USERS_OFFLINE}
        command = [sys.executable, "-c", code, name]
        ended = subprocess.run(command, env=environment, capture_output=True, text=True)
        if ended.returncode:
            pytest.skip(f"{name} cannot be downloaded: {ended.stderr.strip().splitlines()[-1]}")
        return ended.stdout.strip()

    return download


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def command(monkeypatch, capsys):
    """Run the command line in this process; returns the exit status and all that it printed."""

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["analog-gsa", *map(str, words)])
        with pytest.raises(SystemExit) as ending:
            cli.main()
        return ending.value.code or 0, "".join(capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def small():
    """Overrides that make a satellite study take a second."""
    return {"simulator": "builtin", "data.count": 200, "estimator.initial_samples": 100}


@pytest.fixture(scope="session")
def satellite_run(tmp_path_factory, small):
    """A finished run. Tests that write to it work on a copy."""
    folder = tmp_path_factory.mktemp("satellite") / "run"
    return run_experiment("satellite", out=folder, samples=4000, overrides=small, progress=False)


@pytest.fixture
def own_study(tmp_path):
    """Writes a small classifier, its data and an experiment with the given keys."""
    from analog_gsa.networks.keras.backend import keras

    keras.utils.set_random_seed(0)
    layers = keras.layers
    model = keras.Sequential(
        [
            keras.Input((6, 6, 2)),
            layers.Conv2D(4, 3, name="conv"),
            layers.BatchNormalization(name="norm"),
            layers.ReLU(),
            layers.Flatten(),
            layers.Dense(4, activation="softmax", name="head"),
        ]
    )
    model.save(tmp_path / "model.keras")
    images = np.random.default_rng(1).normal(size=(240, 6, 6, 2)).astype("f4")
    np.savez(tmp_path / "data.npz", images=images, labels=np.argmax(model(images), axis=1))

    def write(**keys):
        experiment = {
            "network": {"model": "model.keras"},
            "data": {"source": "data.npz", "count": 120},
            "device": {"model": "state-independent", "alpha": 0.04},
            "simulator": "builtin",
            "samples": 200,
        }
        (tmp_path / "own.yaml").write_text(yaml.safe_dump(experiment | keys, sort_keys=False))
        return tmp_path / "own.yaml"

    return write


@pytest.fixture(autouse=True)
def no_figures(request, monkeypatch):
    """Drawing takes most of a small run's time. Tests that look at figures set this again."""
    if request.path.relative_to(Path(__file__).parent).parts[0] in _WITHOUT_FIGURES:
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
