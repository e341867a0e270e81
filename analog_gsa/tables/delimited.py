"""CSV, TSV and other delimited text, plain or compressed."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from .._support._text import encoding_of
from ..errors import InputError
from .names import bare, titled
from .numbers import DURATION, MISSING_WORDS, decimal_evidence, is_unit, to_number
from .packed import unpacked
from .source import Block, TableSource

_HEAD_LINES, _HEAD_CHARACTERS = 500, 2**22
SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class TextLayout:
    """What was detected about a text file."""

    encoding: str
    delimiter: str
    decimal: str
    header_lines: int
    text_columns: list[int]


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Rows that are not empty, each with its first line's number."""
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader, last = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            if any(cell.strip(" \t\u00a0\x1a") for cell in cells):
                yield last + 1, cells
            last = reader.line_num
    except csv.Error as error:
        raise csv.Error(f"line {last + 1}: {error}; look for an unclosed quote") from None


def _titles(cells: list[str]) -> list[str]:
    """Return a header's names, without the "# " that NumPy writes before them."""
    titles = [" ".join(cell.replace("\ufeff", "").replace("\u200b", "").split()) for cell in cells]
    return [titles[0].removeprefix("# "), *titles[1:]]


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _width(cells: list[str], wanted: set[str]) -> int:
    """Count a row's filled cells, and a header's blank ones above an unnamed index."""
    filled = _filled(cells)
    if cells[0].strip():
        return filled
    names_wanted = bool(wanted) and wanted <= set(map(bare, cells))
    return len(cells) if names_wanted or 1 < filled == _filled(cells[-filled:]) else filled


