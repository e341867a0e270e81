"""Models of the `transformers` library, which is imported only for a folder or for texts.

Nothing is downloaded, and no code of a folder is run.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from ..._support._text import read_text
from ...data.batches import is_a
from ...data.examples import TOKENS_NAME
from ...data.seeding import seeded_globally
from ...errors import InputError
from .backend import nn, torch
from .copies import unwrapped

_LOCAL = {"local_files_only": True, "trust_remote_code": False}
_TOKENIZER_FILES = ("tokenizer.json", "tokenizer.model", "vocab.json", "vocab.txt", "*.model")
_NO_LIMIT = 10**9
"""A tokenizer without a limit gives a huge number as its own."""
_YOURSELF = "If you trust it, load it yourself and give it as model= from Python"


def transformer_in(model: object) -> Any:
    """Return the `PreTrainedModel` inside any DataParallel or torch.compile, or else None."""
    inner = unwrapped(model) if isinstance(model, nn.Module) else None
    return inner if is_a(inner, "transformers", "PreTrainedModel") else None


def _library(needing: str) -> ModuleType:
    try:
        import transformers
    except ModuleNotFoundError:
        raise InputError(
            f"{needing} needs the transformers package: pip install 'transformers>=5'."
        ) from None
    return transformers


@contextmanager
def _quietly(transformers: ModuleType) -> Iterator[None]:
    """Turn off progress bars and load reports. What matters in them is raised as an error."""
    logging = transformers.utils.logging
    verbosity, has_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if has_bars:
            logging.enable_progress_bar()


def first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"


def read_json(path: Path, kind: type = dict) -> Any:
    """Read a JSON file of a model's folder. A missing file counts as empty."""
    try:
        found = json.loads(read_text(path)) if path.is_file() else kind()
    except json.JSONDecodeError as error:
        raise InputError(
            f"network.model: {path}, line {error.lineno}: {error.msg}. Save the model again."
        ) from None
    if not isinstance(found, kind):
        raise InputError(f"network.model: {path} holds no keys. Save the model again.")
    return found


def _keys_that_fetch_code(keys: Mapping[str, object]) -> Iterator[str]:
    """Yield the keys that name kernels on the Hub, or a quantizer, which brings its own."""
    for key, value in keys.items():
        if ("implementation" in key and "/" in str(value)) or (
            key == "quantization_config" and value
        ):
            yield key
        elif isinstance(value, dict):
            yield from _keys_that_fetch_code(value)


def _class_for(folder: Path, transformers: ModuleType) -> Any:
    if not (folder / "config.json").is_file():
        raise InputError(
            f"network.model: the folder {folder} has no config.json. Name a folder that a "
            "transformers model's save_pretrained wrote, or a model's file."
        )
    keys = read_json(folder / "config.json")
    if key := next(_keys_that_fetch_code(keys), None):
        raise InputError(
            f"network.model: {folder / 'config.json'} asks for other code than that of "
            f"transformers, under '{key}'. Save the model with plain weights and attention."
        )
    named = keys.get("architectures")
    name = str(named[0]) if isinstance(named, list) and named else None
    kind = getattr(transformers, name, None) if name else None
    if isinstance(kind, type) and issubclass(kind, transformers.PreTrainedModel):
        return kind
    if "auto_map" in keys:
        raise InputError(
            f"network.model: {folder} needs its own code (trust_remote_code), and no code of a "
            f"folder is run. {_YOURSELF}."
        )
    raise InputError(
        f"network.model: {folder / 'config.json'} has {name or 'nothing'} under 'architectures', "
        f"and that is no model of transformers {transformers.__version__}. Name the model's "
        "class there, or update transformers."
    )


