"""A realization of ResNet-14 as a PyTorch module, against plain PyTorch at its best."""

from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from torch.fx.experimental.optimization import fuse

from analog_gsa.api.settings import resolve
from analog_gsa.networks import downloads
from analog_gsa.study.study import Study, prepare

from ..torch_models import resnet14
from .realizations import whole_realizations
from .timing import Row, race

_COUNT = 4


def checkpoint() -> Path:
    return downloads.obtain(downloads.RESNET14, downloads.data_folder(None))


def _plain(model: torch.nn.Module, study: Study) -> Callable[[], object]:
    """With batch normalization folded, channels last, and the chunk size that suits it best."""
    folded = fuse(model).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    images = torch.tensor(study.images.x).contiguous(memory_format=torch.channels_last)

    def in_chunks(size: int) -> Callable[[], object]:
        return torch.inference_mode()(lambda: [folded(part) for part in images.split(size)])

    options = {str(size): in_chunks(size) for size in (25, 50, 200)}
    seconds = race(3, **options)
    return options[min(seconds, key=seconds.__getitem__)]


def rows() -> Iterator[Row]:
    model = resnet14().eval()
    model.load_state_dict(torch.load(checkpoint(), map_location="cpu", weights_only=True))
    studies = {}
    for label, inference in (("lane kernels", "auto"), ("`inference: torch`", "torch")):
        overrides = {"simulator": "builtin", "inference": inference}
        studies[label] = prepare(*resolve("cifar10", overrides, None, model=model))
    plain = _plain(model, studies["lane kernels"])
    ours = {label: whole_realizations(study, _COUNT) for label, study in studies.items()}
    seconds = race(5, plain=lambda: [plain() for _ in range(_COUNT)], **ours)
    for label in studies:
        yield (
            f"ResNet-14 realization, {label}",
            f"{1000 * seconds[label] / _COUNT:.0f} ms",
            f"plain PyTorch, evaluation alone: {1000 * seconds['plain'] / _COUNT:.0f} ms",
            f"{seconds['plain'] / seconds[label]:.2f}×",
        )
