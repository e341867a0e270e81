"""Choosing a file's reader, and turning the readers' failures into messages."""

import codecs
import csv
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa

from ..errors import InputError
from .delimited import Delimited
from .source import Options, TableSource
from .workbook import Workbook

_DAMAGE = (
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
    if suffix in (".xls", ".xlsb", ".ods", ".json", ".pkl"):
        raise InputError(f"{path}: {suffix} files are not read. Save it as CSV, .xlsx or Parquet.")
    if suffix in (".xlsx", ".xlsm"):
        return Workbook
    if suffix not in (".parquet", ".pq", ".npy", ".npz", ".h5", ".hdf5", ".hdf", ".mat"):
        return Delimited
    from .binary import Arrays, Parquet  # h5py and Parquet are slow to load
    from .matlab import Matlab

    return {".parquet": Parquet, ".pq": Parquet, ".mat": Matlab}.get(suffix, Arrays)


def open_source(
    path: Path,
    options: Options,
    admit: Callable[[int], None] = lambda columns: None,
    only: Sequence[str] | None = None,
) -> TableSource:
    """The reader of `path`, with the header read. See `TableSource` for `admit` and `only`."""
    if options.decimal not in (None, ".", ","):
        raise InputError(f"--decimal is '{options.decimal}'; give '.' or ','.")
    try:
        codecs.lookup(options.encoding or "utf-8")
    except LookupError:
        raise InputError(f"--encoding {options.encoding} is unknown; try cp1252.") from None
    with reading(path):
        return _reader(path)(path, options, admit, only)
