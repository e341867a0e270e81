"""A real scheduler that can import none of our libraries, with workers good and bad."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import analog_gsa
from analog_gsa import InputError, run_experiment
from analog_gsa._support._progress import say
from analog_gsa.results.hdf5 import load_tree

distributed = pytest.importorskip("distributed")

import dask  # noqa: E402

from analog_gsa.study.cluster import connect, steps, tasks, worker  # noqa: E402
from analog_gsa.study.cluster.order import Order  # noqa: E402

BARE_SCHEDULER = """
import sys
for name in ("analog_gsa", "tensorflow", "keras", "torch", "numba", "numpy", "pydantic"):
    sys.modules[name] = None  # which makes importing it fail
from distributed.cli.dask_scheduler import main
main()
"""
IN_MEMORY = {
    "device": {"model": "state-independent", "alpha": 0.04},
    "simulator": "builtin",
    "method": "gradient",
    "samples": 300,
}


@contextmanager
def running(*words, **options):
    process = subprocess.Popen([sys.executable, *words], stderr=subprocess.DEVNULL, **options)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@contextmanager
def bare_scheduler(folder):
    file = folder / "scheduler.json"
    flags = ["--host=127.0.0.1", "--port=0", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    with running("-c", BARE_SCHEDULER, *flags, f"--scheduler-file={file}", cwd=folder) as process:
        yield file, process


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        bare_scheduler(tmp_path_factory.mktemp("scheduler")) as (file, _),
        distributed.Client(scheduler_file=str(file), set_as_default=False, timeout=120) as client,
    ):
        yield client


@contextmanager
def good_worker(client):
    """In this process, which has the libraries loaded already."""

    async def start():
        options = {"nthreads": 1, "memory_limit": 0, "dashboard_address": "127.0.0.1:0"}
        return await distributed.Worker(client.scheduler.address, host="127.0.0.1", **options)

    started = client.sync(start)
    try:
        yield
    finally:
        client.sync(started.close, executor_wait=False)


@contextmanager
def odd_worker(client, folder):
    """A process that imports the package from `folder`."""
    flags = ["--host=127.0.0.1", "--nthreads=1", "--no-nanny", "--no-dashboard", "--name=odd"]
    words = ["-m", "distributed.cli.dask_worker", client.scheduler.address, *flags]
    with running(*words, cwd=folder, env=os.environ | {"PYTHONPATH": str(folder)}):
        yield
        client.retire_workers(names=["odd"], close_workers=True)


def copy_of_package(folder):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(analog_gsa.__file__).parent, folder / "analog_gsa", ignore=ignored)


def assert_same_indices(shared, alone):
    assert shared.summary["samples"] == alone.summary["samples"]
    assert alone.first_order().max() > 0.01
    assert_allclose(shared.first_order(), alone.first_order(), atol=1e-6, rtol=0)


def keras_model():
    from analog_gsa.networks.keras.backend import keras

    keras.utils.set_random_seed(0)
    dense = keras.layers.Dense
    return keras.Sequential([keras.Input((5,)), dense(6, activation="tanh"), dense(3)])


def torch_model():
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(5, 6), torch.nn.Tanh(), torch.nn.Linear(6, 3))


def in_memory(build, rng):
    x, shift = rng.normal(size=(50, 5)).astype("f4"), 0.5
    return {
        "model": build(),
        "data": (x, rng.integers(3, size=50)),
        "metric": lambda outputs, labels: (outputs[:, 0] - shift) ** 2,
    }


def test_a_bare_scheduler_runs_what_is_in_memory_and_sends_it_once(
    client, tmp_path, rng, monkeypatch
):
    given, opened, sent = in_memory(keras_model, rng), [], []
    submit, open_order = distributed.Client.submit, Order.open

    def noting_submit(self, function, *arguments, key, **options):
        sent.append((key, given["data"][0].tobytes() in arguments[0] if function is bytes else 0))
        return submit(self, function, *arguments, key=key, **options)

    monkeypatch.setattr(distributed.Client, "submit", noting_submit)
    monkeypatch.setattr(Order, "open", lambda order: opened.append(1) or open_order(order))
    with good_worker(client):
        file = Path(client.scheduler_file)
        shared = run_experiment(IN_MEMORY, **given, out=tmp_path / "shared", scheduler=file)
    assert_same_indices(shared, run_experiment(IN_MEMORY, **given, out=tmp_path / "alone"))
    assert sum(key.startswith("realizations") for key, _ in sent) >= 3
    assert sum(has_data for _, has_data in sent) == len(opened) == 1


@pytest.mark.parametrize("build", [keras_model, torch_model])
def test_local_workers_run_what_is_in_memory(build, tmp_path, rng):
    given = in_memory(build, rng)
    alone = run_experiment(IN_MEMORY, **given, out=tmp_path / "alone")
    shared = run_experiment(IN_MEMORY, **given, out=tmp_path / "shared", workers=2)
    assert_same_indices(shared, alone)


def test_a_metric_that_cannot_travel_is_named(client, tmp_path, rng):
    lock = threading.Lock()
    given = in_memory(keras_model, rng) | {"metric": lambda y, labels: lock and y[:, 0]}
    with pytest.raises(InputError, match=r"metric: it cannot be sent to workers .*lock"):
        run_experiment(IN_MEMORY, **given, out=tmp_path / "run", scheduler=client.scheduler_file)


def test_a_worker_with_a_changed_file_is_refused(client, own_study, tmp_path, monkeypatch):
    open_order = Order.open

    def with_other_data(order):
        with np.load(tmp_path / "data.npz") as data:
            np.savez(tmp_path / "other.npz", images=2 * data["images"], labels=data["labels"])
        (tmp_path / "other.npz").replace(tmp_path / "data.npz")
        return open_order(order)

    monkeypatch.setattr(Order, "open", with_other_data)
    refusal = "Worker .* differs from this machine: the data set has other contents"
    with good_worker(client), pytest.raises(InputError, match=refusal):
        run_experiment(own_study(), out=tmp_path / "run", scheduler=client.scheduler.address)


def test_a_worker_with_another_version_is_refused(client, own_study, tmp_path, command):
    """This one has none of the modules that the study's objects would be unpickled from."""
    (tmp_path / "analog_gsa").mkdir()
    (tmp_path / "analog_gsa/__init__.py").write_text("__version__ = '0.0.9'")
    with odd_worker(client, tmp_path):
        flags = ["--out", tmp_path / "run", "--scheduler", client.scheduler_file]
        status, printed = command("run", own_study(), *flags)
    assert status == 2
    assert "Worker odd on " in printed and "has analog-gsa 0.0.9" in printed
    assert f"this run has {analog_gsa.__version__}" in printed


