"""The kinds in a column of text."""

import numpy as np

from .names import folded, listed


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
