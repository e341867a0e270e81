"""Choosing a file's reader, and turning the readers' failures into messages."""

import codecs
import csv
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa

from ..errors import InputError
from .delimited import Delimited
from .packed import PACKED_SUFFIXES, first_bytes
from .source import Options, TableSource
from .workbook import Workbook

_ARROW = (".parquet", ".pq", ".feather", ".arrow")
_WORKBOOKS = (".xlsx", ".xlsm")
_ARRAYS = (".npy", ".npz", ".h5", ".hdf5", ".hdf", ".mat")
_NOT_READ = (".xls", ".xlsb", ".ods", ".json", ".jsonl", ".pkl", ".pickle", ".orc", ".dta", ".xml")

_DAMAGE = (
    lzma.LZMAError,
    OSError,
    ValueError,
    EOFError,
    csv.Error,
    zipfile.BadZipFile,
    zlib.error,
    pa.ArrowException,
)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {cause}. Check it, or save it again.") from None


def _reader(path: Path) -> type[TableSource]:
    suffix = path.suffix.lower()
    is_packed = suffix in PACKED_SUFFIXES
    inner = Path(path.stem).suffix.lower() if is_packed else suffix
    head = b"" if path.is_dir() else first_bytes(path)
    if path.is_dir() or head.startswith((b"PAR1", b"ARROW1")) or suffix in _ARROW:
        from .arrow import Feather, Parquet, ParquetFolder  # slow to load

        is_parquet = head.startswith(b"PAR1") or suffix in (".parquet", ".pq")
        return ParquetFolder if path.is_dir() else Parquet if is_parquet else Feather
    if inner in _NOT_READ:
        raise InputError(f"{path}: {inner} files are not read. Save it as CSV, .xlsx or Parquet.")
    if inner in (".tar", ".tgz") or (is_packed and inner in (*_ARROW, *_WORKBOOKS, *_ARRAYS)):
        raise InputError(f"{path}: only a single text file is read compressed. Unpack it first.")
    if suffix in _WORKBOOKS:
        return Workbook
    if suffix not in _ARRAYS:
        return Delimited
    from .binary import Arrays  # h5py is slow to load
    from .matlab import Matlab

    return Matlab if suffix == ".mat" else Arrays


def open_source(
    path: Path,
    options: Options,
    admit: Callable[[int], None] = lambda columns: None,
    only: Sequence[str] | None = None,
) -> TableSource:
    """Open the reader for `path`, and read the header. `TableSource` explains the arguments."""
    if options.decimal not in (None, ".", ","):
        raise InputError(f"--decimal is '{options.decimal}'; give '.' or ','.")
    try:
        codecs.lookup(options.encoding or "utf-8")
    except LookupError:
        raise InputError(f"--encoding {options.encoding} is unknown; try cp1252.") from None
    with reading(path):
        return _reader(path)(path, options, admit, only)
