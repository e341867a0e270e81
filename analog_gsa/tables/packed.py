"""Compressed text files, which are known by their first bytes."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from pathlib import Path
from typing import IO, cast

import pyarrow as pa

from ..errors import InputError
from .names import listed

PACKED_SUFFIXES = (".gz", ".gzip", ".bz2", ".xz", ".zip", ".zst")


def _only_member(path: Path) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:  # an open member keeps the file open
        names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/", name)]
        if len(names) != 1:
            raise InputError(f"{path} holds {listed(names)}. Unpack it, and name the tables.")
        try:
            return archive.open(names[0])
        except RuntimeError as error:  # a password, or an unknown method
            raise InputError(f"Cannot read {path}: {error}. Unpack it first.") from None


_OPENERS = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"PK\x03\x04": _only_member,
    rb"\x28\xb5\x2f\xfd": lambda path: io.BufferedReader(pa.input_stream(path, "zstd")),
}


def first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(16)


def unpacked(path: Path) -> IO[bytes]:
    """The file's contents, whether it is compressed or not."""
    head = first_bytes(path)
    for mark, opener in _OPENERS.items():
        if re.match(mark, head):
            return cast(IO[bytes], opener(path))  # type: ignore[operator]
    if path.suffix.lower() in PACKED_SUFFIXES:
        raise OSError("it is not compressed, as its name says")
    return path.open("rb")
