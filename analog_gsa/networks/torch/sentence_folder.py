"""The modules and settings of a sentence-transformers folder, in its older and newer formats.

Each is honoured or refused by name. That library is not needed, and no code of a folder is run.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from ...data.examples import MASK_NAME
from ...errors import InputError
from . import returned
from .backend import Tensor, functional, nn, torch
from .hugging_face import SavedTokenizer, TextSettings, first_line, read_json

EMBEDDING = "sentence_embedding"
_OLDER_POOLING_KEYS = {
    "pooling_mode_cls_token": "cls",
    "pooling_mode_max_tokens": "max",
    "pooling_mode_mean_tokens": "mean",
    "pooling_mode_mean_sqrt_len_tokens": "mean_sqrt_len_tokens",
    "pooling_mode_weightedmean_tokens": "weightedmean",
    "pooling_mode_lasttoken": "lasttoken",
}
"""The older format's keys for the pooling modes, in the order in which they are joined."""
_USUAL_SETTINGS = {
    "backend": "torch",
    "transformer_task": "feature-extraction",
    "modality_config": {"text": {"method": "forward", "method_output_name": "last_hidden_state"}},
    "module_output_name": "token_embeddings",
}
_ON_EMBEDDING = {"module_input_name": EMBEDDING, "module_output_name": EMBEDDING}
_YOURSELF = "Wrap the model in a module of your own, and give that as model= from Python."


class Pooling(nn.Module):
    """Pools a vector per token into one per text. The first `skipped` tokens are a prompt's."""

    def __init__(self, modes: Sequence[str], includes_prompt: bool) -> None:
        super().__init__()
        self.modes, self.includes_prompt, self.skipped = tuple(modes), includes_prompt, 0

    def forward(self, vectors: Tensor, mask: Tensor) -> Tensor:
        positions = mask.cumsum(1)[..., None]
        pooled = ((mask[..., None] > 0) & (positions > self.skipped)).to(vectors.dtype)
        return torch.cat([_pool(mode, vectors, pooled, positions) for mode in self.modes], dim=1)


def _pool(mode: str, vectors: Tensor, pooled: Tensor, positions: Tensor) -> Tensor:
    """Pool the tokens that `pooled` marks. `positions` numbers the real tokens from 1."""
    if mode == "max":
        return vectors.masked_fill(pooled == 0, torch.finfo(vectors.dtype).min).amax(1)
    weights = pooled
    if mode == "cls":
        weights = pooled * (pooled.cumsum(1) == 1)
    elif mode == "lasttoken":
        weights = pooled * (pooled.cumsum(1) == pooled.sum(1, keepdim=True))
    elif mode == "weightedmean":
        weights = pooled * positions
    total = weights.sum(1).clamp(min=1e-9)
    return (vectors * weights).sum(1) / (total.sqrt() if mode == "mean_sqrt_len_tokens" else total)


class SentenceDense(nn.Module):
    def __init__(self, keys: Mapping[str, Any], activation: nn.Module) -> None:
        super().__init__()
        sizes = keys["in_features"], keys["out_features"]
        self.linear, self.activation_function = (
            nn.Linear(*sizes, keys.get("bias", True)),
            activation,
        )
        self.residual: nn.Module | None = None
        if keys.get("use_residual"):
            self.residual = nn.Identity() if sizes[0] == sizes[1] else nn.Linear(*sizes, False)

    def forward(self, x: Tensor) -> Tensor:
        y = self.activation_function(self.linear(x))
        return y if self.residual is None else y + self.residual(x)


