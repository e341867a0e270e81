"""What every file format's reader provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from .names import bare


@dataclass(frozen=True)
class Options:
    outputs: tuple[str, ...]
    ignore: tuple[str, ...] = ()
    drop_missing: bool = False
    encoding: str | None = None
    decimal: str | None = None
    missing: tuple[float, ...] = ()
    """Numbers that stand for a missing value, such as -9999."""
    skip_units: bool = False
    """Skip a row of units below the header, which is otherwise refused."""
    group: str | None = None
    """The column that says which rows belong together, such as the reads of one chip."""
    independent: bool = False
    """Take the rows as independent, whatever they look like."""
    headerless: bool = False
    """Take a text file's first row as data, even if it holds words."""
    text: tuple[str, ...] = ()
    """Columns of a text file that hold names, even where those look like numbers."""


@dataclass
class Block:
    """Consecutive rows. A missing value is NaN in `numbers` and "" in `words`."""

    numbers: np.ndarray  # (rows, columns); arbitrary in the text columns
    places: np.ndarray  # each row's line or row number
    words: dict[int, list[str]] = field(default_factory=dict)  # the text columns

    def column(self, k: int) -> np.ndarray | list[str]:
        return self.words[k] if k in self.words else self.numbers[:, k]

    def empty_columns(self) -> set[int]:
        numeric = set(np.flatnonzero(np.isnan(self.numbers).all(axis=0)).tolist())
        text = {k for k, words in self.words.items() if not any(words)}
        return (numeric - self.words.keys()) | text


class TableSource(ABC):
    """One file. `admit` is told the number of columns as soon as it is known, and may refuse.

    With `only`, columns of other names (in any spelling) may hold anything, and need not be read.
    """

    unit = "row"
    """What `Block.places` counts: rows from 0, or lines from 1."""
    names: list[str]

    def __init__(
        self,
        path: Path,
        options: Options,
        admit: Callable[[int], None],
        only: Sequence[str] | None = None,
    ) -> None:
        self.path, self.options = path, options
        self.notes: list[str] = []
        self.units: dict[str, str] = {}
        """By column, the text in a row of units."""
        self.index: set[str] = set()
        """The columns that the file itself marks as its rows' labels."""
        self._only = None if only is None else {bare(name) for name in only}
        self._open(admit)

    def ignores(self, name: str) -> bool:
        unwanted = self._only is not None and bare(name) not in self._only
        return unwanted or name in self.options.ignore

    @abstractmethod
    def _open(self, admit: Callable[[int], None]) -> None:
        """Set `names`."""

    @abstractmethod
    def blocks(self) -> Iterator[Block]: ...

    @property
    def block_rows(self) -> int:
        return min(max(2**21 // max(len(self.names), 1), 16), 2**14)

    def place(self, number: int) -> str:
        return f"{self.path}, {self.unit} {number}"
