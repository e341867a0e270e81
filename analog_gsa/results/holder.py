"""The note that says which process is working in a run folder."""

import getpass
import json
import os
import socket
import time
from dataclasses import asdict, dataclass
from datetime import timedelta
from pathlib import Path

import psutil

_CLOCK_SLACK_SECONDS = 60  # the start of a process is known only as well as the clock is kept


@dataclass(frozen=True)
class Holder:
    user: str
    host: str
    namespace: str
    """Containers can share a host's name, and yet not see one another's processes."""
    pid: int
    since: float
    """In seconds since 1970."""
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
