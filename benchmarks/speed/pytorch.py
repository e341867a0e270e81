"""ResNet-14 as a PyTorch module: a realization against plain PyTorch, and a study against Keras."""

from collections.abc import Callable, Iterator
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from torch.fx.experimental.optimization import fuse

from analog_gsa import load_run
from analog_gsa._support import _simd
from analog_gsa.api.settings import resolve
from analog_gsa.data import downloads
from analog_gsa.study.study import Study, prepare
from analog_gsa.subject.streams import Stream

from ..torch_models import resnet14
from .realizations import whole_realizations
from .timing import Row, command, fresh_folder, race
from .workflow import STUDY, as_pytorch, beside, indices_of

_COUNT = 4


def checkpoint() -> Path:
    return downloads.obtain(downloads.RESNET14, downloads.data_folder(None))


def _plain(model: torch.nn.Module, study: Study) -> Callable[[], object]:
    """With batch normalization folded, channels last, and the chunk size that suits it best."""
    folded = fuse(model).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    images = torch.tensor(study.subject.examples.x).contiguous(memory_format=torch.channels_last)

    def in_chunks(size: int) -> Callable[[], object]:
        return torch.inference_mode()(lambda: [folded(part) for part in images.split(size)])

    options = {str(size): in_chunks(size) for size in (25, 50, 200)}
    seconds = race(3, **options)
    return options[min(seconds, key=seconds.__getitem__)]


def _evaluations(study: Study) -> Callable[[], object]:
    """Of different realizations, since the kernels would compute equal ones only once."""
    drawn = study.subject.sampler.draw(Stream.STUDY.seeds(0, range(_COUNT)))
    weights = drawn * np.concatenate([layer.gains() for layer in study.subject.layout.mapped])
    return lambda: study.subject.network.outputs(weights, study.subject.examples)


def _realizations() -> Iterator[Row]:
    model = resnet14().eval()
    model.load_state_dict(torch.load(checkpoint(), map_location="cpu", weights_only=True))

    def study_with(inference: str) -> Study:
        overrides = {"simulator": "builtin", "inference": inference}
        return prepare(*resolve("cifar10", overrides, None, model=model))

    kernels, framework = study_with("auto"), study_with("torch")
    with patch.object(_simd, "native_width", return_value=8):
        narrow = study_with("auto")
    plain = _plain(model, kernels)
    ours = {
        "evaluation alone, lane kernels": _evaluations(kernels),
        "evaluation alone, held to 8 lanes": _evaluations(narrow),
        "realization, lane kernels": whole_realizations(kernels, _COUNT),
        "realization, `inference: torch`": whole_realizations(framework, _COUNT),
    }
    seconds = race(7, plain=lambda: [plain() for _ in range(_COUNT)], **ours)
    for label in ours:
        yield (
            f"ResNet-14 {label}",
            f"{1000 * seconds[label] / _COUNT:.0f} ms",
            f"plain PyTorch, evaluation alone: {1000 * seconds['plain'] / _COUNT:.0f} ms",
            f"{seconds['plain'] / seconds[label]:.2f}×",
        )


def _whole_study() -> Iterator[Row]:
    keras, pytorch = fresh_folder("cifar10-keras"), fresh_folder("cifar10-pytorch")
    in_keras, _ = command(*STUDY, "--out", keras)
    measured = command(*STUDY, *as_pytorch("resnet14", checkpoint()), "--out", pytorch)
    yield beside("`run cifar10-gradient` in PyTorch", measured, "the same in Keras", in_keras)
    ours, theirs = indices_of(pytorch), indices_of(keras)
    listed = [load_run(run).summary["outputs"]["accuracy"]["retained"] for run in (pytorch, keras)]
    yield (
        "Its indices",
        f"{listed[0]:,} listed; the largest difference is {abs(ours - theirs).max():.2g}",
        f"Keras: {listed[1]:,} listed; the largest index is {theirs.max():.1e}",
        "",
    )


def rows() -> Iterator[Row]:
    yield from _realizations()
    yield from _whole_study()