class Normalize(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return functional.normalize(x, dim=1)


class Truncation(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.width = width

    def forward(self, x: Tensor) -> Tensor:
        return x[:, : self.width]


@dataclass(frozen=True)
class SentenceFolder:
    """What a folder holds. Without modules.json, that is a transformer alone."""

    transformer: Path
    settings: TextSettings = field(default_factory=TextSettings)
    modules: Sequence[nn.Module] = ()
    """The modules that follow the transformer, of which the first is the pooling."""

    def attach(
        self,
        model: nn.Module,
        tokenizer: Callable[[], SavedTokenizer],
        read: Collection[str | int | None],
        only_cosine: bool,
    ) -> None:
        """Let `model` return the sentence's embedding, and any others of the outputs `read`.

        The metric `cosine` takes the mean over tokens and normalizes it. Where the modules do no
        more than that, the model stays as it is, which is how stored runs know it.
        """
        pooling, *later = self.modules
        assert isinstance(pooling, Pooling)
        if self.settings.prompt and not pooling.includes_prompt:
            pooling.skipped = tokenizer().prompt_tokens()
        is_mean = pooling.modes == ("mean",) and not pooling.skipped
        is_plain = is_mean and all(isinstance(module, Normalize) for module in later)
        if not (is_plain and only_cosine and EMBEDDING not in read):
            model.add_module("sentence", nn.ModuleList(self.modules).eval())
            model.register_forward_hook(partial(_embedded, set(read)), with_kwargs=True)


def _embedded(
    read: Collection[object], model: Any, args: object, kwargs: dict[str, Tensor], result: object
) -> dict[str, Tensor]:
    """Add the sentence's embedding. As a forward hook, it keeps the model's class and names."""
    outputs = returned.by_name(result)
    vectors, mask = next(iter(outputs.values())), kwargs.get(MASK_NAME)
    pooling, *later = model.sentence
    embedding = pooling(vectors, torch.ones_like(vectors[..., 0]) if mask is None else mask)
    for module in later:
        embedding = module(embedding)
    return {EMBEDDING: embedding} | {name: x for name, x in outputs.items() if name in read}


def _refuse_others(
    keys: Mapping[str, object], honoured: Collection[str], usual: Mapping[str, object], path: Path
) -> None:
    for key, value in keys.items():
        if value and key not in honoured and value != usual.get(key):
            raise InputError(
                f"network.model: {path} sets '{key}' to {value!r}, which is not supported. "
                f"{_YOURSELF}"
            )


def _pooling(keys: Mapping[str, Any], path: Path) -> Pooling:
    known = {"embedding_dimension", "word_embedding_dimension", "pooling_mode", "include_prompt"}
    _refuse_others(keys, known | _OLDER_POOLING_KEYS.keys(), {}, path)
    older = [mode for key, mode in _OLDER_POOLING_KEYS.items() if keys.get(key)]
    modes = keys.get("pooling_mode") or older or "mean"
    modes = [modes] if isinstance(modes, str) else modes
    if not keys or not set(modes) <= set(_OLDER_POOLING_KEYS.values()):
        raise InputError(
            f"network.model: {path} is missing, or names an unknown pooling mode. The known ones "
            f"are {', '.join(_OLDER_POOLING_KEYS.values())}."
        )
    return Pooling(modes, keys.get("include_prompt", True))


def _dense(keys: Mapping[str, Any], path: Path) -> nn.Module:
    known = ("in_features", "out_features", "bias", "activation_function", "use_residual")
    _refuse_others(keys, known, _ON_EMBEDDING, path)
    name = keys.get("activation_function", "torch.nn.Tanh")
    activation = getattr(nn, name.rpartition(".")[2], None)
    if not name.startswith("torch.nn.") or not isinstance(activation, type):
        raise InputError(f"network.model: {path}: {name} is no module of torch.nn. {_YOURSELF}")
    return SentenceDense(keys, activation())


def _module(kind: str, folder: Path) -> nn.Module:
    path = folder / "config.json"
    keys = read_json(path)
    if kind == "Pooling":
        return _pooling(keys, path)
    if kind == "Normalize":
        _refuse_others(keys, (), _ON_EMBEDDING, path)
        return Normalize()
    if kind == "Dense":
        module = _dense(keys, path)
    else:
        module = nn.Sequential()
        module.add_module("norm", nn.LayerNorm(keys["dimension"]))
    if (folder / "model.safetensors").is_file():
        from safetensors.torch import load_file

        module.load_state_dict(load_file(folder / "model.safetensors"))
    else:
        module.load_state_dict(torch.load(folder / "pytorch_model.bin", "cpu", weights_only=True))
    return module


def _kinds(entries: Sequence[Mapping[str, str]], path: Path) -> list[str]:
    """The modules' class names. Their packages differ between the formats."""
    kinds = [entry["type"].rpartition(".")[2] for entry in entries]
    for position, (entry, kind) in enumerate(zip(entries, kinds, strict=True)):
        allowed = {0: ["Transformer"], 1: ["Pooling"]}.get(
            position, ["Dense", "LayerNorm", "Dropout", "Normalize"]
        )
        if kind not in allowed or not entry["type"].startswith("sentence_transformers."):
            raise InputError(
                f"network.model: module {position} in {path} is {entry['type']}, and only "
                f"{', '.join(allowed)} of sentence-transformers can stand there. {_YOURSELF}"
            )
    return kinds


def _read(folder: Path) -> SentenceFolder:
    entries = read_json(folder / "modules.json", list)
    kinds = _kinds(entries, folder / "modules.json")
    places = [folder / entry["path"] for entry in entries] or [folder]
    path = next(iter(sorted(places[0].glob("sentence_*_config.json"))), places[0] / "none")
    keys, general = read_json(path), read_json(folder / "config_sentence_transformers.json")
    honoured = {"max_seq_length", "do_lower_case", "unpad_inputs"}
    if len(kinds) < 2:  # such as a cross-encoder, whose head is the transformer's own
        honoured |= _USUAL_SETTINGS.keys()
    _refuse_others(keys, honoured, _USUAL_SETTINGS, path)
    prompt_name = general.get("default_prompt_name")
    prompt = general["prompts"][prompt_name] if prompt_name else ""
    most_tokens = int(keys.get("max_seq_length") or 0) or None
    settings = TextSettings(most_tokens, bool(keys.get("do_lower_case")), prompt or "")
    pairs = zip(kinds[1:], places[1:], strict=True)
    modules = [_module(kind, place) for kind, place in pairs if kind != "Dropout"]
    if modules and general.get("truncate_dim"):
        modules.append(Truncation(int(general["truncate_dim"])))
    return SentenceFolder(places[0], settings, modules)


def read_folder(folder: Path) -> SentenceFolder:
    try:
        with torch.random.fork_rng(devices=[]):
            return _read(folder)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged file can fail anywhere
        raise InputError(
            f"network.model: cannot read the sentence-transformers modules of {folder} "
            f"({first_line(error)}). Save the model again."
        ) from None
