"""Excel workbooks. A sheet is copied to text once, and then read as text files are."""

import csv
import itertools
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import IO, TYPE_CHECKING

from .delimited import Delimited
from .names import bare, listed

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_HEAD_ROWS = 100
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+)(\d+):\1(\d+)"')


def _text(value: object) -> str:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    return "" if value is None else " ".join(str(value).split())


def _text_rows(sheet: "ReadOnlyWorksheet") -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some programs store a wrong size, which would cut the table short
    for row in sheet.iter_rows(values_only=True):
        yield list(map(_text, row))


def _filled_down(sheet: "ReadOnlyWorksheet") -> Iterator[list[str]]:
    """Yield the rows. A cell that is merged down a column, as in pandas' index, fills them all."""
    from openpyxl.utils import column_index_from_string

    merged: dict[int, dict[int, int]] = {}  # by first row and column, the last row
    with sheet._get_source() as xml:  # noqa: SLF001 (a streamed sheet does not list them)
        end = b""
        while piece := xml.read(2**20):
            for letters, first, last in _MERGED.findall(end + piece):
                column = column_index_from_string(letters.decode()) - 1
                merged.setdefault(int(first), {})[column] = int(last)
            end = piece[-100:]
    merged.pop(1, None)  # a header's
    held: dict[int, tuple[str, int]] = {}
    for number, cells in enumerate(_text_rows(sheet), 1):
        starting = merged.get(number, {}).items()
        held |= {k: (cells[k], last) for k, last in starting if k < len(cells)}
        for k, (text, last) in held.items():
            if number <= last and k < len(cells):
                cells[k] = text
        yield cells


class Workbook(Delimited):
    """Reads the first sheet that names the outputs, or else the first that holds anything."""

    delimiters = ("\t",)

    def _open(self, admit: Callable[[int], None]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        self._copy = Path(self._scratch.name, "sheet.tsv")
        try:
            with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
                self._copy_sheet()
        except (KeyError, SyntaxError, TypeError, IndexError) as error:  # missing parts, bad XML
            raise ValueError(f"it is not a whole Excel workbook ({error})") from None
        self.options = replace(self.options, encoding="utf-8")
        super()._open(admit)

    def _copy_sheet(self) -> None:
        import openpyxl

        with self.path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheet = max(book.worksheets, key=self._fit)
            self._sheet = sheet.title
            with self._copy.open("w", encoding="utf-8", newline="") as copy:
                csv.writer(copy, delimiter="\t").writerows(_filled_down(sheet))
        if others := [f"'{other.title}'" for other in book.worksheets if other is not sheet]:
            self.notes.append(
                f"Read the sheet '{self._sheet}' of {self.path.name}, and not {listed(others)}."
            )

    def _fit(self, sheet: "ReadOnlyWorksheet") -> tuple[bool, bool, bool]:
        wanted = {bare(name) for name in self.options.outputs}
        head = [row for row in itertools.islice(_text_rows(sheet), _HEAD_ROWS) if any(row)]
        named = any(wanted <= set(map(bare, row)) for row in head[:-2])
        return named, len(head) > 2, sheet.sheet_state == "visible"

    def _binary(self) -> IO[bytes]:
        return self._copy.open("rb")

    def place(self, number: int) -> str:
        return f"{self.path}, sheet '{self._sheet}', row {number}"
