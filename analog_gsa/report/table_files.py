"""Tables as CSV files that a spreadsheet opens safely, or as Parquet."""

import codecs
from collections.abc import Iterable
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from ..results.atomic import replacing
from ..results.records import FORMAT_VERSION
from ..results.tables import Table

_USERS_TEXT = ("output", "layer_name", "input")
_REPEATING = ("output", "layer", "layer_name", "bounds_total_index")
"""Columns with few distinct values. Conductances have few as well, if the devices have levels."""


def as_text(cell: str) -> str:
    """`cell`, behind an apostrophe if a spreadsheet would take it for a formula."""
    return f"'{cell}" if cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in tuple("\t\r") else cell


def _column(values: np.ndarray, guarded: bool = False) -> pa.Array:
    # Built from buffers, because `pa.array` imports pandas, which takes longer than an export.
    if values.dtype == object:
        cells = values.tolist()
        if guarded:  # these columns repeat a few names
            safe = {cell: as_text(cell).encode() for cell in set(cells)}
            encoded = list(map(safe.__getitem__, cells))
        else:
            encoded = list(map(str.encode, cells))
        ends = np.zeros(len(encoded) + 1, np.int32)
        np.cumsum(np.fromiter(map(len, encoded), np.int32, len(encoded)), out=ends[1:])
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
            columns = [_column(values, name in _USERS_TEXT) for name, values in part.items()]
            table = pa.Table.from_arrays(columns, list(part))
            csv.write_csv(table, file, csv.WriteOptions(include_header=False))


def write_parquet(path: Path, parts: Iterable[Table]) -> None:
    """Write tables with the same columns, of which there is at least one, a row group each."""
    from pyarrow import parquet

    tables = (pa.Table.from_arrays([*map(_column, part.values())], list(part)) for part in parts)
    first = next(tables)
    schema = first.schema.with_metadata({"format_version": str(FORMAT_VERSION)})
    repeating = [name for name in schema.names if name in _REPEATING or name.startswith("g_")]
    # Splitting floats into their bytes lets the exponents compress.
    encodings = {
        field.name: "BYTE_STREAM_SPLIT"
        if pa.types.is_floating(field.type)
        else "DELTA_BINARY_PACKED"
        for field in schema
        if field.name not in repeating and field.type not in (pa.string(), pa.bool_())
    }
    options = {"compression": "zstd", "use_dictionary": repeating, "column_encoding": encodings}
    with replacing(path) as file, parquet.ParquetWriter(file, schema, **options) as writer:
        for table in chain([first], tables):
            writer.write_table(table)


def write_table(path: Path, parts: Iterable[Table], *, ascii_only: bool) -> None:
    """Write tables as CSV or Parquet, whichever the suffix of `path` says."""
    if path.suffix.lower() == ".parquet":
        write_parquet(path, parts)
    else:
        write_csv(path, parts, ascii_only=ascii_only)
