"""Each step on ResNet-14, against the gradient study that comes first."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import yaml

from analog_gsa import load_run
from analog_gsa.results.folder import RunFolder
from analog_gsa.study.loading.images import RESNET_STEPS

from .. import torch_models
from .pytorch import checkpoint
from .timing import Row, command, fresh_folder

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


def rows() -> Iterator[Row]:
    keras, pytorch = fresh_folder("cifar10-gradient"), fresh_folder("cifar10-pytorch")
    study, peak = command(*STUDY, "--out", keras)

    def beside_study(work: str, measured: tuple[float, float]) -> Row:
        ours = f"{measured[0]:.3g} s, {measured[1]:.2f} GB"
        return work, ours, "the gradient study", f"{measured[0] / study:.2g} of its time"

    yield "`run cifar10-gradient`, built-in sampler", f"{study:.3g} s, {peak:.2f} GB", "", ""
    flags = as_pytorch("resnet14", checkpoint())
    yield beside_study("The same in PyTorch", command(*STUDY, *flags, "--out", pytorch))
    difference, largest = abs(_indices(pytorch) - _indices(keras)).max(), _indices(keras).max()
    listed = [load_run(run).summary["outputs"]["accuracy"]["retained"] for run in (pytorch, keras)]
    yield (
        "Its indices",
        f"{listed[0]:,} listed; all within {difference:.1e} of Keras's",
        f"Keras: {listed[1]:,} listed; the largest index is {largest:.1e}",
        "",
    )
    yield beside_study("`plan --cells 954`", command("plan", keras, "--cells", 954))
    readback, targets = keras / "indices.csv", pytorch / "targets.csv"
    work = "`retarget`, from a read-back of all 174,128 cells"
    yield beside_study(work, command("retarget", keras, readback, "-o", targets))
    yield beside_study("`explain`", command("explain", keras))
