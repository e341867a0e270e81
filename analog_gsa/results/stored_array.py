"""Arrays of a large file, which are read only when they are used, and then let go."""

import math
import threading
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from .checksums import CheckedFile
from .records import damaged


class OpenFile:
    """A file that stays open, so that its arrays can be read even after it is replaced."""

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()
        file = path.open("rb")
        weakref.finalize(self, file.close)
        self.checked = CheckedFile(file)

    def read_into(self, values: np.ndarray, offset: int) -> None:
        try:
            with self._lock:
                self.checked.seek(offset)
                if self.checked.readinto(values.data.cast("B")) != values.nbytes:
                    raise OSError("it is cut short")
        except OSError as error:
            raise damaged(self._path, error) from None


class StoredArray:
    """Stands in for a read-only array. All but its shape is read from the file at each use."""

    def __init__(
        self, file: OpenFile, offset: int, shape: tuple[int, ...], dtype: np.dtype
    ) -> None:
        self._file, self._offset, self.shape, self.dtype = file, offset, shape, dtype
        self.ndim, self.size = len(shape), math.prod(shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        values = np.empty(self.shape, self.dtype)
        self._file.read_into(values, self._offset)
        return values.astype(dtype or self.dtype, copy=False)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # NumPy would take the memory of a copy that is gone
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __getitem__(self, key: Any) -> np.ndarray:
        """Index the array. For `array[..., start:stop]`, only those columns are read."""
        match key:
            case (rest, slice(step=None) as columns) if rest is Ellipsis:
                start, stop, _ = columns.indices(self.shape[-1])
                if 0 < stop - start < self.shape[-1]:
                    return self._columns(start, stop)
        return np.asarray(self)[key]

    def _columns(self, start: int, stop: int) -> np.ndarray:
        block = np.empty((*self.shape[:-1], stop - start), self.dtype)
        for number, row in enumerate(block.reshape(-1, stop - start)):
            first = number * self.shape[-1] + start
            self._file.read_into(row, self._offset + first * self.dtype.itemsize)
        return block
