"""Runs in real processes, which are stopped, killed and starved."""

import signal
import socket
import subprocess
import sys
import time

import pytest
from numpy.testing import assert_allclose

from analog_gsa import InputError, load_run, run_experiment
from analog_gsa.results.hdf5 import load_tree
from analog_gsa.study.tally import Tally

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture
def start(tmp_path, small):
    """Start the run that `satellite_run` made without a break."""
    processes = []

    def launch(*more, **options):
        words = [sys.executable, "-m", "analog_gsa", "run", "satellite", "--samples", "4000"]
        words += ["--out", tmp_path / "run", *(f"--set={k}={v}" for k, v in small.items()), *more]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        processes.append(subprocess.Popen(words, **pipes, **options))
        return processes[-1]

    yield launch
    for process in processes:
        process.kill()
        process.communicate()


def saved(tmp_path):
    state = tmp_path / "run/state.h5"
    return load_tree(state, "samples")["samples"] if state.exists() else -1


def wait_until(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(0.01)


def assert_resumes_to(unbroken, tmp_path, small):
    resumed = run_experiment("satellite", out=tmp_path / "run", samples=4000, overrides=small)
    assert_allclose(resumed.first_order(), unbroken.first_order(), atol=1e-6, rtol=0)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_a_stopped_run_resumes(number, start, tmp_path, small, satellite_run, command):
    killed = number == signal.SIGKILL
    process = start("--set=batch_size=20", f"--set=checkpoint_seconds={0 if killed else 999}")
    wait_until(lambda: saved(tmp_path) >= (100 if killed else 0), process)
    time.sleep(0.3)
    process.send_signal(number)
    printed = process.communicate(timeout=120)[0]
    assert process.returncode == (-number if killed else 128 + number)
    assert "Traceback" not in printed
    assert 0 < saved(tmp_path) < 4000
    status, printed = command("report", tmp_path / "run")
    assert status == 0 and "unfinished" in printed
    assert_resumes_to(satellite_run, tmp_path, small)


@pytest.mark.parametrize("presses", [1, 2])
def test_a_second_ctrl_c_does_not_wait_for_the_batch(
    presses, own_study, tmp_path, command, monkeypatch
):
    path = own_study(metrics="cross_entropy", batch_size=20, checkpoint_seconds=999)
    run_experiment(path, out=tmp_path / "run", samples=40)
    handler, add, finished = signal.getsignal(signal.SIGINT), Tally.add, []

    def interrupted_add(tally, batch):
        for _ in range(presses):
            signal.raise_signal(signal.SIGINT)
        add(tally, batch)
        finished.append(len(batch.records))

    with monkeypatch.context() as patch:
        patch.setattr(Tally, "add", interrupted_add)
        status, _ = command("run", path, "--out", tmp_path / "run")
    assert status == 130
    assert len(finished) == (presses == 1)
    assert saved(tmp_path) == 40 + sum(finished)
    assert signal.getsignal(signal.SIGINT) is handler
    resumed, unbroken = (run_experiment(path, out=tmp_path / name) for name in ("run", "whole"))
    assert_allclose(resumed.first_order(), unbroken.first_order(), atol=1e-6, rtol=0)


def test_a_second_process_is_refused(start, tmp_path, command):
    process = start("--samples=1e6")
    wait_until(lambda: saved(tmp_path) >= 0, process)
    status, printed = command("run", "satellite", "--out", tmp_path / "run")
    assert status == 2 and "Another process" in printed


def test_a_full_disk_keeps_the_last_checkpoint(start, tmp_path, small, satellite_run):
    import resource

    run_experiment("satellite", out=tmp_path / "run", samples=200, overrides=small)
    process = start(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (8**8, 8**8)))
    printed = process.communicate(timeout=300)[0]
    assert process.returncode == 2
    assert "Cannot write" in printed and "Traceback" not in printed
    assert saved(tmp_path) == 200
    assert not list((tmp_path / "run").glob("*.part"))
    assert_resumes_to(satellite_run, tmp_path, small)


def test_a_killed_worker_neither_drops_nor_doubles(start, tmp_path, satellite_run):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=0, **options) as cluster,
        cluster.get_client() as client,
    ):
        words = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        words += ["--host=127.0.0.1", "--nthreads=1", "--no-nanny", "--no-dashboard"]
        workers = [
            subprocess.Popen([*words, f"--name=w{k}"], stderr=subprocess.DEVNULL) for k in (0, 1)
        ]
        try:
            client.wait_for_workers(2, timeout=120)
            info = client.scheduler_info()["workers"]
            process = start("--scheduler", cluster.scheduler_address, "--set=checkpoint_seconds=0")

            doomed = []

            def under_way():
                """Some stretch is done, and a worker has another in hand."""
                held = [key for keys in client.has_what().values() for key in keys]
                if saved(tmp_path) > 0 or any("realizations" in key for key in held):
                    for address, keys in client.processing().items():
                        if any("realizations" in key for key in keys):
                            doomed.append(workers[int(info[address]["name"][1:])])
                return doomed

            wait_until(under_way, process)
            doomed[0].kill()
            printed = process.communicate(timeout=300)[0]
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert process.returncode == 0, printed
    found = load_run(tmp_path / "run")
    assert found.summary["samples"] == 4000
    assert_allclose(found.first_order(), satellite_run.first_order(), atol=1e-6, rtol=0)


def test_local_workers_run_the_gradient_method(own_study, tmp_path):
    pytest.importorskip("distributed")
    path = own_study(method="gradient", metrics="cross_entropy", samples=300)
    alone, shared = (run_experiment(path, out=tmp_path / f"{k}", workers=k) for k in (None, 2))
    assert_allclose(shared.first_order(), alone.first_order(), atol=1e-6, rtol=0)


def test_a_missing_scheduler_is_explained(tmp_path, small):
    dask = pytest.importorskip("dask")
    with socket.socket() as unused, dask.config.set({"distributed.comm.timeouts.connect": "1s"}):
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(InputError, match="No dask scheduler answers"):
            run_experiment("satellite", out=tmp_path / "run", overrides=small, scheduler=address)
