"""Peak memory beside what the memory guards count, and disk, on untrained ResNets in PyTorch.

Neither the study's memory nor the plan's grows with the number of samples or calibration images,
so both are kept short. The guard leaves out the libraries and the data, so the peak of the same
command on a network of a thousand weights is taken off before the two are compared.
"""

import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import torch
import yaml
from torch import nn

from analog_gsa._support import _threads
from analog_gsa.programming.memory import plan_bytes
from analog_gsa.results.folder import EXPERIMENT, RunFolder
from analog_gsa.study.memory import study_bytes
from analog_gsa.study.resuming import reopen
from analog_gsa.subject.supplied import NetworkSize, Supplied

from ..torch_models import ResNet
from .timing import Row, command, fresh_folder
from .workflow import STUDY, as_pytorch

_SHORT = (
    "samples=24",
    "gradient.check_samples=20",
    "data.count=8",
    "data.subset=null",
    "metrics=cross_entropy",
)
_THREE_METRICS = "metrics=[cross_entropy, {kind: mean_output, output: 0}, accuracy]"
_BINNED = ("method=binned", "estimator.bins=10", "estimator.initial_samples=50")

_BUILDER = """from benchmarks.torch_models import ResNet


def build():
    return ResNet({widths})
"""


@dataclass(frozen=True)
class Case:
    name: str
    widths: tuple[int, ...] = (32, 64, 128, 256)
    threads: int = 2
    keys: Sequence[str] = ()


CASES = (
    Case("Gradient study"),
    Case("Gradient study", threads=8),
    Case("Gradient study of three metrics", keys=[_THREE_METRICS]),
    Case("Binned study with 10 bins", keys=_BINNED),
    Case("Gradient study with `tables: parquet`", (54, 108, 216, 432), keys=["tables=parquet"]),
    Case("Gradient study with `tables: parquet`", (64, 128, 256, 512), keys=["tables=parquet"]),
)
_PLANS = (("--cells", 1000), ("--rounds", 3))
_TINY = Case("Libraries and data", widths=(4,))


def _run(case: Case, folder: Path) -> tuple[float, float]:
    """Seconds and peak GB of the case's study, from its start to its report."""
    torch.manual_seed(0)
    model: nn.Module = ResNet(case.widths)
    torch.save(model.state_dict(), folder / "weights.pth")
    (folder / "network.py").write_text(_BUILDER.format(widths=case.widths), encoding="utf-8")
    network = {"model": f"{folder}/network.py:build", "weights": f"{folder}/weights.pth"}
    keys = [*_SHORT, *case.keys, f"network={yaml.safe_dump(network, default_flow_style=True)}"]
    flags = [*as_pytorch("resnet18", None), *(f"--set={pair}" for pair in keys)]
    with mock.patch.dict(os.environ, NUMBA_NUM_THREADS=str(case.threads)):
        return command(*STUDY, *flags, "--out", folder / "run")


def _study_row(case: Case, folder: Path, base: float) -> tuple[Row, NetworkSize]:
    _, peak = _run(case, folder)
    disk = sum(file.stat().st_size for file in (folder / "run").rglob("*") if file.is_file())
    sizes: list[NetworkSize] = []
    subject = reopen(RunFolder(folder / "run"), {}, Supplied(require_memory=sizes.append))
    with mock.patch.object(_threads, "count", return_value=case.threads):
        counted = study_bytes(subject.experiment, subject.sampler)
    weights, beyond_libraries = subject.layout.size, (peak - base) * 1e9
    row = (
        f"{case.name} on {case.threads} threads, {weights / 1e6:.1f} million weights",
        f"{peak:.2f} GB; bytes a weight: {peak * 1e9 / weights:.0f} in all, "
        f"{beyond_libraries / weights:.0f} beyond the libraries, {disk / weights:.0f} on disk",
        f"the guard counts {counted / weights:.0f} beyond the libraries",
        f"{beyond_libraries / counted:.2f} of the count",
    )
    return row, sizes[0]


def _plan_rows(size: NetworkSize, folder: Path) -> Iterator[Row]:
    """Plans without a study. Their guard counts the whole process."""
    for flag, number in _PLANS:
        words = [folder / "run" / EXPERIMENT, flag, number, "--set=plan.count=100"]
        with mock.patch.dict(os.environ, NUMBA_NUM_THREADS="2"):
            _, peak = command("plan", *words, "--out", folder / f"plan{flag}")
        with mock.patch.object(_threads, "count", return_value=2):
            counted = plan_bytes(size, in_rounds=flag == "--rounds") / 1e9
        yield (
            f"`plan {flag} {number}`, 100 calibration images, "
            f"{size.weights / 1e6:.1f} million weights",
            f"{peak:.2f} GB",
            f"the guard counts {counted:.2f} GB",
            f"{peak / counted:.2f} of the count",
        )


def rows(cases: Sequence[Case] = CASES) -> Iterator[Row]:
    _run(_TINY, fresh_folder("large").resolve())  # compiling the kernels takes memory too
    _, base = _run(_TINY, fresh_folder("large").resolve())
    yield _TINY.name, f"{base:.2f} GB", "", ""
    for case in cases:
        folder = fresh_folder("large").resolve()
        row, size = _study_row(case, folder, base)
        yield row
        if case in (cases[0], cases[-1]):
            yield from _plan_rows(size, folder)
    shutil.rmtree(folder)