class Delimited(TableSource):
    """A text table. Its header is the first row that names the outputs, and sets the delimiter."""

    unit = "line"
    delimiters: tuple[str, ...] = ("\t", ";", ",", "|", " ")

    def _open(self, admit: Callable[[int], None]) -> None:
        self._encoding = self.options.encoding or self._detect_encoding()
        lines, size = [], 0
        for line in itertools.islice(self._lines(), _HEAD_LINES):
            lines.append(line)
            size += len(line)
            if size > _HEAD_CHARACTERS and len(lines) >= 30:
                break
        if any("\0" in line for line in lines):
            raise InputError(f"{self.path} is not text. Save it as CSV, or give it its own suffix.")
        layouts = [self._layout(lines, delimiter) for delimiter in self.delimiters]
        _, self._delimiter, self._header_line, titles, rows = max(layouts, key=lambda x: x[0])
        if not rows:
            raise InputError(f"{self.path} has no rows of data below a header.")
        admit(len(titles))
        titles, rows = self._with_index_names(titles, rows)
        self._titles = titles
        self.names = [title or f"Unnamed: {k}" for k, title in enumerate(titles)]
        self._decimal = self.options.decimal or self._detect_decimal(rows)
        self._text = [k for k in range(len(titles)) if self._is_text(k, rows[1:] or rows)]
        if len(rows) > 1:
            self._find_units(*rows[0])
        for name, cell in zip(self.names, rows[-1][1], strict=False):
            if DURATION.fullmatch(cell) and not self.ignores(name):
                self.units[name] = "s"
                self.notes.append(f"Read as seconds: {name}.")

    def _with_index_names(self, titles: list[str], rows: list[Row]) -> tuple[list[str], list[Row]]:
        """Below a header of several rows, pandas names the index in a row of its own."""
        line, cells = rows[0]
        names = [cell.strip() for cell in cells[: _filled(cells)]]
        are_words = all(to_number(name, ".") is None for name in names)
        if self._header_line < 2 or len(rows) < 2 or not are_words or any(titles[: len(names)]):
            return titles, rows
        self._header_line, self.index = line, set(names)
        return names + titles[len(names) :], rows[1:]

    def _find_units(self, line: int, cells: list[str]) -> None:
        """Take the first row as units if it has no number, and text above a column of numbers."""
        texts = {k: cell.strip() for k, cell in enumerate(cells[: len(self.names)]) if cell.strip()}
        above_numbers = [text for k, text in texts.items() if k not in self._text]
        units = [text for text in above_numbers if to_number(text, self._decimal) is None]
        if not self.options.drop_missing and set(texts.values()) == {"-"}:  # none has a unit
            units = above_numbers
        comment = cells[0].startswith("#") and len(cells) < len(self.names)
        if not units or comment or _titles(cells) == self._titles:
            return
        if not all(is_unit(text, self._decimal) for text in above_numbers):
            return
        self.units = {self.names[k]: text for k, text in texts.items()}
        listed = ", ".join(f"{name}: {text}" for name, text in [*self.units.items()][:12])
        if not self.options.skip_units:
            raise InputError(
                f"{self.place(line)}: '{units[0][:40]}' is not a number, and the row looks like "
                f"a row of units ({listed}). Remove it, or pass --skip-units."
            )
        self.notes.append(f"Skipped a row of units at {self.place(line)} ({listed}).")
        self._header_line = line

    @property
    def layout(self) -> TextLayout:
        return TextLayout(
            self._encoding, self._delimiter, self._decimal, self._header_line, self._text
        )

    def content(self) -> bytes:
        """The whole file, unpacked."""
        with self._binary() as file:
            return file.read()

    def _binary(self) -> IO[bytes]:
        return unpacked(self.path)

    def _detect_encoding(self) -> str:
        with self._binary() as file:
            head = file.read(_HEAD_CHARACTERS)
        encoding = encoding_of(head[:4096])
        try:
            codecs.getincrementaldecoder(encoding)().decode(head)
        except UnicodeDecodeError:
            # Some valid UTF-8 beyond ASCII means a stray byte, which is reported with its line.
            if encoding == "utf-8-sig" and head.decode("utf-8", "ignore").isascii():
                # Digits are the same in every code page
                self.notes.append(
                    f"{self.path.name} is not UTF-8 and was read as Windows-1252. If names look "
                    "wrong, give --encoding."
                )
                return "cp1252"
        return encoding

    def _lines(self) -> Iterator[str]:
        with (
            self._binary() as raw,
            io.TextIOWrapper(raw, self._encoding, "surrogateescape") as file,
        ):
            for number, line in enumerate(file, 1):
                if not line.isascii() and re.search("[\udc80-\udcff]", line):
                    raise InputError(
                        f"{self.place(number)}: this is not {self._encoding.removesuffix('-sig')}. "
                        "Name the file's encoding with --encoding, or save it as UTF-8."
                    )
                yield line

    def _layout(self, lines: list[str], delimiter: str) -> tuple[tuple, str, int, list, list[Row]]:
        """Try `delimiter`. Return its fit, itself, the header's line and names, and the rows."""
        try:
            rows = list(_rows(lines, delimiter))
        except csv.Error:
            rows = []
        if not rows:
            return (False, False, 0), delimiter, 0, [], []
        widths = sorted(_filled(cells) for _, cells in rows)
        usual, wanted = widths[len(widths) // 2], {bare(name) for name in self.options.outputs}
        wide = [row for row in rows if _width(row[1], wanted) >= max(usual - 1, 2)]
        if not wide or (usual == 1 and wide[0][0] > rows[0][0] and 20 * len(wide) < len(rows)):
            wide = rows  # a single column
        named = [row for row in wide[:50] if wanted <= {bare(t) for t in _titles(row[1])}]
        line, cells = (named or wide)[0]
        titles = _titles(cells[1:] if delimiter == " " and cells[0] == "#" else cells)
        numbered = [str(k) for k in range(len(wide[0][1]))]
        numeric = all(to_number(c, ".") is not None or to_number(c, ",") for c in wide[0][1])
        if self.options.headerless:
            line, titles = wide[0][0] - 1, numbered
        elif numeric and [c for c in wide[0][1] if c] not in (numbered, numbered[:-1]):
            if line == wide[0][0] or wanted <= set(numbered):  # there is no header
                line, titles = wide[0][0] - 1, numbered
        below = [row for row in rows if row[0] > line]
        even = 2 * sum(len(cells) == len(titles) for _, cells in below) > len(below)
        fit = (wanted <= {bare(title) for title in titles} and len(titles) > 1, even)
        return (*fit, len(titles) > 1), delimiter, line, titles, below

    def _detect_decimal(self, rows: list[Row]) -> str:
        ignored = {k for k, name in enumerate(self.names) if self.ignores(name)}
        found = decimal_evidence(
            (line, cell) for line, cells in rows for k, cell in enumerate(cells) if k not in ignored
        )
        sure = sorted(found.keys() & {".", ","}, key=found.__getitem__)
        if len(sure) == 2:
            line, cell = found[sure[1]]
            raise InputError(
                f"{self.place(line)}: '{cell}' has another decimal mark than '{found[sure[0]][1]}' "
                f"on line {found[sure[0]][0]}. Use one mark throughout."
            )
        doubt = found.get("?,") or (found.get("?.") if self._delimiter == ";" else None)
        if doubt and not sure:
            raise InputError(
                f"{self.place(doubt[0])}: '{doubt[1]}' may have decimals or thousands. "
                "Say which mark is the decimal one: --decimal . or --decimal ,"
            )
        return sure[0] if sure else "."

    def _is_text(self, column: int, rows: list[Row]) -> bool:
        name = self.names[column]
        if self.ignores(name) or not self._titles[column] or titled(name, self.options.text):
            return True
        sample = rows[:: len(rows) // 15 + 1]
        values = [to_number(c[column], self._decimal) for _, c in sample if column < len(c)]
        return 2 * values.count(None) > sum(value == value for value in values)

    def _numbers(self, line: int, cells: list[str]) -> list[float]:
        plain = self._decimal == "." or "." not in "".join(cells)
        try:
            if plain:
                pointed = cells if self._decimal == "." else (c.replace(",", ".") for c in cells)
                return list(map(float, pointed))
        except ValueError:
            pass
        values = [to_number(cell, self._decimal) for cell in cells]
        if None in values:
            k = values.index(None)
            raise InputError(
                f"{self.place(line)}: '{cells[k][:40]}' in column '{self.names[k]}' is not a "
                f"number (with '{self._decimal}' as the decimal mark). Mend it, remove the row, "
                "or leave the column out with --ignore."
            )
        return values  # type: ignore[return-value]

    def _data(self) -> Iterator[Row]:
        width, first = len(self.names), self._titles[0]
        for line, cells in _rows(self._lines(), self._delimiter):
            if line <= self._header_line or (cells[0].startswith("#") and len(cells) < width):
                continue
            if cells[0].lstrip("\ufeff# ").rstrip() == first and self._titles == _titles(cells):
                continue  # the header again, where files were joined
            if _filled(cells[width:]):
                raise InputError(
                    f"{self.place(line)} has {len(cells)} cells, and the header has {width}. "
                    "Quote cells that hold the delimiter, and name every column."
                )
            yield line, cells[:width] + [""] * (width - len(cells))

    def blocks(self) -> Iterator[Block]:
        data, label, last = self._data(), "", 0
        while True:
            numbers, places = np.empty((self.block_rows, len(self.names))), []
            words: dict[int, list[str]] = {k: [] for k in self._text}
            for row, (last, cells) in zip(numbers, data, strict=False):
                # Only a label seen once can mark a row of totals; a category repeats.
                label = "" if cells[0] in words.get(0, ())[-50:] else cells[0]
                for k, column in words.items():
                    word, cells[k] = cells[k].strip(), "0"
                    column.append("" if word.lower() in MISSING_WORDS else word)
                row[:] = self._numbers(last, cells)
                places.append(last)
            if not places:
                break
            yield Block(numbers[: len(places)], np.array(places), words)
        if label.strip(" :").lower() in SUMMARIES:
            raise InputError(
                f"{self.place(last)}: '{label}' is a summary, not a sample. Remove it."
            )
