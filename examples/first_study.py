"""What `make run` does: a small study, its cause, a plan, and what that buys.

These are the four commands as they would be typed. One process runs them all, so that TensorFlow
loads once.
"""

import sys

from analog_gsa.cli import main

COMMANDS = (
    "run satellite-quick",
    "explain runs/satellite-quick",
    "plan runs/satellite-quick",
    "verify runs/satellite-quick",
)

for command in COMMANDS:
    print(f"\n$ analog-gsa {command}", flush=True)
    sys.argv[1:] = command.split()
    try:
        main()
    except SystemExit as ending:
        if ending.code:
            raise
