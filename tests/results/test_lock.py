"""The lock on a run folder, on file systems with and without `flock`."""

import errno
import os
import socket
import subprocess
import sys
import time
from dataclasses import replace
from types import SimpleNamespace

import psutil
import pytest

from analog_gsa import InputError
from analog_gsa.results.lock import Holder, claimed

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(params=["ENOSYS", "ENOLCK", "EOPNOTSUPP", "localflock"])
def no_flock(request, monkeypatch, tmp_path):
    """What Lustre and NFS answer; or a mount whose locks other hosts do not see."""

    def refuse(*_):
        raise OSError(getattr(errno, request.param), "no locks here")

    if request.param == "localflock":
        mounts = {"/": "rw", str(tmp_path.resolve()): "rw,localflock"}
        listed = [SimpleNamespace(mountpoint=path, opts=opts) for path, opts in mounts.items()]
        monkeypatch.setattr(psutil, "disk_partitions", lambda all: listed)
    else:
        monkeypatch.setattr(fcntl, "flock", refuse)


@pytest.fixture(scope="module")
def dead_pid():
    process = subprocess.Popen([sys.executable, "-S", "-c", ""])
    process.wait()
    return process.pid


def leave_note(folder, **changes):
    replace(Holder.this_process(has_system_lock=False), **changes).write(folder / ".holder")


def refusal(folder):
    with pytest.raises(InputError) as caught, claimed(folder, resume=True):
        pass
    return str(caught.value)


def assert_claims(folder):
    with claimed(folder, resume=True):
        assert f"Another process is working in {folder}: process {os.getpid()}" in refusal(folder)
    assert not list(folder.glob(".holder*"))


def test_a_live_holder_is_named(tmp_path):
    assert_claims(tmp_path)


def test_with_flock_a_run_that_died_on_another_host_is_taken_over(tmp_path):
    leave_note(tmp_path, host="node7", has_system_lock=True)
    assert_claims(tmp_path)


def test_flock_says_nothing_of_a_holder_that_had_none(tmp_path):
    leave_note(tmp_path, host="node7")
    assert "node7" in refusal(tmp_path)


def test_a_dead_run_on_this_host_is_taken_over(no_flock, tmp_path, dead_pid):
    leave_note(tmp_path, pid=dead_pid)
    assert_claims(tmp_path)


def test_a_process_number_that_was_used_again_does_not_hold_the_lock(no_flock, tmp_path):
    leave_note(tmp_path, since=psutil.Process().create_time() - 3600)
    assert_claims(tmp_path)


@pytest.mark.parametrize("place", [{"host": "node7"}, {"namespace": "pid:[1]"}, {"user": "ada"}])
def test_a_lock_that_cannot_be_judged_is_named(no_flock, place, tmp_path, dead_pid):
    leave_note(tmp_path, pid=dead_pid, since=time.time() - 2 * 86400 - 5, **place)
    message = refusal(tmp_path)
    assert f"process {dead_pid} of {place.get('user', '')}" in message and "2 days" in message
    assert f"on {place.get('host', socket.gethostname())}" in message
    assert message.endswith(f"rm {tmp_path / '.holder'}")
    (tmp_path / ".holder").unlink()
    assert_claims(tmp_path)


@pytest.mark.parametrize("text", ["", "{", "[1]", '{"pid": 1}'])
def test_a_note_that_is_not_whole_is_left_alone(no_flock, text, tmp_path):
    (tmp_path / ".holder").write_text(text)
    assert "did not leave its name" in refusal(tmp_path)


def test_only_one_process_takes_over(no_flock, tmp_path, dead_pid, monkeypatch):
    leave_note(tmp_path, pid=dead_pid)
    rivals = []

    def judge_while_a_rival_tries(holder):
        monkeypatch.setattr(Holder, "is_alive", is_alive)
        rivals.append(refusal(tmp_path))
        return is_alive(holder)

    is_alive = Holder.is_alive
    monkeypatch.setattr(Holder, "is_alive", judge_while_a_rival_tries)
    assert_claims(tmp_path)
    assert len(rivals) == 1
