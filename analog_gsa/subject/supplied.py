"""What a study gets from outside its experiment file."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from ..crossbar import Crossbar
from ..data.examples import Examples
from ..errors import InputError
from ..networks.network import MetricFunction

Framework = Literal["keras", "torch"]


@dataclass(frozen=True)
class NetworkSize:
    """What the memory of any work on a subject follows from."""

    layers: Sequence[Crossbar]
    model_weights: int
    """All of the model's, analog or not."""
    is_by_section: bool
    is_calibrated: bool

    @property
    def weights(self) -> int:
        return sum(layer.size for layer in self.layers)


@dataclass(frozen=True)
class Supplied:
    data_dir: Path | None = None
    """A folder with the files that would otherwise be downloaded."""
    model: Any = None
    """With `images` and `functions`: what stands behind `IN_MEMORY` in the experiment."""
    images: Examples | None = None
    functions: Mapping[str, MetricFunction] = field(default_factory=dict)
    only_layers: list[str] | None = None
    """A stored run's analog layers. Every other layer stays digital."""
    labels_optional: bool = False
    """Whether the error-free network's answers may stand in for labels that are missing."""
    errors_optional: bool = False
    """Whether a chip may be free of programming errors, as one with only converters is."""
    only_calibration: bool = False
    """Whether `images` are a plan's calibration images, for want of data to score it on."""
    shown: bool = False
    """Whether long steps show their progress."""
    require_memory: Callable[[NetworkSize], None] | None = None
    """It refuses work that would not fit, once the layers are known and before any is done."""


def not_supplied(key: str, what: str, argument: str) -> InputError:
    return InputError(
        f"{key}: this run's {what} was given from Python, so give it again there, as in "
        f"load_run(FOLDER, {argument}=...) or run_experiment(..., {argument}=...)."
    )


def framework_of(model: object) -> Framework:
    """Whoever has a model has imported its framework, so nothing is imported here."""
    if "torch" in sys.modules and isinstance(model, sys.modules["torch"].nn.Module):
        return "torch"
    if "keras" in sys.modules and isinstance(model, sys.modules["keras"].Model):
        return "keras"
    kind = f"{type(model).__module__}.{type(model).__qualname__}"
    raise InputError(
        f"model is a {kind}. Give a keras.Model (Keras 3) or a torch.nn.Module; name a file "
        "under 'network' in the settings."
    )
