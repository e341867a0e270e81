"""Timing functions and commands."""

import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

Row = tuple[str, str, str, str]
"""Work, ours, what it is held against, and the ratio."""
Measured = tuple[float, float]
"""A command's seconds, and its peak memory in GB."""

_FOLDER = Path("runs/benchmark")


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
    start = time.perf_counter()
    line = [sys.executable, "-m", name, *map(str, words)]
    # A child's peak starts from its parent's size, so a small process stands in between.
    launcher = [sys.executable, "-c", _LAUNCHER, *line]
    ended = subprocess.run(launcher, capture_output=True, text=True)
    if ended.returncode != status:
        raise SystemExit(f"{' '.join(line)} failed:\n{ended.stderr}")
    unit = 1e9 if sys.platform == "darwin" else 1e9 / 1024
    return time.perf_counter() - start, int(ended.stdout.split()[-1]) / unit


_LAUNCHER = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


def fresh_folder(name: str) -> Path:
    shutil.rmtree(_FOLDER / name, ignore_errors=True)
    (_FOLDER / name).mkdir(parents=True)
    return _FOLDER / name
