"""python -m benchmarks.speed [PART]...: measure on an idle machine, and update docs/."""

import argparse
from importlib import import_module

import psutil

from ..publish import hardware, publish, table

PARTS = ("estimator", "realizations", "commands", "pytorch", "workflow", "large", "language_models")
"""Each is a module with `rows()`, and a block of docs/performance.md."""


def _disturbance(before: tuple[float, ...]) -> str:
    """A virtual machine can be idle, and yet lose its cores to others on the same host."""
    now = psutil.cpu_times()
    spent = {name: new - old for name, new, old in zip(now._fields, now, before, strict=True)}
    stolen = spent.get("steal", 0) / (sum(spent.values()) - spent["idle"])
    return f", while the host took away {stolen:.0%} of their time" if stolen >= 0.02 else ""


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
    publish("performance.md", part, f"On {hardware()}{_disturbance(before)}:\n\n{measured}")
