"""python -m benchmarks.speed [PART]...: measure on an idle machine, and update docs/."""

import argparse
from importlib import import_module

import psutil

from ..publish import hardware, publish, table
from .timing import disturbance

PARTS = ("estimator", "realizations", "commands", "pytorch", "workflow", "large")
"""Each is a module with `rows()`, and a block of docs/performance.md."""

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
chosen = parser.parse_args().parts
if unknown := set(chosen) - set(PARTS):
    parser.error(f"there is no part {unknown.pop()}")
for part in chosen or PARTS:
    rows, before = [], psutil.cpu_times()
    for row in import_module(f".{part}", __package__).rows():
        print(*row, sep=" | ", flush=True)
        rows.append(row)
    measured = table(("Work", "analog-gsa", "Beside", "Ratio"), rows)
    publish("performance.md", part, f"On {hardware()}{disturbance(before)}:\n\n{measured}")
