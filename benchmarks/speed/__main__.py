"""python -m benchmarks.speed [PART]...: measure on an idle machine. All parts update docs/."""

import argparse

from ..publish import hardware, publish, table
from . import commands, estimator, realizations

PARTS = {
    "estimator": estimator.rows,
    "realizations": realizations.rows,
    "scale": commands.scale,
    "gradient": commands.gradient,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
chosen = parser.parse_args().parts
if unknown := set(chosen) - PARTS.keys():
    parser.error(f"there is no part {unknown.pop()}")
rows = []
for part in chosen or PARTS:
    for row in PARTS[part]():
        print(*row, sep=" | ", flush=True)
        rows.append(row)
if not chosen:
    measured = table(("Work", "analog-gsa", "Beside", "Ratio", "Goal"), rows)
    publish("performance.md", "speed", f"Measured on {hardware()}.\n\n{measured}")
