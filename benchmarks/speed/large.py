"""Memory at 11 million weights: ResNet-18's shape, untrained, in PyTorch.

Neither the study's memory nor the plan's grows with the number of samples or calibration images,
so both are kept short.
"""

import shutil
from collections.abc import Iterator

import torch

from ..torch_models import resnet18
from .timing import Row, command, fresh_folder
from .workflow import STUDY, as_pytorch

_SHORT = ("samples=40", "gradient.check_samples=20", "data.count=32", "metrics=cross_entropy")


def rows() -> Iterator[Row]:
    folder = fresh_folder("resnet18")
    torch.manual_seed(0)
    torch.save(resnet18().state_dict(), folder / "weights.pth")
    flags = as_pytorch("resnet18", (folder / "weights.pth").resolve())
    flags += [f"--set={pair}" for pair in _SHORT]
    steps = {
        "Gradient study, 40 realizations, start to report": (
            *STUDY,
            *flags,
            "--out",
            folder / "run",
        ),
        "`plan --cells 1000`, 100 calibration images": (
            *("plan", folder / "run", "--cells", 1000),
            "--set=plan.count=100",
        ),
    }
    for work, words in steps.items():
        seconds, peak = command(*words)
        yield work, f"{seconds:.0f} s, {peak:.2f} GB", "", ""
    shutil.rmtree(folder)
