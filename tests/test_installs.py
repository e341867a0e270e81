"""Containers, batch jobs and read-only installs."""

import math
import os
import subprocess
import sys

import pytest

from analog_gsa import InputError
from analog_gsa._support import _cgroups, _memory, _threads

V1_UNLIMITED = 9223372036854771712
LAYOUTS = {
    "v2 container": ("0::/", "/", "cgroup2 cgroup2 rw", {"memory.max": 10**8}),
    "v2 Slurm": (
        "0::/slurm/job_7/step_0/task_0",
        "/",
        "cgroup2 cgroup2 rw",
        {
            "slurm/memory.max": 10**9,
            "slurm/job_7/memory.max": 10**8,
            "slurm/job_7/step_0/task_0/memory.max": "max",
            "slurm/job_8/memory.max": 10**6,
        },
    ),
    "v2 throttled": ("0::/a", "/", "cgroup2 none rw", {"a/memory.high": 10**8}),
    "v1 Slurm": (
        "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/",
        "/",
        "cgroup cgroup rw,memory",
        {
            "memory.limit_in_bytes": V1_UNLIMITED,
            "slurm/job_7/memory.limit_in_bytes": 10**8,
            "slurm/job_7/step_0/memory.limit_in_bytes": V1_UNLIMITED,
            "other/memory.limit_in_bytes": 10**6,
        },
    ),
    "v1 container": (
        "4:memory:/docker/abc/inner",
        "/docker/abc",
        "cgroup cgroup rw,memory",
        {"memory.limit_in_bytes": 10**9, "inner/memory.limit_in_bytes": 10**8},
    ),
}


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """Lays out the files that Linux would show."""
    monkeypatch.setattr(_cgroups, "_PROCESS", tmp_path)
    monkeypatch.delenv("ANALOG_GSA_MEMORY_GB", raising=False)

    def lay_out(membership, root, system, files):
        mount = tmp_path / "sys fs"
        escaped = str(mount).replace("\\", r"\134").replace(" ", r"\040")
        (tmp_path / "cgroup").write_text(membership + "\n")
        (tmp_path / "mountinfo").write_text(
            f"1 0 8:1 / / rw - ext4 /dev/sda1 rw\n2 1 0:3 {root} {escaped} rw shared:9 - {system}\n"
        )
        for name, value in files.items():
            (mount / name).parent.mkdir(parents=True, exist_ok=True)
            (mount / name).write_text(f"{value}\n")

    return lay_out


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_memory_limit_is_half_of_the_jobs(layout, cgroups, monkeypatch):
    cgroups(*LAYOUTS[layout])
    _memory.require(5e7, "This", "Use less")
    with pytest.raises(InputError, match=r"the limit is 0\.05 GB"):
        _memory.require(6e7, "This", "Use less")
    monkeypatch.setenv("ANALOG_GSA_MEMORY_GB", "1")
    _memory.require(1e9, "This", "Use less")


def test_without_cgroups_there_is_no_limit(cgroups):
    assert _cgroups.memory_bytes() == _cgroups.cores() == math.inf


@pytest.mark.parametrize("setting", ["8G", "nan", "-1"])
def test_a_bad_memory_setting_is_named(setting, monkeypatch):
    monkeypatch.setenv("ANALOG_GSA_MEMORY_GB", setting)
    with pytest.raises(InputError, match="Give a number of GB"):
        _memory.require(1, "This", "Use less")


@pytest.mark.parametrize("version", [1, 2])
def test_threads_follow_a_containers_quota(version, cgroups, monkeypatch):
    if version == 2:
        files = {"cpu.max": "50000 100000", "a/cpu.max": "max 100000"}
        cgroups("0::/a", "/", "cgroup2 cgroup2 rw", files)
    else:
        files = {"cpu.cfs_quota_us": 50000, "cpu.cfs_period_us": 100000}
        files |= {"a/cpu.cfs_quota_us": -1, "a/cpu.cfs_period_us": 100000}
        cgroups("3:cpu,cpuacct:/a", "/", "cgroup cgroup rw,cpu,cpuacct", files)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    assert _cgroups.cores() == 0.5
    assert _threads.count.__wrapped__() == 1


@pytest.mark.skipif(sys.platform == "win32", reason="the user's cache does not follow HOME")
def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    """A file in the place of each folder stops even the superuser."""
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    (tmp_path / "script.py").write_text(
        "from analog_gsa._support._simd import kernel\n"
        "@kernel\ndef double(x):\n    return 2 * x\n"
        "@kernel\ndef halve(x):\n    return x / 2\n"
        "print(double(21))\n"
    )
    home = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    words = [sys.executable, tmp_path / "script.py"]
    ended = subprocess.run(words, env=os.environ | home, capture_output=True, text=True)
    assert (ended.returncode, ended.stdout) == (0, "42\n"), ended.stderr
    assert ended.stderr.count("Set NUMBA_CACHE_DIR") == 1
