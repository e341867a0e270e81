"""Several files as one table of inputs and outputs."""

import codecs
import csv
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from ..errors import InputError, suggest
from .binary import Arrays, Parquet
from .delimited import Delimited
from .numbers import DECORATED
from .source import Block, Options, Source

_FORMATS: dict[str, type[Source]] = {".parquet": Parquet, ".pq": Parquet}
_FORMATS |= dict.fromkeys((".npy", ".npz", ".h5", ".hdf5", ".hdf"), Arrays)
_ID_NAME = re.compile(
    r"(?i)#|_*(index|level)[\w ]*|(.*[ _.-])?(id|idx|no\.?|nr|number)"
    r"|(row|sample|run|trial|realization|serial|record)[ _]?(id|s)?"
)
_DAMAGE = (
    OSError,
    ValueError,
    EOFError,
    csv.Error,
    zipfile.BadZipFile,
    zlib.error,
    pa.ArrowException,
)


@dataclass(frozen=True)
class Rows:
    """Complete rows of one file."""

    x: np.ndarray
    y: np.ndarray
    source: Source
    places: np.ndarray


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {cause}. Check it, or save it again.") from None


def _identifiers(source: Source, block: Block) -> set[str]:
    """Columns that only label the rows, judged from a file's first block."""
    found, rows = set(), len(block.places)
    for k, name in enumerate(source.names):
        if re.fullmatch(r"Unnamed: \d+|__index_level_\d+__", name):
            found.add(name)
        elif words := block.words.get(k):
            measured = all(DECORATED.fullmatch(word) for word in words[:20] if word)
            if len(set(words)) == rows and (
                _ID_NAME.fullmatch(name) or (rows > 9 and not measured)
            ):
                found.add(name)
        elif _ID_NAME.fullmatch(name):
            values = block.numbers[:, k]
            if len(np.unique(values)) == rows and not (values % 1 > 0).any():
                found.add(name)
    return found


def _match(wanted: str, source: Source, flag: str) -> list[str]:
    """The column of that name, in any case; or all the columns of the array of that name."""
    folded = wanted.strip().casefold()
    for test in (wanted.__eq__, lambda name: name.casefold() == folded):
        if found := [name for name in source.names if test(name) or test(name.partition("[")[0])]:
            return [wanted] if wanted in found else found
    raise InputError(
        f"{source.path} has no column '{wanted}' for {flag}. {suggest(wanted, source.names)}"
    )


