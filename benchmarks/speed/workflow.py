"""Each step on ResNet-14, against the gradient study that comes first."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import yaml

from analog_gsa import load_run
from analog_gsa.results.folder import RunFolder
from analog_gsa.results.lists import best_first
from analog_gsa.subject.data import RESNET_STEPS

from .. import torch_models
from .pytorch import checkpoint
from .realizations import plain_evaluation
from .timing import Row, command, fresh_folder, race

STUDY = ("run", "cifar10-gradient", "--set", "simulator=builtin")


def as_pytorch(builder: str, weights: Path | None) -> list[str]:
    """The flags that put one of our PyTorch networks into a CIFAR-10 study."""
    network = {"model": f"{torch_models.__file__}:{builder}", "weights": weights and str(weights)}
    steps = [{step: np.array(value).tolist()} for step, value in RESNET_STEPS]
    keys = {"network": network, "data.preprocess": steps}
    return [f"--set={key}={yaml.safe_dump(v, default_flow_style=True)}" for key, v in keys.items()]


def _indices(folder: Path) -> np.ndarray:
    """In the crossbars' order, which is the same for both frameworks."""
    return RunFolder(folder).results().outputs[0].columns.first_order


def _plain_seconds() -> float:
    return race(7, plain=plain_evaluation("cifar10"))["plain"]


def _listed_sum(folder: Path) -> str:
    entry = RunFolder(folder).results().summary.outputs["accuracy"]
    assert entry.retained_sum_interval
    low, high = entry.retained_sum_interval
    return f"{entry.retained_sum:.3f} ({low:.3f} to {high:.3f})"


def rows() -> Iterator[Row]:
    keras, pytorch = fresh_folder("cifar10-gradient"), fresh_folder("cifar10-pytorch")
    reseeded = fresh_folder("cifar10-reseeded")
    before = _plain_seconds()
    study, peak = command(*STUDY, "--out", keras)
    between = _plain_seconds()
    second, second_peak = command(*STUDY, "--seed", 1, "--out", reseeded)
    plain = np.mean([before, between, _plain_seconds()])

    def in_evaluations(work: str, seconds: float, peak: float) -> Row:
        ours, unit = f"{seconds:.3g} s, {peak:.2f} GB", f"a plain `tf.function`: {plain:.3f} s"
        return work, ours, unit, f"{seconds / plain:.0f} evaluations"

    def beside_study(work: str, measured: tuple[float, float]) -> Row:
        ours = f"{measured[0]:.3g} s, {measured[1]:.2f} GB"
        return work, ours, "the gradient study", f"{measured[0] / study:.2g} of its time"

    yield in_evaluations("`run cifar10-gradient`, built-in sampler", study, peak)
    yield in_evaluations("The same with another seed", second, second_peak)
    tops = [set(best_first(_indices(run))[:1000]) for run in (keras, reseeded)]
    yield "Its top 1,000", f"{len(tops[0] & tops[1]):,} shared with the first seed", "", ""
    yield (
        "Its list's sum of indices",
        _listed_sum(reseeded),
        f"first seed: {_listed_sum(keras)}",
        "",
    )
    flags = as_pytorch("resnet14", checkpoint())
    yield beside_study("The first seed in PyTorch", command(*STUDY, *flags, "--out", pytorch))
    difference, largest = abs(_indices(pytorch) - _indices(keras)).max(), _indices(keras).max()
    listed = [load_run(run).summary["outputs"]["accuracy"]["retained"] for run in (pytorch, keras)]
    yield (
        "Its indices",
        f"{listed[0]:,} listed; the largest difference is {difference:.2g}",
        f"Keras: {listed[1]:,} listed; the largest index is {largest:.1e}",
        "",
    )
    measured = command("verify", keras)
    lists = len(RunFolder(keras).verification())
    yield in_evaluations(f"`verify`: {lists} lists, on 40 realizations each", *measured)
    yield beside_study("`plan --cells 954`", command("plan", keras, "--cells", 954))
    readback, targets = keras / "indices.csv", pytorch / "targets.csv"
    work = "`retarget`, from a read-back of all 174,128 cells"
    yield beside_study(work, command("retarget", keras, readback, "-o", targets))
    yield beside_study("`explain`", command("explain", keras))
