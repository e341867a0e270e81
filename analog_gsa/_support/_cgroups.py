"""The limits that a container or a batch system such as Slurm has put on this process."""

import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def memory_bytes() -> float:
    """Return the tightest limit on memory, or infinity if there is none."""
    names = ("memory.max", "memory.high", "memory.limit_in_bytes")  # v2, v2 and v1
    files = (folder / name for folder in _folders("memory") for name in names)
    return min((_limit(_text(file)) for file in files), default=math.inf)


def cores() -> float:
    """Return the tightest quota of processor time in cores, or infinity if there is none."""
    tightest = math.inf
    for folder in _folders("cpu"):
        version_1 = _text(folder / "cpu.cfs_quota_us"), _text(folder / "cpu.cfs_period_us")
        quota, period = _text(folder / "cpu.max").split() or version_1
        if math.isfinite(_limit(period)):
            tightest = min(tightest, _limit(quota) / _limit(period))
    return tightest


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="replace").strip()
    except OSError:
        return ""


def _limit(text: str) -> float:
    """No limit is written as "max" or -1."""
    return int(text) if text.isdigit() and int(text) > 0 else math.inf


def _folders(controller: str) -> Iterator[Path]:
    """Yield this process's control groups and their parents, since Slurm limits a whole job."""
    groups = {}
    for line in _text(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _text(_PROCESS / "mountinfo").splitlines():
        place, _, system = (part.split(" ") for part in line.partition(" - "))
        kind, options = system[0], system[-1].split(",")
        if kind not in groups or (kind == "cgroup" and controller not in options):
            continue
        # A container mounts only its own part of the tree, from `root` down.
        root, mount = _unescaped(place[3]), Path(_unescaped(place[4]))
        group = groups[kind]
        below = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
        yield from (mount / level for level in (below, *below.parents))


def _unescaped(path: str) -> str:
    """The kernel writes spaces and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda digits: chr(int(digits[1], 8)), path)
