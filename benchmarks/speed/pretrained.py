"""python -m benchmarks.speed.pretrained: evaluate, plan and verify a whole language model.

Each step runs in a process of its own, and its row is printed as soon as it ends. A run of all of a
model's steps rewrites its table in docs/performance.md.
"""

import argparse
import json
import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import psutil
import yaml

from analog_gsa._support import _memory
from analog_gsa.hardware.simulators import crosssim_version

from ..publish import hardware, publish, table
from .language_models import MODELS, LanguageModel
from .timing import FOLDER, Usage, disturbance, usage_of

STEPS = {
    "evaluate": "`evaluate`, 5 chips",
    "plan": "`plan --rounds 3`",
    "verify": "`verify --ranking plan --quick`, 5 chips",
}
HEADINGS = ("Step", "Weights", "Time", "CPU time", "Peak memory", "Predicted", "Folder", "Figures")
_THIS_CHECKOUT = Path(__file__).resolve().parents[2]
_STEP_SCRIPT = Path(__file__).resolve().with_name("pretrained_step.py")


@dataclass(frozen=True)
class Measurement:
    usage: Usage
    folder_gb: float | None
    """The size of the plan's folder, for the steps that have one."""
    checkout: str
    """Where the package was imported from."""
    weights: int
    predicted_gb: float
    figures: str

    def cells(self) -> list[str]:
        return [
            f"{self.weights:,}",
            f"{self.usage.seconds:.0f} s",
            f"{self.usage.cpu_seconds:.0f} s",
            f"{self.usage.peak_gb:.2f} GB",
            f"{self.predicted_gb:.2f} GB",
            "" if self.folder_gb is None else f"{self.folder_gb:.2f} GB",
            self.figures,
        ]

    def ratios(self, baseline: "Measurement") -> list[str]:
        pairs = (
            (self.weights, baseline.weights),
            (self.usage.seconds, baseline.usage.seconds),
            (self.usage.cpu_seconds, baseline.usage.cpu_seconds),
            (self.usage.peak_gb, baseline.usage.peak_gb),
            (self.predicted_gb, baseline.predicted_gb),
            (self.folder_gb, baseline.folder_gb),
        )
        return [*(f"{new / old:.2f}" if new and old else "" for new, old in pairs), ""]


def measure(step: str, folder: Path, checkout: Path) -> Measurement:
    """Run a step on the experiment in `folder`, with the package in `checkout`."""
    plan = folder / "plan"
    if step == "plan":
        shutil.rmtree(plan, ignore_errors=True)  # or an unfinished plan would be resumed
    # The guard allows half of the memory by default. An idle machine can spare all of it.
    limit = {"ANALOG_GSA_MEMORY_GB": str(psutil.virtual_memory().total / 1e9)}
    environment = {**limit, **os.environ, "PYTHONPATH": str(checkout)}
    usage = usage_of([sys.executable, "-P", _STEP_SCRIPT, step, folder], environment, shown=True)
    stored_bytes = sum(file.stat().st_size for file in plan.rglob("*") if file.is_file())
    found = json.loads((folder / f"{step}.json").read_text(encoding="utf-8"))
    measured = Measurement(usage, None if step == "evaluate" else stored_bytes / 1e9, **found)
    if Path(measured.checkout) != checkout:
        raise SystemExit(f"The step imported the package in {measured.checkout}, not {checkout}.")
    return measured


def prepare(model: LanguageModel, simulator: str, folder: Path) -> None:
    """Write the experiment twice: with the head analog, and for the baseline with it digital."""
    folder.mkdir(parents=True, exist_ok=True)
    settings = model.save(folder)
    _memory.release(sys.maxsize)  # the steps need the memory that the model took here
    for name, digital in (("current", []), ("baseline", list(model.heads))):
        network = {"model": str(folder / "model"), "digital": digital}
        (folder / name).mkdir(exist_ok=True)
        text = yaml.safe_dump({**settings, "network": network, "simulator": simulator})
        (folder / name / "experiment.yaml").write_text(text, encoding="utf-8")


def rows(
    model: LanguageModel, steps: Sequence[str], simulator: str, folder: Path, baseline: Path | None
) -> Iterator[list[str]]:
    prepare(model, simulator, folder)
    for step in steps:
        current = measure(step, folder / "current", _THIS_CHECKOUT)
        yield [STEPS[step], *current.cells()]
        if baseline and step != "evaluate":
            earlier = measure(step, folder / "baseline", baseline)
            yield ["The earlier release" + ", head digital" * bool(model.heads), *earlier.cells()]
            yield ["Ratio to it", *current.ratios(earlier)]


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--model",
        choices=MODELS,
        default="gpt2",
        help="gpt2 is pretrained, and the others are untrained; tiny only tries the benchmark",
    )
    parser.add_argument(
        "--steps", nargs="+", choices=STEPS, help="verify alone takes the plan of an earlier run"
    )
    parser.add_argument(
        "--baseline",
        type=lambda text: Path(text).resolve(),
        metavar="DIR",
        help="an earlier release's checkout, which plans and verifies too, with the head digital",
    )
    parser.add_argument(
        "--simulator",
        choices=("builtin", "crosssim"),
        default="crosssim" if crosssim_version() else "builtin",
        help="as in an experiment, the default is crosssim if it is installed",
    )
    parser.add_argument(
        "--out", type=Path, default=FOLDER, metavar="DIR", help="where models and plans are kept"
    )
    given = parser.parse_args()
    if given.baseline and not (given.baseline / "analog_gsa" / "__init__.py").is_file():
        parser.error(f"{given.baseline} is not a checkout: it has no package analog_gsa")
    return given


def main() -> None:
    given = _arguments()
    model, out = MODELS[given.model], given.out.resolve()
    steps = tuple(step for step in STEPS if step in (given.steps or model.steps))
    is_trial = given.model == "tiny"
    if not is_trial:
        print("Running a tiny model first, so that compiling the kernels is not timed.", flush=True)
        list(
            rows(MODELS["tiny"], ("plan", "verify"), given.simulator, out / "tiny", given.baseline)
        )
    print(*HEADINGS, sep=" | ", flush=True)
    measured, before = [], psutil.cpu_times()
    for row in rows(model, steps, given.simulator, out / given.model, given.baseline):
        print(*row, sep=" | ", flush=True)
        measured.append(row)
    conditions = f"With `simulator: {given.simulator}`, on {hardware()}{disturbance(before)}"
    text = f"{conditions}:\n\n{table(HEADINGS, measured)}"
    if steps == model.steps and not is_trial:
        publish("performance.md", f"pretrained-{given.model}", text)
    else:
        print(f"\n{text}")


if __name__ == "__main__":
    main()
