"""Run the studies of the paper, and print them beside its figures. A stopped run resumes."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from analog_gsa import InputError

from ..publish import aligned, write_block
from .references import record
from .runs import Runner
from .studies import FULL, SHORT, Outcome, Sizes, cifar10, satellite

PAGE = "reproduction.md"
PARTS = {
    "satellite": "The satellite study, on our stand-in for the paper's network",
    "cifar10": "The CIFAR-10 study",
    "family": "The satellite study on a family of stand-ins",
}
LEGEND = """\
"Predicted" is what the paper's binned estimator would report if our gradient indices were the
true ones, with a 95% range in brackets. "Recorded" figures come from an earlier full-size run.
Where a run took image subsets, their noise is taken out of its deviation and skewness.
docs/reproduction.md explains the tables, and what differs from the paper."""


def _arguments(words: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reproduce", description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", help="satellite, cifar10 or family; by default the first two")
    add("--full", action="store_true", help="take the full sizes, and by default all three parts")
    add("--simulator", choices=("builtin", "crosssim"), default="builtin", help="draws the errors")
    add("--out", type=Path, default=Path("runs/reproduce"), help="the folder for all the runs")
    add("--data-dir", type=Path, help="the folder of downloaded files, in place of ANALOG_GSA_DATA")
    add("--publish", action="store_true", help=f"also write the tables into docs/{PAGE}")
    arguments = parser.parse_args(words)
    for part in arguments.parts:
        if part not in PARTS:
            parser.error(f"There is no part '{part}'. Choose from {', '.join(PARTS)}.")
    return arguments


def _run(part: str, runner: Runner, sizes: Sizes) -> Outcome:
    if part == "family":
        from .family import family  # which loads TensorFlow

        return family(runner, sizes)
    return satellite(runner, sizes) if part == "satellite" else cifar10(runner, sizes)


def main(words: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    arguments = _arguments(words)
    runner = Runner(arguments.out, arguments.simulator, arguments.data_dir)
    sizes = FULL if arguments.full else SHORT
    usual_parts = list(PARTS) if arguments.full else ["satellite", "cifar10"]
    try:
        for part in arguments.parts or usual_parts:
            outcome = _run(part, runner, sizes)
            print(f"\n{PARTS[part]}", flush=True)
            for name, text in outcome.tables.items():
                print(f"\n{aligned(text)}", flush=True)
                if arguments.publish:
                    write_block(PAGE, name, text)
            print()
            if arguments.publish:
                for study, column in outcome.full_runs.items():
                    record(study, column)
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Stopped. The same command goes on from here.", file=sys.stderr)
        return 130
    print(LEGEND)
    return 0


if __name__ == "__main__":
    sys.exit(main())
