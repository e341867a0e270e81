"""Several files as one table of inputs and outputs."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError, suggest
from .formats import open_source, reading
from .joined import Joined
from .labels import Categories, chip_labels, counts_rows, label_codes, row_labels
from .names import folded, listed, matching
from .numbers import LISTED
from .source import Block, Options, TableSource


@dataclass(frozen=True)
class Rows:
    """Complete rows of one file."""

    x: np.ndarray  # (rows, inputs)
    y: np.ndarray  # (rows, outputs)
    labels: dict[str, np.ndarray]  # codes of the columns in `Table.labels`
    source: TableSource
    places: np.ndarray


def _match(wanted: str, names: list[str], source: TableSource, flag: str) -> list[str]:
    if found := matching(wanted, names):
        return found
    raise InputError(f"{source.path} has no column '{wanted}' for {flag}. {suggest(wanted, names)}")


class Table:
    """The files' rows. `rows` may be called many times, and its first pass finds the categories."""

    def __init__(
        self,
        paths: list[Path],
        options: Options,
        admit: Callable[[int], None],
        most_categories: int,
    ) -> None:
        self._options, self._most_categories = options, most_categories
        self.categories: dict[int, Categories] = {}
        """The categories of the inputs that hold text, by the inputs' numbers."""
        self.notes: list[str] = []
        self.incomplete, self.first_incomplete = 0, ""
        self.inputs: list[str] = []
        self.labels: list[str] = []
        """The `group` column, or else those in all files whose names suggest a chip's id."""
        self._left_out: set[str] = set()
        sources = _open_all(paths, options, admit)
        self._sources = [(source, self._admit(source, sources)) for source in sources]

    def _admit(self, source: TableSource, sources: list[TableSource]) -> np.ndarray:
        """Check a file, and return where it has the inputs and then the outputs."""
        outputs = self._named(self._options.outputs, source, "--output")
        block = _first_block(source)
        chips = chip_labels(source, block)
        labels = row_labels(source, block)
        labels |= {name for name, kinds in chips.items() if kinds > self._most_categories}
        labels -= {*outputs, *self.inputs, *self._left_out}
        if not self.inputs:
            self.outputs = list(dict.fromkeys(outputs))
            self._choose_inputs(source, block, labels, sources)
            self.labels = [name for name in chips if name not in outputs]
        if self._options.group:
            self.labels = self._named((self._options.group,), source, "--group")[:1]
        self.labels = [name for name in self.labels if name in source.names]
        if told := sorted(labels - {*self._options.ignore, self._options.group}):
            self.notes.append(f"Left out of {source.path.name} as row labels: {', '.join(told)}.")
        self._left_out |= labels
        self.notes += source.notes
        return self._columns(source, block)

    @staticmethod
    def _named(wanted: tuple[str, ...], source: TableSource, flag: str) -> list[str]:
        unused = source.unused if isinstance(source, Joined) and flag == "--ignore" else []
        return [n for name in wanted for n in _match(name, source.names + unused, source, flag)]

    def _choose_inputs(
        self, source: TableSource, block: Block, labels: set[str], sources: list[TableSource]
    ) -> None:
        self._left_out.update(self._named(self._options.ignore, source, "--ignore"))
        if self._options.group:
            self._left_out.update(self._named((self._options.group,), source, "--group"))
        others = labels | self._left_out | {*self.outputs}
        blank = {source.names[k] for k in block.empty_columns()} - others
        if empty := _empty_throughout(blank, sources):
            self.notes.append(f"Left out as empty: {listed(sorted(empty))}.")
            self._left_out |= empty
        self.inputs = [name for name in source.names if name not in others and name not in empty]
        if not self.inputs:
            raise InputError(
                f"{source.path} has no input columns. Give a file that holds inputs and outputs, "
                "or a file of each."
            )
        if source.names[0] in self.inputs and not source.index and counts_rows(block):
            self.notes.append(
                f"'{source.names[0]}' is taken as an input, though it rises as an index does. If "
                "it only labels the rows, leave it out with --ignore."
            )
        text = {source.names[k] for k in block.words}
        self.categories = {i: Categories() for i, name in enumerate(self.inputs) if name in text}

    def _columns(self, source: TableSource, block: Block) -> np.ndarray:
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

    def _encode(self, i: int, words: list[str], source: TableSource, block: Block) -> np.ndarray:
        codes = self.categories[i].encode(words)
        if (codes >= self._most_categories).any():
            row = int(np.argmax(codes >= self._most_categories))
            if LISTED.match(words[row]):
                raise InputError(
                    f"{source.place(block.places[row])}: column '{self.inputs[i]}' holds lists "
                    f"such as '{words[row][:40]}'. Give each value a column of its own, save the "
                    "table as Parquet, or use --ignore."
                )
            raise InputError(
                f"{source.place(block.places[row])}: column '{self.inputs[i]}' holds text such as "
                f"'{words[row][:40]}', of more than {self._most_categories} kinds. Give plain "
                "numbers without units, raise estimator.bins, or use --ignore. If it names the "
                "chip that a row was read from, give it as --group."
            )
        return codes

    def _complete_rows(self, source: TableSource, columns: np.ndarray, block: Block) -> Rows:
        values = block.numbers.take(columns, axis=1)
        if self._options.missing:
            values[np.isin(values, self._options.missing)] = np.nan
        for i in self.categories:
            values[:, i] = self._encode(i, block.words[columns[i]], source, block)
        labels = {n: label_codes(block.column(source.names.index(n))) for n in self.labels}
        present = np.isfinite(values)
        if self._options.group:
            present = np.column_stack([present, np.isfinite(labels[self.labels[0]])])
        whole = present.all(axis=1)
        if not whole.all():
            if not self.incomplete:
                row = whole.argmin()
                name = (self.inputs + self.outputs + self.labels)[present[row].argmin()]
                self.first_incomplete = f"{source.place(block.places[row])}, in column '{name}'"
            self.incomplete += int((~whole).sum())
            values, labels = values[whole], {n: codes[whole] for n, codes in labels.items()}
        x, y = np.hsplit(values, [len(self.inputs)])
        return Rows(np.ascontiguousarray(x), y, labels, source, block.places[whole])

    def rows(self) -> Iterator[Rows]:
        """The complete rows. The others are counted, and refused at the end unless dropped."""
        self.incomplete = 0
        for source, columns in self._sources:
            if isinstance(source, Joined):
                self.incomplete, self.first_incomplete = source.unmatched, source.first_unmatched
            with reading(source.path):
                for block in source.blocks():
                    rows = self._complete_rows(source, columns, block)
                    if len(rows.x):
                        yield rows
        if self.incomplete and not self._options.drop_missing:
            raise InputError(
                f"{self.incomplete:,} row(s) have a missing or infinite value; the first is "
                f"{self.first_incomplete}. Fill them in, pass --drop-missing, or --ignore it."
            )