def load_folder(folder: Path, with_head: bool = True) -> tuple[nn.Module, list[str]]:
    """Load what `save_pretrained` wrote. Return the model and the names of any missing arrays."""
    transformers = _library(f"network.model: the folder {folder}")
    with _quietly(transformers), seeded_globally():
        kind = _class_for(folder, transformers)
        try:
            model, report = kind.from_pretrained(
                folder,
                dtype=torch.float32,
                weights_only=True,
                use_kernels=False,
                output_loading_info=True,
                **_LOCAL,
            )
        except MemoryError:
            raise
        except Exception as error:  # a damaged file can fail anywhere
            if "weights_only" in str(error).lower().replace(" ", "_"):
                raise InputError(
                    f"network.model: the weights in {folder} are damaged, or are a pickle that "
                    "would run code, so they were not loaded. Use a copy with model.safetensors."
                ) from None
            raise InputError(
                f"network.model: cannot load {folder} ({first_line(error)}). Save it again with "
                "save_pretrained."
            ) from None
    missing = sorted(report["missing_keys"])
    if not with_head and model.base_model is not model:
        model, prefix = model.base_model, f"{model.base_model_prefix}."
        missing = [name.removeprefix(prefix) for name in missing if name.startswith(prefix)]
    model.name_or_path = ""  # it is part of the digest, and the folder may move
    model.config.name_or_path = str(folder)
    return model, missing


@dataclass(frozen=True)
class TextSettings:
    """What a sentence-transformers folder does to a text before its tokenizer reads it."""

    most_tokens: int | None = None
    """The folder's limit on tokens, which takes the place of the tokenizer's."""
    lower_case: bool = False
    prompt: str = ""


class SavedTokenizer:
    """The `Tokenizer` in `folder`, or else in the place that `model` was loaded from."""

    def __init__(
        self, folder: str | None, model: object, settings: TextSettings, model_limit: int | None
    ) -> None:
        config = getattr(transformer_in(model), "config", None)
        place = folder or getattr(config, "name_or_path", "")
        fix = (
            "Name the folder of a saved one under network.tokenizer, or give what your tokenizer "
            "returns in place of the texts."
        )
        is_folder = bool(place) and Path(place).is_dir()
        # Without its files, a tokenizer is made all the same, and knows no word.
        if not place or (is_folder and not any(any(Path(place).glob(f)) for f in _TOKENIZER_FILES)):
            raise InputError(f"Texts need a tokenizer, and {place or 'the model'} has none. {fix}")
        transformers = _library("A tokenizer")
        try:
            with _quietly(transformers):
                self._tokenizer = transformers.AutoTokenizer.from_pretrained(place, **_LOCAL)
        except Exception as error:  # a damaged file can fail anywhere
            raise InputError(
                f"Cannot load the tokenizer of {place} with no download and none of its own code "
                f"({first_line(error)}). {fix}"
            ) from None
        if len(self._tokenizer) <= len(self._tokenizer.all_special_ids):
            raise InputError(f"The tokenizer of {place} knows no word. {fix}")
        self._settings = settings
        beside = read_json(Path(place) / "sentence_bert_config.json").get("max_seq_length")
        limits = settings.most_tokens or beside or self._tokenizer.model_max_length, model_limit
        self.most_tokens = min((n for n in limits if n and 0 < n < _NO_LIMIT), default=None)
        framed, bare = (
            self._tokenizer("a", add_special_tokens=adds)[TOKENS_NAME] for adds in (True, False)
        )
        self._start = framed[:1] if framed[:1] != bare[:1] else []
        self._end = framed[-1:] if framed[-1:] != bare[-1:] else []

    def __call__(self, texts: list[str], most_tokens: int | None) -> Mapping[str, Sequence]:
        """Tokenize the texts, without doubling a start or end token that they have already."""
        lists = self._encoded(texts, most_tokens)
        for row, tokens in enumerate(lists[TOKENS_NAME]):
            starts_twice = int(tokens[:2] == 2 * self._start != [])
            if starts_twice or tokens[-2:] == 2 * self._end != []:
                again = self._encoded([texts[row]], most_tokens and most_tokens + starts_twice)
                ends_twice = again[TOKENS_NAME][0][-2:] == 2 * self._end
                for name, (values,) in again.items():
                    lists[name][row] = values[starts_twice : len(values) - ends_twice]
        return lists

    def prompt_tokens(self) -> int:
        """How many tokens at the start of each text are the prompt's, with any start token."""
        return len(self._encoded([""], None)[TOKENS_NAME][0]) - len(self._end)

    def _encoded(self, texts: list[str], most_tokens: int | None) -> Mapping[str, list]:
        texts = [self._settings.prompt + text for text in texts]
        if self._settings.lower_case:
            texts = [text.lower() for text in texts]
        return self._tokenizer(texts, truncation=bool(most_tokens), max_length=most_tokens)