def test_other_code_on_a_worker_that_joins_later_is_refused(
    client, own_study, tmp_path, monkeypatch
):
    with (copy_of_package(tmp_path) / "hardware/builtin.py").open("a") as file:
        file.write("# changed\n")
    path, stretch = own_study(metrics="cross_entropy"), tasks.Tasks.stretch
    with ExitStack() as first, ExitStack() as second:
        first.enter_context(good_worker(client))

        def after_changing_workers(self, start, stop):
            if start == 0:  # the good worker has passed the check, and timed a realization
                first.close()
                second.enter_context(odd_worker(client, tmp_path))
            return stretch(self, start, stop)

        monkeypatch.setattr(tasks.Tasks, "stretch", after_changing_workers)
        with pytest.raises(InputError, match=r"Worker odd .* other code .* hardware/builtin\.py"):
            run_experiment(path, out=tmp_path / "run", scheduler=client.scheduler_file)
    assert load_tree(tmp_path / "run/state.h5", "samples")["samples"] == 0


def test_an_unreadable_order_is_explained():
    with pytest.raises(InputError, match=r"cannot read the study .*no_such_module"):
        worker.stretch("run", b"cno_such_module\nOrder\n.", 0, 1)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_cluster_without_workers_says_so_and_stops_on_ctrl_c(
    client, own_study, tmp_path, command, monkeypatch
):
    def say_and_interrupt(message, shown):
        say(message, shown)
        if shown:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(steps, "say", say_and_interrupt)
    flags = ["--out", tmp_path / "run", "--scheduler", client.scheduler_file]
    status, printed = command("run", own_study(), *flags)
    assert status == 130
    assert printed.count("The cluster has no workers") == 1 and "resumes" in printed


def test_a_scheduler_that_dies_is_explained(own_study, tmp_path, monkeypatch):
    with (
        bare_scheduler(tmp_path) as (file, process),
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
    ):
        while not file.exists():
            assert process.poll() is None
            time.sleep(0.05)
        monkeypatch.setattr(steps, "say", lambda message, shown: process.kill())
        with pytest.raises(InputError, match=r"(?s)The cluster failed .* resumes"):
            run_experiment(own_study(), out=tmp_path / "run", scheduler=file)


@pytest.mark.parametrize(
    ("text", "fault"),
    [(None, "still missing"), ("tcp", "not JSON"), ("[]", "not JSON"), ('{"id": 1}', "'address'")],
)
def test_a_bad_scheduler_file_is_named(text, fault, tmp_path):
    file = tmp_path / "scheduler.json"
    if text:
        file.write_text(text)
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "0.1s"}),
        pytest.raises(InputError, match=rf"scheduler\.json .*{fault}"),
        connect(None, str(file)),
    ):
        pass
