"""Loading a state dict from a file, without running any code in it."""

import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..torch_file import read_checkpoint
from .backend import Tensor, nn, torch

State = dict[str, Tensor]

_USUAL = ("state_dict", "model_state_dict", "model", "model_state", "net", "network", "weights")
_FOR_TRAINING = re.compile(
    r"(^|_)(loss(es)?|criteri(on|a)|metrics?|acc(uracy)?|f1|auroc|(class|pos)_weights?)(_|$)"
)
"""Names under which a training script keeps what is no part of the network."""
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
    """Yield every mapping from names to tensors, with the keys that lead to it."""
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


def _under(prefix: str, state: State, wanted: Mapping[str, object]) -> State:
    """Return the model's arrays that lie under `prefix`, by its keys. Wrappers are ignored."""
    model_keys = {_unwrapped(key): key for key in wanted}
    found = {}
    for key, value in state.items():
        name = _unwrapped(key)
        if not prefix and key in wanted:
            found[key] = value
        elif name.startswith(prefix) and name.removeprefix(prefix) in model_keys:
            found[model_keys[name.removeprefix(prefix)]] = value
    return found


def _best_prefixes(state: State, wanted: Mapping[str, object]) -> list[str]:
    """Find the prefixes under which most of the model lies, such as Lightning's "model."."""
    if len(_under("", state, wanted)) == len(state):
        return [""]
    shapes = {_unwrapped(key): value.shape for key, value in _sized(wanted).items()}
    names = set(map(_unwrapped, wanted))
    same_name, same_shape = Counter({"": 0}), Counter[str]()
    for key, value in state.items():
        parts = _unwrapped(key).split(".")
        for depth in range(1 if parts[0].isdigit() else len(parts)):  # "0." is a layer, no wrapper
            prefix, name = "".join(f"{part}." for part in parts[:depth]), ".".join(parts[depth:])
            same_name[prefix] += name in names
            same_shape[prefix] += shapes.get(name) == value.shape
    scores = {prefix: (count, same_shape[prefix]) for prefix, count in same_name.items()}
    best = max(scores.values())
    return [prefix for prefix in scores if scores[prefix] == best] if best[0] else [""]


def _sized(wanted: Mapping[str, object]) -> State:
    """The model's tensors that have a shape already."""
    tensors = {key: value for key, value in wanted.items() if isinstance(value, Tensor)}
    return {key: value for key, value in tensors.items() if not nn.parameter.is_lazy(value)}


def _several(path: Path, places: Sequence[str]) -> InputError:
    return InputError(
        f"network.weights: {path} holds several state dicts that fit: {', '.join(places)}. "
        "Save the one to study by itself."
    )


def _choose(contents: object, wanted: Mapping[str, object], path: Path) -> State:
    """The state dict that has most of the model's keys."""
    found = dict(_state_dicts(contents))
    if not found:
        raise InputError(f"network.weights: {path} holds no state dict. {_RESAVE}")
    shared = {
        place: len(_under(_best_prefixes(state, wanted)[0], state, wanted))
        for place, state in found.items()
    }
    best = [place for place in found if shared[place] == max(shared.values())]
    usual = [place for place in best if place in _USUAL]
    if len(best) > 1 and len(usual) != 1 and max(shared.values()):
        raise _several(path, best)
    return found[(usual or best)[0]]


def _equal(first: State, second: State) -> bool:
    return first.keys() == second.keys() and all(torch.equal(first[k], second[k]) for k in first)


def _sorted_out(
    stored: State, wanted: Mapping[str, object], path: Path
) -> tuple[State, list[str], list[str]]:
    """Return the model's state, the stored keys that it lacks, and those of other objects.

    A LightningModule keeps the network under one name, and other things under others. Copies of
    the network that differ, such as a moving average, leave open which one is meant.
    """
    prefixes = _best_prefixes(stored, wanted)
    state, *copies = (_under(prefix, stored, wanted) for prefix in prefixes)
    if not all(_equal(state, other) for other in copies):
        raise _several(path, [f"{prefix}*" for prefix in prefixes])
    names = set(map(_unwrapped, wanted))
    taken = {prefix + name for prefix in prefixes for name in names}
    holders = {name.partition(".")[0] for name in taken}
    unexpected, beside = [], []
    for key in stored:
        holder = _unwrapped(key).partition(".")[0]
        if _unwrapped(key) in taken or (holder not in holders and _FOR_TRAINING.search(holder)):
            continue
        if holder in holders or "" in prefixes:
            unexpected.append(key)
        else:
            beside.append(key)
    return state, unexpected, beside


def _some(what: str, keys: list[str]) -> str:
    more = f" and {len(keys) - 5:,} more" if len(keys) > 5 else ""
    return f" {what}: {', '.join(keys[:5])}{more}." if keys else ""


def load_weights(model: nn.Module, path: Path) -> None:
    """Load the state dict in `path`, or name the keys that do not fit."""
    wanted = model.state_dict(keep_vars=True)
    state, unexpected, beside = _sorted_out(_choose(_read(path), wanted, path), wanted, path)
    sized = _sized(wanted)
    reshaped = [
        f"{key} is {tuple(value.shape)} in the file and {tuple(wanted[key].shape)} in the model"
        for key, value in state.items()
        if key in sized and value.shape != sized[key].shape
    ]
    loaded = {id(wanted[key]) for key in state if key in wanted}  # safetensors keeps one of a tie
    missing = [
        key
        for key, value in wanted.items()
        if isinstance(value, Tensor)
        and id(value) not in loaded
        and not key.endswith("num_batches_tracked")
    ]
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
    if beside:
        warnings.warn(
            f"network.weights: {path} holds more than the model.{_some('Not loaded', beside)} If "
            "the network needs these, as it may a normalization of its inputs, add them to it.",
            stacklevel=2,
        )
