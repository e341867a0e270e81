"""Columns that hold labels and not measurements: those of rows, of chips and of categories."""

import hashlib

import numpy as np

from .names import CHIP_LABEL, ROW_LABEL, UNNAMED, folded, listed
from .numbers import DECORATED, LISTED
from .source import Block, TableSource


def _whole(values: np.ndarray) -> bool:
    return not (values[np.isfinite(values)] % 1 > 0).any()


def row_labels(source: TableSource, block: Block) -> set[str]:
    """Columns that only label the rows, judged from a file's first block."""
    found, rows = set(), len(block.places)
    for k, name in enumerate(source.names):
        if UNNAMED.fullmatch(name) or name in source.index:
            found.add(name)
        elif words := block.words.get(k):
            measured = all(DECORATED.fullmatch(w) or LISTED.match(w) for w in words[:20] if w)
            if len(set(words)) == rows and (
                ROW_LABEL.fullmatch(name) or (rows > 9 and not measured)
            ):
                found.add(name)
        elif ROW_LABEL.fullmatch(name) or CHIP_LABEL.fullmatch(name):
            values = block.numbers[:, k]
            if len(np.unique(values)) == rows and _whole(values):
                found.add(name)
    return found


def counts_rows(block: Block) -> bool:
    """Whether the first column rises in whole numbers, as an index does, but a sweep may too."""
    values = block.numbers[:, 0]
    return len(values) > 9 and _whole(values) and bool((np.diff(values) > 0).all())


def chip_labels(source: TableSource, block: Block) -> dict[str, int]:
    """Columns that may name a row's chip, each with its number of values in the block."""
    return {
        name: len(np.unique(label_codes(block.column(k))))
        for k, name in enumerate(source.names)
        if CHIP_LABEL.fullmatch(name) and (k in block.words or _whole(block.numbers[:, k]))
    }


def _code(word: str) -> float:
    kind = folded(word)
    if kind.isdecimal() and len(kind) < 16:  # as in a file where the column holds numbers
        return float(kind)
    return float(int.from_bytes(hashlib.blake2b(kind.encode(), digest_size=8).digest()) >> 11)


def label_codes(column: np.ndarray | list[str]) -> np.ndarray:
    """Return a number for each label, which is the same in every file, or NaN if it is missing."""
    if isinstance(column, np.ndarray):
        return column
    codes = {word: _code(word) for word in set(column) if word.strip()}
    return np.array([codes.get(word, np.nan) for word in column])


class Categories:
    """Codes for words. Words that differ only in case, spaces or Unicode form share one."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {}
        self._spellings: dict[str, set[str]] = {}

    def encode(self, words: list[str]) -> np.ndarray:
        """Each word's code, and NaN for an empty one. A new kind gets the next code."""
        codes: dict[str, int] = {}
        for word in dict.fromkeys(words):
            if kind := folded(word):
                codes[word] = self._codes.setdefault(kind, len(self._codes))
                self._spellings.setdefault(kind, set()).add(word.strip())
        return np.array([codes.get(word, np.nan) for word in words], np.float64)

    def sort(self) -> None:
        """Number the kinds alphabetically, so that the order of the rows does not matter."""
        kinds = sorted(self._codes, key=lambda kind: min(self._spellings[kind]))
        self._codes = {kind: code for code, kind in enumerate(kinds)}

    @property
    def names(self) -> tuple[str, ...]:
        """A spelling of each kind, in the order of the codes."""
        return tuple(min(self._spellings[kind]) for kind in self._codes)

    def notes(self, column: str) -> list[str]:
        several = [sorted(words) for words in self._spellings.values() if len(words) > 1]
        merged = sorted(" = ".join(f"'{word}'" for word in words[:4]) for words in several)
        return [f"In '{column}', these spellings count as one: {listed(merged)}."] if merged else []
