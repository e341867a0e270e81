"""Timing functions and commands."""

import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

Row = tuple[str, str, str, str]
"""Work, ours, what it is held against, and the ratio."""
Measured = tuple[float, float]
"""A command's seconds, and its peak memory in GB."""

FOLDER = Path("runs/benchmark")


@dataclass(frozen=True)
class Usage:
    """What a whole process took."""

    seconds: float
    cpu_seconds: float
    peak_gb: float


def race(rounds: int, **contestants: Callable[[], object]) -> dict[str, float]:
    """Median seconds of each. They take turns, so that a busy spell slows them all alike."""
    times: dict[str, list[float]] = {name: [] for name in contestants}
    for _ in range(rounds + 1):
        for name, function in contestants.items():
            start = time.perf_counter()
            function()
            times[name].append(time.perf_counter() - start)
    return {name: float(np.median(values[1:])) for name, values in times.items()}


def command(*words: object, status: int = 0) -> Measured:
    """Run one `analog-gsa` command."""
    return module("analog_gsa", *words, status=status)


def module(name: str, *words: object, status: int = 0) -> Measured:
    """Run `python -m name`."""
    usage = usage_of([sys.executable, "-m", name, *words], status=status)
    return usage.seconds, usage.peak_gb


def usage_of(
    words: Sequence[object],
    environment: Mapping[str, str] | None = None,
    status: int = 0,
    shown: bool = False,
) -> Usage:
    """Run a program that is to end with `status`. With `shown`, its progress is passed on."""
    start, line = time.perf_counter(), list(map(str, words))
    # A child's peak starts from its parent's size, so a small process stands in between.
    launcher = [sys.executable, "-c", _LAUNCHER, *line]
    errors = None if shown else subprocess.PIPE
    ended = subprocess.run(
        launcher, stdout=subprocess.PIPE, stderr=errors, env=environment, text=True
    )
    if ended.returncode != status:
        raise SystemExit(f"{' '.join(line)} failed.\n{ended.stderr or ''}")
    cpu_seconds, peak = map(float, ended.stdout.split()[-2:])
    unit = 1e9 if sys.platform == "darwin" else 1e9 / 1024
    return Usage(time.perf_counter() - start, cpu_seconds, peak / unit)


_LAUNCHER = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print("", usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
sys.exit(status)
"""


def disturbance(before: tuple[float, ...]) -> str:
    """A virtual machine can be idle, and yet lose its cores to others on the same host."""
    now = psutil.cpu_times()
    spent = {name: new - old for name, new, old in zip(now._fields, now, before, strict=True)}
    stolen = spent.get("steal", 0) / (sum(spent.values()) - spent["idle"])
    return f", while the host took away {stolen:.0%} of their time" if stolen >= 0.02 else ""


def fresh_folder(name: str) -> Path:
    shutil.rmtree(FOLDER / name, ignore_errors=True)
    (FOLDER / name).mkdir(parents=True)
    return FOLDER / name
