"""Reading a few named columns of a table whole."""

import itertools
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from ..errors import InputError, suggest
from .delimited import SUMMARIES, Delimited
from .formats import open_source, reading
from .names import titled
from .numbers import MISSING_WORDS
from .source import Options, TableSource
from .workbook import Workbook

Column = np.ndarray | list[str]

_LINE_END = re.compile(rb"\r\n?|\n")


class MissingColumn(InputError):
    """A required column is absent. A caller that takes other titles may add how to give them."""


@dataclass(frozen=True)
class Columns:
    """Columns by the names that they were asked for. An optional one that is absent has no key."""

    values: dict[str, Column]
    """float64 arrays (rows,) with NaN where missing, or for text, lists with "" where missing."""
    units: dict[str, str]
    """The columns' text in a row of units, if there is one. No value is converted."""
    notes: tuple[str, ...]
    _places: np.ndarray
    _describe: Callable[[int], str]

    def __len__(self) -> int:
        return len(self._places)

    def __contains__(self, name: str) -> bool:
        return name in self.values

    def __getitem__(self, name: str) -> Column:
        return self.values[name]

    def place(self, row: int) -> str:
        """Where row `row` (from 0) stands, such as "chip.csv, line 7"."""
        return self._describe(int(self._places[row]))


def read_columns(
    path: str | os.PathLike,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    titles: Mapping[str, str | int] | None = None,
    headerless: bool = False,
    text: tuple[str, ...] = (),
) -> Columns:
    """Read only the named columns, in any spelling, from any file that `analyze` takes.

    `titles` gives what the file calls any of them, or its position from 1. See `Options` for
    `headerless` and `text`.
    """
    wanted = {name: (titles or {}).get(name, name) for name in (*required, *optional)}
    words = [title for title in wanted.values() if isinstance(title, str)]
    needed = tuple(title for name in required if isinstance(title := wanted[name], str))
    options = Options(
        needed,
        encoding=encoding,
        decimal=decimal,
        skip_units=True,
        headerless=headerless,
        text=text,
    )
    only = words if len(words) == len(wanted) else None
    source = open_source(Path(path).expanduser(), options, only=only)
    if headerless and isinstance(source, Workbook):
        raise InputError(f"{source.path}: a workbook needs a header. Add one, or save it as CSV.")
    where = _find(source, wanted, required)
    with reading(source.path):
        tidy = _read_tidy(source, where) if isinstance(source, Delimited) else None
        values, places = tidy or _read_blocks(source, where)
    in_file = {name: source.names[k] for name, k in where.items()}
    units = {name: source.units[title] for name, title in in_file.items() if title in source.units}
    return Columns(values, units, tuple(source.notes), places, source.place)


def _find(
    source: TableSource, wanted: Mapping[str, str | int], required: Sequence[str]
) -> dict[str, int]:
    where: dict[str, int] = {}
    for name, title in wanted.items():
        if isinstance(title, int) and title > len(source.names):
            raise InputError(
                f"{source.path} has {len(source.names)} column(s), so '{name}' cannot be number "
                f"{title}. Count them from 1."
            )
        found = [title - 1] if isinstance(title, int) else titled(title, source.names)
        if len(found) > 1:
            raise InputError(f"{source.path} has two columns called '{title}'. Rename one.")
        if found and found[0] in where.values():
            raise InputError(f"{source.path}: the column of '{name}' is named twice. Mend that.")
        if found:
            where[name] = found[0]
        elif name in required:
            spare = [other for k, other in enumerate(source.names) if k not in where.values()]
            hint = suggest(str(title), spare) if spare else f"It needs {', '.join(required)}."
            raise MissingColumn(f"{source.path} has no column '{title}'. {hint}")
    return where


def _read_blocks(
    source: TableSource, where: dict[str, int]
) -> tuple[dict[str, Column], np.ndarray]:
    parts: dict[str, list[Column]] = {name: [] for name in where}
    places = []
    for block in source.blocks():
        places.append(block.places)
        for name, k in where.items():
            parts[name].append(block.column(k).copy())
    if not places:
        raise InputError(f"{source.path} has no rows of data.")
    values: dict[str, Column] = {}
    for name, pieces in parts.items():
        is_text = isinstance(pieces[0], list)
        values[name] = [w for piece in pieces for w in piece] if is_text else np.concatenate(pieces)
    return values, np.concatenate(places)


def _read_tidy(
    source: Delimited, where: dict[str, int]
) -> tuple[dict[str, Column], np.ndarray] | None:
    """Read the columns with Arrow's faster parser, or return None unless every line is plain."""
    layout = source.layout
    raw = source.content()
    if not (raw.isascii() and layout.encoding == "utf-8-sig"):
        try:
            raw = raw.decode(layout.encoding).encode()
        except UnicodeError:
            return None
    start, stop = 0, len(raw)
    for line_end in itertools.islice(_LINE_END.finditer(raw), layout.header_lines):
        start = line_end.end()
    while raw.endswith((b"\r", b"\n"), start, stop):
        stop -= 1
    last_line = _LINE_END.split(raw[max(stop - 2**16, start) : stop])[-1].decode(errors="replace")
    last_label = last_line.partition(layout.delimiter)[0]
    if layout.delimiter == " " or last_label.strip(' :"').lower() in SUMMARIES:
        return None
    types = {
        str(k): pa.string() if k in layout.text_columns else pa.float64() for k in where.values()
    }
    # Arrow's threads may let go of Python's memory after Python has ended, which aborts it.
    content = pa.allocate_buffer(max(stop - start, 0))
    memoryview(content).cast("B")[:] = memoryview(raw)[start:stop]
    try:
        table = csv.read_csv(
            pa.BufferReader(content),
            csv.ReadOptions(column_names=[str(k) for k in range(len(source.names))]),
            csv.ParseOptions(delimiter=layout.delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(
                column_types=types, include_columns=list(types), decimal_point=layout.decimal
            ),
        )
    except pa.ArrowInvalid:
        return None
    if b'"' in raw and len(table) != raw.count(b"\n", start, stop) + 1:  # a cell spans lines
        return None
    values = {name: _from_arrow(table[str(k)].combine_chunks()) for name, k in where.items()}
    numbers = [column for column in values.values() if isinstance(column, np.ndarray)]
    if not numbers or np.isnan(numbers).all(axis=0).any():  # perhaps an empty row
        return None
    if any('"' in "".join(column) for column in values.values() if isinstance(column, list)):
        return None  # Arrow does not see quotes that follow a space
    return values, layout.header_lines + 1 + np.arange(len(table))


def _from_arrow(array: pa.Array) -> Column:
    if pa.types.is_string(array.type):
        words = array.to_pylist()
        tidy = {w: "" if w.strip().lower() in MISSING_WORDS else w.strip() for w in set(words)}
        return [tidy[word] for word in words]
    # From the buffers, because `to_numpy` imports pandas where it is installed.
    valid, data = array.buffers()
    rows = slice(array.offset, array.offset + len(array))
    numbers = np.frombuffer(data, np.float64, rows.stop)[rows].copy()
    if array.null_count:
        numbers[np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")[rows] == 0] = (
            np.nan
        )
    return numbers
