"""Loading a state dict from a file, without running any code in it."""

import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..torch_file import read_checkpoint
from .backend import Tensor, nn, torch

State = dict[str, Tensor]

_USUAL = ("state_dict", "model_state_dict", "model", "model_state", "net", "network", "weights")
_RESAVE = "Save the weights with torch.save(model.state_dict(), path)."


def _read_safetensors(path: Path) -> State:
    try:
        from safetensors import SafetensorError
        from safetensors.torch import load_file
    except ModuleNotFoundError:
        raise InputError(
            f"network.weights: {path} needs the safetensors package. Install it: "
            "pip install safetensors."
        ) from None
    try:
        return load_file(path)
    except SafetensorError as error:
        raise InputError(f"network.weights: {path} is damaged ({error}). Save it again.") from None


def _read(path: Path) -> object:
    try:
        with path.open("rb") as file:
            start = file.read(64)
    except OSError as error:
        raise InputError(f"network.weights: cannot read {path}: {error.strerror}.") from None
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"network.weights: {path} is a Git LFS pointer. Run 'git lfs pull'.")
    if start[8:9] == b"{":
        return _read_safetensors(path)
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if any(name.endswith("/constants.pkl") for name in archive.namelist()):
                raise InputError(f"network.weights: {path} is a TorchScript program. {_RESAVE}")
    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            return torch.load(file, map_location="cpu", weights_only=True)
    except Exception:  # a damaged file can fail anywhere
        pass
    try:  # a training checkpoint may hold its script's arguments, or NumPy's numbers
        return read_checkpoint(path)
    except InputError as error:
        raise InputError(f"network.weights: {error} {_RESAVE}") from None


def _state_dicts(contents: object, place: str = "") -> Iterator[tuple[str, State]]:
    """Every mapping from names to tensors, with the keys that lead to it."""
    if isinstance(contents, Mapping):
        state = {
            key: torch.from_numpy(value) if isinstance(value, np.ndarray) else value
            for key, value in contents.items()
            if isinstance(key, str) and isinstance(value, Tensor | np.ndarray)
        }
        if state:
            yield place, state
        for key, value in contents.items():
            yield from _state_dicts(value, f"{place}.{key}".lstrip("."))
    elif isinstance(contents, list | tuple):
        for number, value in enumerate(contents):
            yield from _state_dicts(value, f"{place}.{number}".lstrip("."))


def _unwrapped(key: str) -> str:
    *modules, last = key.split(".")
    return ".".join([*(name for name in modules if name not in ("module", "_orig_mod")), last])


def _renamed(state: State, wanted: Mapping[str, object]) -> State:
    """With the model's own keys, whatever wrapped it when it was saved, or wraps it now."""
    own = {_unwrapped(key): key for key in wanted}
    prefix = ""
    if not any(_unwrapped(key) in own for key in state):  # as in a LightningModule's "model."
        prefixes = {_unwrapped(key).partition(".")[0] + "." for key in state}
        prefix = prefixes.pop() if len(prefixes) == 1 else ""
    return {
        key if key in wanted else own.get(_unwrapped(key).removeprefix(prefix), key): value
        for key, value in state.items()
    }


def _choose(contents: object, wanted: Mapping[str, object], path: Path) -> State:
    found = {place: _renamed(state, wanted) for place, state in _state_dicts(contents)}
    if not found:
        raise InputError(f"network.weights: {path} holds no state dict. {_RESAVE}")
    shared = {place: len(state.keys() & wanted.keys()) for place, state in found.items()}
    best = [place for place in found if shared[place] == max(shared.values())]
    usual = [place for place in best if place in _USUAL]
    if len(best) > 1 and len(usual) != 1 and max(shared.values()):
        raise InputError(
            f"network.weights: {path} holds several state dicts that fit: {', '.join(best)}. "
            "Save the one to study by itself."
        )
    return found[(usual or best)[0]]


def _some(what: str, keys: list[str]) -> str:
    more = f" and {len(keys) - 5:,} more" if len(keys) > 5 else ""
    return f" {what}: {', '.join(keys[:5])}{more}." if keys else ""


def load_weights(model: nn.Module, path: Path) -> None:
    """Load the state dict in `path`, or name the keys that do not fit."""
    wanted = model.state_dict(keep_vars=True)
    state = _choose(_read(path), wanted, path)
    reshaped = [
        f"{key} is {tuple(value.shape)} in the file and {tuple(wanted[key].shape)} in the model"
        for key, value in state.items()
        if isinstance(wanted.get(key), Tensor)
        and not nn.parameter.is_lazy(wanted[key])
        and value.shape != wanted[key].shape
    ]
    loaded = {id(wanted[key]) for key in state if key in wanted}  # safetensors keeps one of a tie
    missing = [
        key
        for key, value in wanted.items()
        if isinstance(value, Tensor)
        and id(value) not in loaded
        and not key.endswith("num_batches_tracked")
    ]
    unexpected = [key for key in state if key not in wanted]
    if missing or unexpected or reshaped:
        raise InputError(
            f"network.weights: {path} does not fit the model."
            f"{_some('Missing from the file', missing)}{_some('Not in the model', unexpected)}"
            f"{_some('Other shapes', reshaped)} Build the model as it was when it was saved."
        )
    try:
        model.load_state_dict(state, strict=False)
    except RuntimeError as error:
        raise InputError(f"network.weights: {path} does not fit the model. {error}") from None
