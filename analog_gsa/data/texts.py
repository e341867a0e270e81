"""Examples that are still texts, and those that a tokenizer left without padding."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from .._support._text import read_text
from ..errors import InputError
from .examples import IGNORED_LABEL, MASK_NAME, TOKENS_NAME, Examples


class Tokenizer(Protocol):
    @property
    def most_tokens(self) -> int | None:
        """The most tokens that one example may have, if the model has a limit."""

    def __call__(self, texts: list[str], most_tokens: int | None) -> Mapping[str, Sequence]:
        """The model's inputs by name, with a list for each text."""


def is_text_file(source: str) -> bool:
    return source.lower().endswith(".txt")


def are_texts(value: Any) -> bool:
    """Whether `value` is a list, tuple or array of strings."""
    is_flat_array = isinstance(value, np.ndarray) and value.ndim == 1
    if not isinstance(value, list | tuple) and not is_flat_array:
        return False
    return len(value) > 0 and all(isinstance(text, str) for text in value)


def read_texts(source: str) -> Examples:
    """Read a text file as one example for each line that is not blank."""
    text = read_text(Path(source))
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{source}, line {line}: this is not plain text. Save it as UTF-8.")
    # Files that were joined keep their byte order marks.
    lines = [line.lstrip("\ufeff").strip() for line in text.split("\n")]
    if not any(lines):
        raise InputError(f"{source} holds no text. Give one sentence or passage per line.")
    return Examples(np.array([line for line in lines if line], object))


def padded(lists: Mapping[str, Sequence]) -> dict[str, np.ndarray]:
    """Turn a tokenizer's lists into arrays that are padded on the right, and add their mask."""
    arrays = {name: _padded_rows(rows, name) for name, rows in lists.items()}
    if MASK_NAME in arrays:
        return arrays
    ones = [np.ones(len(row), np.int64) for row in lists[TOKENS_NAME]]
    return arrays | {MASK_NAME: _padded_rows(ones, MASK_NAME)}


def _padded_rows(rows: Any, name: str) -> Any:
    if rows is None or not all(map(np.ndim, rows)):  # such as one label per text
        return rows
    lengths = np.array([len(row) for row in rows])
    real = np.arange(lengths.max()) < lengths[:, None]
    values = np.concatenate([np.asarray(row) for row in rows if len(row)])
    filler = IGNORED_LABEL if name.startswith("label") else 0
    array = np.full((*real.shape, *values.shape[1:]), filler, values.dtype)
    array[real] = values
    return array


def limit(tokenizer: Tokenizer, max_tokens: int | None) -> int | None:
    """Return `max_tokens`, or the model's limit on tokens if that is lower."""
    return min(filter(None, (max_tokens, tokenizer.most_tokens)), default=None)


def tokenized(
    texts: Examples, tokenizer: Tokenizer, max_tokens: int | None, source: str
) -> Examples:
    """Tokenize the texts, cutting each at the `limit`."""
    lists = tokenizer(texts.x.tolist(), limit(tokenizer, max_tokens))
    for text, tokens in zip(texts.x, lists[TOKENS_NAME], strict=True):
        if not len(tokens):
            raise InputError(f"{source}: the text {text[:40]!r} has no tokens. Remove it.")
    return texts.with_inputs(padded(lists))
