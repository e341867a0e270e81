"""CSV files that a spreadsheet opens safely."""

import codecs
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from ..results.atomic import replacing
from ..results.tables import Table

_USERS_TEXT = ("output", "layer_name", "input")


def as_text(cell: str) -> str:
    """`cell`, behind an apostrophe if a spreadsheet would take it for a formula."""
    return f"'{cell}" if cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in tuple("\t\r") else cell


def _column(name: str, values: np.ndarray) -> pa.Array:
    # Built from buffers, because `pa.array` imports pandas, which takes longer than an export.
    if values.dtype == object:
        cells = values.tolist()
        if name in _USERS_TEXT:
            safe = {cell: as_text(cell) for cell in set(cells)}
            cells = [safe[cell] for cell in cells]
        encoded = [cell.encode() for cell in cells]
        ends = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
        buffers = [None, pa.py_buffer(ends), pa.py_buffer(b"".join(encoded))]
        return pa.Array.from_buffers(pa.string(), len(values), buffers)
    data = np.packbits(values, bitorder="little") if values.dtype == bool else values.copy()
    kind = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(data)])


def write_csv(path: Path, parts: Iterable[Table], *, ascii_only: bool) -> None:
    """Write tables with the same columns one below the other, as UTF-8.

    Excel needs a byte-order mark to read anything but ASCII, and some programs trip over one, so
    it is there only when needed.
    """
    with replacing(path) as file:
        for number, part in enumerate(parts):
            if number == 0:
                file.write(
                    (b"" if ascii_only else codecs.BOM_UTF8) + f"{','.join(part)}\n".encode()
                )
            table = pa.Table.from_arrays([_column(*item) for item in part.items()], list(part))
            csv.write_csv(table, file, csv.WriteOptions(include_header=False))
