"""What every file format's reader provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Options:
    outputs: tuple[str, ...]
    ignore: tuple[str, ...] = ()
    drop_missing: bool = False
    encoding: str | None = None
    decimal: str | None = None


@dataclass
class Block:
    """Consecutive rows. A missing value is NaN in `numbers` and "" in `words`."""

    numbers: np.ndarray  # (rows, columns); arbitrary in the text columns
    places: np.ndarray  # each row's line or row number
    words: dict[int, list[str]] = field(default_factory=dict)  # the text columns


class Source(ABC):
    """One file. `admit` is told the number of columns as soon as it is known, and may refuse."""

    unit = "row"
    """What `Block.places` counts: rows from 0, or lines from 1."""
    names: list[str]

    def __init__(self, path: Path, options: Options, admit: Callable[[int], None]) -> None:
        self.path, self.options = path, options
        self.notes: list[str] = []
        self._open(admit)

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