class Table:
    """`rows` may be called again and again; the first pass also finds the categories."""

    def __init__(
        self,
        paths: list[Path],
        options: Options,
        admit: Callable[[int], None],
        most_categories: int,
    ) -> None:
        if options.decimal not in (None, ".", ","):
            raise InputError(f"--decimal is '{options.decimal}'; give '.' or ','.")
        try:
            codecs.lookup(options.encoding or "utf-8")
        except LookupError:
            raise InputError(f"--encoding {options.encoding} is unknown; try cp1252.") from None
        if twice := [p for p, n in Counter(map(Path.resolve, paths)).items() if n > 1]:
            raise InputError(f"{twice[0]} is given twice, which would count its rows twice.")
        self._options, self._most_categories = options, most_categories
        self.categories: dict[int, dict[str, int]] = {}
        """Per text input, each word's code."""
        self.notes: list[str] = []
        self.incomplete, self.first_incomplete = 0, ""
        self.inputs: list[str] = []
        self._left_out: set[str] = set()
        self._sources = [self._open(path, admit) for path in paths]

    def _open(self, path: Path, admit: Callable[[int], None]) -> tuple[Source, np.ndarray]:
        """A file, and where it has the inputs and then the outputs."""
        if path.suffix.lower() in (".xlsx", ".xls", ".ods", ".json", ".mat", ".pkl"):
            raise InputError(
                f"{path}: {path.suffix} files are not read. Save it as CSV or Parquet."
            )
        with _reading(path):
            source = _FORMATS.get(path.suffix.lower(), Delimited)(path, self._options, admit)
            outputs = [
                n for name in self._options.outputs for n in _match(name, source, "--output")
            ]
            block = next(source.blocks(), None)
        if block is None:
            raise InputError(f"{path} has no rows of data.")
        if twice := [name for name, n in Counter(source.names).items() if n > 1]:
            raise InputError(f"{path} has two columns called '{twice[0]}'. Rename one.")
        labels = _identifiers(source, block) - {*outputs, *self.inputs, *self._left_out}
        if not self.inputs:
            self.outputs = list(dict.fromkeys(outputs))
            for name in self._options.ignore:
                self._left_out.update(_match(name, source, "--ignore"))
            others = labels | self._left_out | {*outputs}
            self.inputs = [name for name in source.names if name not in others]
            if not self.inputs:
                raise InputError(f"{path} has no input columns. A file holds inputs and outputs.")
            where = {name: k for k, name in enumerate(source.names)}
            self.categories = {i: {} for i, n in enumerate(self.inputs) if where[n] in block.words}
        if told := sorted(labels - {*self._options.ignore}):
            self.notes.append(f"Left out of {path.name} as row labels: {', '.join(told)}.")
        self._left_out |= labels
        self.notes += source.notes
        return source, self._columns(source, block)

    def _columns(self, source: Source, block: Block) -> np.ndarray:
        where, needed = {name: k for k, name in enumerate(source.names)}, self.inputs + self.outputs
        lacking = [name for name in needed if name not in where]
        extra = sorted(where.keys() - {*needed, *self._left_out, *self._options.ignore})
        if lacking or extra:
            fault = (
                f"lacks the column '{lacking[0]}'" if lacking else f"adds a column, '{extra[0]}'"
            )
            raise InputError(
                f"{source.path} {fault}, unlike the first file. Give all files the same columns, "
                "in any order, or use --ignore."
            )
        for i, name in enumerate(needed):
            words = block.words.get(where[name])
            if words and i not in self.categories:
                raise InputError(
                    f"{source.place(block.places[0])}: column '{name}' holds text such as "
                    f"'{words[0][:40]}', where numbers belong. Give plain numbers."
                )
            if not words and i in self.categories:
                raise InputError(
                    f"{source.path}: '{name}' holds numbers, but text in the first file."
                )
        return np.array([where[name] for name in needed])

    def _encode(self, i: int, words: list[str], source: Source, block: Block) -> list[float]:
        codes = self.categories[i]
        for word in dict.fromkeys(filter(None, words)):
            if codes.setdefault(word, len(codes)) >= self._most_categories:
                raise InputError(
                    f"{source.place(block.places[words.index(word)])}: column '{self.inputs[i]}' "
                    f"holds text such as '{word[:40]}', of more than {self._most_categories} kinds."
                    " Give plain numbers without units, raise estimator.bins, or use --ignore."
                )
        return [codes.get(word, np.nan) for word in words]

    def rows(self) -> Iterator[Rows]:
        """The complete rows. The others are counted, and refused at the end unless dropped."""
        self.incomplete, names = 0, self.inputs + self.outputs
        for source, columns in self._sources:
            with _reading(source.path):
                for block in source.blocks():
                    values = block.numbers.take(columns, axis=1)
                    for i in self.categories:
                        values[:, i] = self._encode(i, block.words[columns[i]], source, block)
                    present = np.isfinite(values)
                    whole = present.all(axis=1)
                    if not whole.all():
                        if not self.incomplete:
                            row = whole.argmin()
                            where, name = (
                                source.place(block.places[row]),
                                names[present[row].argmin()],
                            )
                            self.first_incomplete = f"{where}, in column '{name}'"
                        self.incomplete += int((~whole).sum())
                        values = values[whole]
                    if len(values):
                        x, y = np.hsplit(values, [len(self.inputs)])
                        yield Rows(np.ascontiguousarray(x), y, source, block.places[whole])
        if self.incomplete and not self._options.drop_missing:
            raise InputError(
                f"{self.incomplete:,} row(s) have a missing or infinite value; the first is "
                f"{self.first_incomplete}. Fill them in, pass --drop-missing, or --ignore it."
            )

    def sort_categories(self) -> None:
        """Number the words alphabetically, so that the order of the rows does not matter."""
        for i, codes in self.categories.items():
            self.categories[i] = {word: code for code, word in enumerate(sorted(codes))}