def _empty_throughout(names: set[str], sources: list[TableSource]) -> set[str]:
    """Return those of `names` that have no value in any file."""
    for source in sources:
        with reading(source.path):
            for block in source.blocks() if names else ():
                empty = {source.names[k] for k in block.empty_columns()}
                names = {name for name in names if name in empty or name not in source.names}
                if not names:
                    break
    return names


def _first_block(source: TableSource) -> Block:
    with reading(source.path):
        block = next(source.blocks(), None)
    if block is None:
        raise InputError(f"{source.path} has no rows of data.")
    if twice := [name for name, n in Counter(source.names).items() if n > 1]:
        raise InputError(
            f"{source.path} has two columns called '{twice[0]}'. Rename one. If the header has "
            "several rows, join them into one."
        )
    return block


def _name_after_file(source: TableSource) -> None:
    """Let `--output y` mean all of y.npy, or of a y.csv that has no header."""
    stem, width = source.path.name.partition(".")[0], len(source.names)
    unnamed = source.names == [str(k) for k in range(width)]
    if unnamed and folded(stem) in map(folded, source.options.outputs):
        source.names = [stem] if width == 1 else [f"{stem}[{k}]" for k in range(width)]


def _open_all(
    paths: list[Path], options: Options, admit: Callable[[int], None]
) -> list[TableSource]:
    """Open a source for each file, or join two files of which only one has the outputs."""
    if twice := [p for p, n in Counter(map(Path.resolve, paths)).items() if n > 1]:
        raise InputError(f"{twice[0]} is given twice, which would count its rows twice.")
    sources = [open_source(path, options, admit) for path in paths]
    if len(sources) != 2:
        return sources

    def outputs_in(source: TableSource) -> int:
        return sum(bool(matching(name, source.names)) for name in options.outputs)

    for source in sources:
        _name_after_file(source)
    inputs, outputs = sorted(sources, key=outputs_in)
    if outputs_in(inputs) or outputs_in(outputs) < len(options.outputs):
        return sources
    unshared = set(map(folded, inputs.names)) - set(map(folded, outputs.names))
    misnamed_output = len(unshared) <= len(options.outputs) < len(inputs.names) - len(unshared) - 1
    if not unshared or misnamed_output:  # more rows of the same table, which lack the outputs
        return sources
    for source in sources:
        _first_block(source)
    return [Joined(inputs, outputs)]
