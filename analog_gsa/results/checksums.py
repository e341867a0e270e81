"""Checksums at the end of a file, one for each block of its bytes.

A block is checked when it is first read. So the HDF5 library, which damaged bytes can hang or
crash, never sees any, and reading a small part of a large file stays cheap.
"""

import io
import os
import struct
import zlib
from typing import IO, Any

_BLOCK = 2**18
_CHECKSUM = struct.Struct("<I")
_ENDING = struct.Struct("<Q16s")
"""After the checksums: the number of bytes that they cover, and `_MARK`."""
_MARK = b"analog-gsa crc32"


def append_checksums(file: IO[bytes]) -> None:
    file.seek(0)
    blocks = iter(lambda: file.read(_BLOCK), b"")
    checksums = b"".join(_CHECKSUM.pack(zlib.crc32(block)) for block in blocks)
    file.write(checksums + _ENDING.pack(file.tell(), _MARK))


class CheckedFile(io.RawIOBase):
    """A file to read, which raises `OSError` in place of giving bytes that have changed."""

    def __init__(self, file: io.BufferedReader) -> None:
        self._file = file
        self._unchecked: dict[int, int] = {}
        """The checksum of each block that has not been read yet, by the block's number."""
        self.fault: str | None = None
        """HDF5 takes some failed reads for an absent entry. The error itself cannot be kept: its
        traceback would hold HDF5's objects until they crash Python's exit."""
        end = file.seek(max(file.seek(0, os.SEEK_END) - _ENDING.size, 0))
        self._size, mark = _ENDING.unpack(file.read().ljust(_ENDING.size))
        self.has_checksums = mark == _MARK
        if self.has_checksums:
            if end - self._size != _CHECKSUM.size * -(-self._size // _BLOCK):
                raise OSError("it has another length than was written")
            file.seek(self._size)
            checksums = _CHECKSUM.iter_unpack(file.read(end - self._size))
            self._unchecked = {block: checksum for block, (checksum,) in enumerate(checksums)}
        file.seek(0)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        start = self._file.tell()
        for block in range(start // _BLOCK, (start + len(buffer) - 1) // _BLOCK + 1):
            if block in self._unchecked:
                first = self._file.seek(block * _BLOCK)
                content = self._file.read(min(_BLOCK, self._size - first))
                if zlib.crc32(content) != self._unchecked[block]:
                    self.fault = "its contents do not match their checksum"
                    raise OSError(self.fault)
                del self._unchecked[block]
        self._file.seek(start)
        return self._file.readinto(buffer)
