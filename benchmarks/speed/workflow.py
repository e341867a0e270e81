"""Each step on ResNet-14, against the gradient study that comes first."""

import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import yaml

from analog_gsa import Plan, load_run
from analog_gsa.results.folder import RunFolder
from analog_gsa.results.lists import best_first
from analog_gsa.subject.data import RESNET_STEPS

from .. import torch_models
from .realizations import plain_evaluation, study_of, whole_realizations
from .timing import Measured, Row, command, fresh_folder, race

STUDY = ("run", "cifar10-gradient", "--set", "simulator=builtin")
_UNIT = "the gradient study"


def as_pytorch(builder: str, weights: Path | None) -> list[str]:
    """The flags that put one of our PyTorch networks into a CIFAR-10 study."""
    network = {"model": f"{torch_models.__file__}:{builder}", "weights": weights and str(weights)}
    steps = [{step: np.array(value).tolist()} for step, value in RESNET_STEPS]
    keys = {"network": network, "data.preprocess": steps}
    return [f"--set={key}={yaml.safe_dump(v, default_flow_style=True)}" for key, v in keys.items()]


def indices_of(folder: Path) -> np.ndarray:
    """In the crossbars' order, which is the same for both frameworks."""
    return RunFolder(folder).results().outputs[0].columns.first_order


def _plain_seconds() -> float:
    return race(7, plain=plain_evaluation("cifar10"))["plain"]


def _listed_sum(folder: Path) -> str:
    entry = RunFolder(folder).results().summary.outputs["accuracy"]
    assert entry.retained_sum_interval
    low, high = entry.retained_sum_interval
    return f"{entry.retained_sum:.3f} ({low:.3f} to {high:.3f})"


def _slope(folder: Path) -> str:
    check = RunFolder(folder).results().summary.outputs["accuracy"].check
    assert check
    return f"{check.slope:.2f} ± {check.slope_error:.2f}"


def _in_evaluations(work: str, measured: Measured, plain: float) -> Row:
    unit = f"a plain `tf.function`: {plain:.3f} s"
    return work, _shown(measured), unit, f"{measured[0] / plain:.0f} evaluations"


def beside(work: str, measured: Measured, other: str, seconds: float) -> Row:
    return work, _shown(measured), other, f"{measured[0] / seconds:.2g} of its time"


def _shown(measured: Measured) -> str:
    return f"{measured[0]:.3g} s, {measured[1]:.2f} GB"


def _copy_of(run: Path, name: str = "copy") -> Path:
    """Commands store what they find, so each starts from a folder that holds only the study."""
    return shutil.copytree(run, fresh_folder(f"cifar10-{name}"), dirs_exist_ok=True)


def _two_seeds(first: Path, second: Path) -> Iterator[Row]:
    tops = [set(best_first(indices_of(run))[:1000]) for run in (first, second)]
    yield "Its top 1,000", f"{len(tops[0] & tops[1]):,} shared with the first seed", "", ""
    yield "Its list's sum of indices", _listed_sum(second), f"first seed: {_listed_sum(first)}", ""
    yield "Its self-check's slope", _slope(second), f"first seed: {_slope(first)}", ""


class _IdealChip:
    """A driver that does next to nothing, so that the time is the plan's own."""

    def __init__(self, plan: Plan) -> None:
        self._held = {layer.number: np.zeros((layer.rows, layer.columns)) for layer in plan.layers}

    def write(
        self, layer: int, rows: np.ndarray, columns: np.ndarray, targets: np.ndarray, precise: bool
    ) -> None:
        self._held[layer][rows, columns] = targets[0] - targets[1]

    def multiply(self, layer: int, inputs: np.ndarray) -> np.ndarray:
        return inputs @ self._held[layer]


def _plans(run: Path, study: float) -> Iterator[Row]:
    folder = _copy_of(run)
    yield beside("`plan --cells 1000`", command("plan", folder, "--cells", 1000), _UNIT, study)
    measured = command("retarget", folder, folder / "indices.csv", "-o", folder / "targets.csv")
    yield beside("`retarget`, from a read-back of all 174,128 cells", measured, _UNIT, study)
    folder = _copy_of(run)
    yield beside("`plan --rounds 3`", command("plan", folder, "--rounds", 3), _UNIT, study)
    yield _programming(folder)


def _programming(folder: Path) -> Row:
    """A plan prepares itself for its first chip, and keeps that for the next."""
    opened = load_run(folder).stored_plan
    plan = opened()
    seconds = race(
        3,
        first=lambda: opened().program(_IdealChip(plan)),
        later=lambda: plan.program(_IdealChip(plan)),
    )
    work = "`plan.program` for one chip in 3 rounds, on a trivial driver"
    return work, f"{seconds['later']:.2g} s", f"with opening the plan: {seconds['first']:.2g} s", ""


def _calibrated_realizations() -> Iterator[Row]:
    for name, method, count in (("cifar10-gradient", "gradient", 100), ("cifar10", "binned", 8)):
        plain, gain = (study_of(name, "builtin", calibration=kind) for kind in (None, "gain"))
        seconds = race(
            3, plain=whole_realizations(plain, count), gain=whole_realizations(gain, count)
        )
        yield (
            f"A {method} realization with `device.calibration: gain`",
            f"{1000 * seconds['gain'] / count:.3g} ms",
            f"without: {1000 * seconds['plain'] / count:.3g} ms",
            f"{seconds['gain'] / seconds['plain']:.2f} of its time",
        )


def _chips_of_verify(folder: RunFolder) -> str:
    measured = folder.verification()
    return f"{len(measured)} procedures on {measured[0].samples} chips each"


def _chips_of_explain(folder: RunFolder) -> str:
    found = folder.explanation()
    assert found
    chips = sum(map(found.chips_of, found.remedies))
    return f"{found.samples} realizations for the layers, and {chips} chips for the remedies"


def _whole_and_quick(
    name: str, chips_of: Callable[[RunFolder], str], run: Path, study: float
) -> Iterator[Row]:
    folder = _copy_of(run, name)
    whole = command(name, folder)
    yield beside(f"`{name}`: {chips_of(RunFolder(folder))}", whole, _UNIT, study)
    folder = _copy_of(run)
    quick = command(name, folder, "--quick")
    yield beside(f"`{name} --quick`: {chips_of(RunFolder(folder))}", quick, f"`{name}`", whole[0])


def rows() -> Iterator[Row]:
    first, second = fresh_folder("cifar10-gradient"), fresh_folder("cifar10-reseeded")
    # A short study first, so that compiling the kernels is not counted.
    short = "--samples=40", "--set=gradient.check_samples=20"
    command(*STUDY, *short, "--out", fresh_folder("cifar10-short"))
    before = _plain_seconds()
    study = command(*STUDY, "--out", first)
    between = _plain_seconds()
    reseeded = command(*STUDY, "--seed", 1, "--out", second)
    plain = min(before, between, _plain_seconds())  # a busy spell must not flatter the study
    yield _in_evaluations("`run cifar10-gradient`, built-in sampler", study, plain)
    yield _in_evaluations("The same with another seed", reseeded, plain)
    yield from _two_seeds(first, second)
    yield from _calibrated_realizations()
    yield from _plans(first, study[0])
    yield from _whole_and_quick("verify", _chips_of_verify, first, study[0])
    yield from _whole_and_quick("explain", _chips_of_explain, first, study[0])
