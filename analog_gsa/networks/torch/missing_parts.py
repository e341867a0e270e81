"""A model that was saved without some of its arrays, which no metric may depend on."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ...errors import InputError
from . import returned
from .backend import Tensor, nn, torch
from .trials import Arrays, ModelTrial, read_among

_LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)


class MissingParts:
    """`model` lacks the arrays `names`. `read` has each metric's key `output`."""

    def __init__(
        self, model: nn.Module, names: list[str], read: Sequence[str | int | None], folder: Path
    ) -> None:
        self._model, self._names, self._read, self._folder = model, names, read, folder
        self._trial = ModelTrial(model)
        self.blank_layers: list[str] = []
        """The missing layers that the model needs to run. They hold zeros and stay digital."""

    def leave_out(self, inputs: Arrays) -> list[str]:
        """Take out the parts and the outputs that depend on them, and return a note on that.

        The arrays are filled with NaN, which shows in every output that they reach.
        """
        arrays = self._model.state_dict()
        missing = [arrays[name] for name in self._names]
        if not all(array.is_floating_point() for array in missing):
            raise self._refusal()
        _fill(missing, np.nan)
        outputs = self._trial.outputs(inputs)
        if outputs is None:
            raise self._refusal()
        lost = [name for name, values in outputs.items() if np.isnan(values).any()]
        if set(lost).intersection(read_among(outputs, self._read)):
            raise self._refusal()
        kept = {name: values for name, values in outputs.items() if name not in lost}
        parts = self._parts()
        remaining = [part for part in parts if not self._removed(part, inputs, kept)]
        if remaining and not lost:  # other examples may reach them
            raise self._refusal()
        if remaining:
            _fill(missing, 0)
            self._model.register_forward_hook(partial(_only, list(kept)))
            layers = [name for name, m in self._model.named_modules() if isinstance(m, _LAYERS)]
            self.blank_layers = [name for name in layers if f"{name}.weight" in self._names]
        return [f"The model was saved without {', '.join(parts)}, which no metric uses."]

    def _parts(self) -> list[str]:
        """The largest modules that lack all their arrays, and any single arrays besides."""
        present = self._model.state_dict().keys() - self._names
        parts = []
        for name in self._names:
            steps = name.split(".")
            parents = (".".join(steps[:count]) for count in range(1, len(steps) + 1))
            parts.append(
                next(p for p in parents if not any(k.startswith(f"{p}.") for k in present))
            )
        return list(dict.fromkeys(parts))

    def _removed(self, part: str, inputs: Arrays, kept: Arrays) -> bool:
        """Set a part to None, as models do with optional ones, if the `kept` outputs stay."""
        parent, _, attribute = part.rpartition(".")
        owner = self._model.get_submodule(parent)
        original = getattr(owner, attribute)
        setattr(owner, attribute, None)
        outputs = self._trial.outputs(inputs) or {}
        if outputs.keys() == kept.keys() and all(
            self._trial.agree(outputs[name], values) for name, values in kept.items()
        ):
            return True
        setattr(owner, attribute, original)
        return False

    def _refusal(self) -> InputError:
        return InputError(
            f"network.model: {self._folder} lacks {len(self._names):,} of the arrays of "
            f"{type(self._model).__name__}, such as '{self._names[0]}', which would be random. "
            "Save the whole model, or name its own class under 'architectures' in config.json."
        )


def _fill(arrays: Sequence[Tensor], value: float) -> None:
    with torch.no_grad():
        for array in arrays:
            array.fill_(value)


def _only(names: list[str], model: nn.Module, args: object, result: object) -> dict[str, Tensor]:
    """Keep only the named outputs and the loss. This is a forward hook."""
    outputs = returned.by_name(result)
    return {name: output for name, output in outputs.items() if name in ("loss", *names)}
