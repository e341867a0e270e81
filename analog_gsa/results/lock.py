"""One process at a time works in a run folder.

The operating system's lock ends with its holder, however that dies, but Lustre and NFS may lack it
or keep it to one host. So the holder also leaves a note, which decides where that lock cannot.
"""

import getpass
import json
import os
import shlex
import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from datetime import timedelta
from pathlib import Path

import psutil

from ..errors import InputError
from .atomic import clear_drafts, finish_replacing

_LOCK, _NOTE, _TAKEOVER = ".lock", ".holder", ".holder.takeover"
_LOCKS_ON_ONE_HOST = {"localflock", "nolock", "local_lock=flock", "local_lock=all"}
_CLOCK_SLACK_SECONDS = 60  # the start of a process is known only as well as the clock is kept


@dataclass(frozen=True)
class Holder:
    """The note that says which process is working in a run folder."""

    user: str
    host: str
    namespace: str
    """Containers can share a host's name, and yet not see one another's processes."""
    pid: int
    since: float
    """When it took the folder, in seconds since 1970."""
    has_system_lock: bool
    """Whether it also holds a lock that ends with it."""

    @classmethod
    def this_process(cls, has_system_lock: bool) -> "Holder":
        place = socket.gethostname(), _namespace()
        return cls(_user(), *place, os.getpid(), time.time(), has_system_lock)

    @classmethod
    def read(cls, path: Path) -> "Holder | None":
        """Read the note. Returns None if it is missing or not whole."""
        try:
            holder = cls(**json.loads(path.read_bytes()))
            return holder if holder.pid > 0 and holder.since > 0 else None
        except (OSError, ValueError, TypeError):
            return None

    def write(self, path: Path) -> None:
        """Raises `FileExistsError` if there is a note already. Of two writers, one succeeds."""
        file = path.open("x", encoding="utf-8")
        try:
            with file:
                json.dump(asdict(self), file)
        except OSError:  # a full disk must not leave a note that nobody can judge
            path.unlink()
            raise

    def is_alive(self) -> bool | None:
        """Whether the holder's process still runs, or None if that cannot be told from here."""
        if (self.host, self.namespace) != (socket.gethostname(), _namespace()):
            return None
        try:
            process = psutil.Process(self.pid)
            number_reused = process.create_time() > self.since + _CLOCK_SLACK_SECONDS
            return not number_reused and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False if self.user == _user() else None  # others' processes may be hidden
        except psutil.AccessDenied:
            return None

    def __str__(self) -> str:
        age = timedelta(seconds=round(max(0, time.time() - self.since)))
        return f"process {self.pid} of {self.user} on {self.host}, which took it {age} ago"


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return f"user {os.getuid()}"


def _namespace() -> str:
    try:
        return os.readlink("/proc/self/ns/pid")
    except OSError:
        return ""


@contextmanager
def claimed(folder: Path, *, resume: bool) -> Iterator[None]:
    """Hold the folder for this process. Without `resume`, it must be new or empty."""
    with ExitStack() as held:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if not resume:
                _require_room(folder)
            has_system_lock = _can_lock(folder)
            if has_system_lock:
                held.enter_context(_system_lock(folder))
            held.enter_context(_note(folder, Holder.this_process(has_system_lock)))
        except OSError as error:
            raise InputError(
                f"Cannot use {folder}: {error.strerror}. Give another --out."
            ) from None
        finish_replacing(folder)
        clear_drafts(folder)
        yield


def _require_room(folder: Path) -> None:
    taken = [path.name for path in folder.iterdir() if not path.name.startswith(".")]
    if taken:
        raise InputError(
            f"{folder} already holds other files, such as {taken[0]}. "
            "Give a new or empty folder with --out."
        )


def _can_lock(folder: Path) -> bool:
    """Whether a lock in `folder` keeps out every host.

    Without `flock`, filelock raises, reports the lock as taken, or leaves a file of its own,
    depending on its version and the error. So it is used only where `flock` works.
    """
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder, prefix=".") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return not _mount_options(folder.resolve()) & _LOCKS_ON_ONE_HOST


def _mount_options(folder: Path) -> set[str]:
    options = {Path(mount.mountpoint): mount.opts for mount in psutil.disk_partitions(all=True)}
    nearest = next((options[path] for path in (folder, *folder.parents) if path in options), "")
    return set(nearest.split(","))


@contextmanager
def _system_lock(folder: Path) -> Iterator[None]:
    import filelock

    lock = filelock.FileLock(folder / _LOCK)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise _in_use(folder, Holder.read(folder / _NOTE)) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _note(folder: Path, me: Holder) -> Iterator[None]:
    note = folder / _NOTE
    try:
        me.write(note)
    except FileExistsError:
        _take_over(folder, me)
    try:
        yield
    finally:
        if Holder.read(note) == me:
            note.unlink()


def _take_over(folder: Path, me: Holder) -> None:
    """Replace the note of a process that has ended; refuse any other."""
    note, turn = folder / _NOTE, folder / _TAKEOVER
    if me.has_system_lock:  # which no other process can have at the same time
        turn.unlink(missing_ok=True)
    try:
        me.write(turn)  # so that two processes do not both replace the same note
    except FileExistsError:
        raise _in_doubt(turn, Holder.read(turn)) from None
    try:
        holder = Holder.read(note)
        lost_its_lock = me.has_system_lock and (holder is None or holder.has_system_lock)
        alive = False if lost_its_lock else holder and holder.is_alive()
        if alive is None:
            raise _in_doubt(note, holder)
        if alive:
            raise _in_use(folder, holder)
    except BaseException:
        turn.unlink()
        raise
    turn.replace(note)


def _in_use(folder: Path, holder: Holder | None) -> InputError:
    named = f": {holder}" if holder else ""
    return InputError(
        f"Another process is working in {folder}{named}. Wait for it, or use another folder."
    )


def _in_doubt(note: Path, holder: Holder | None) -> InputError:
    return InputError(
        f"{note.parent} is held by {holder or 'a process that did not leave its name'}. Whether "
        "that still runs cannot be told from here, as the file system has no locks that all hosts "
        f"share. If it has ended, remove the lock and try again: rm {shlex.quote(str(note))}"
    )
