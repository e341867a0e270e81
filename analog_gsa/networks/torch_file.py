"""Reading a PyTorch checkpoint without PyTorch, and without running anything in it."""

import pickle
import zipfile
from collections import OrderedDict
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError

_STORAGES = {
    "FloatStorage": "<f4",
    "DoubleStorage": "<f8",
    "HalfStorage": "<f2",
    "BFloat16Storage": "<u2",
    "LongStorage": "<i8",
    "IntStorage": "<i4",
    "ShortStorage": "<i2",
    "CharStorage": "i1",
    "ByteStorage": "u1",
    "BoolStorage": "?",
}


def _tensor(
    storage: np.ndarray, offset: int, shape: tuple, strides: tuple, *_: object
) -> np.ndarray:
    # Unlike `as_strided`, this constructor checks that the view lies within the buffer.
    steps = [stride * storage.itemsize for stride in strides]
    return np.ndarray(shape, storage.dtype, storage, offset * storage.itemsize, steps).copy()


class _Skipped:
    """Stands for any other object in a checkpoint, and ignores what it is given."""

    def __init__(self, *_: object, **__: object) -> None:
        pass

    def _ignore(self, *_: object) -> None:
        pass

    __setstate__ = __setitem__ = __call__ = append = extend = add = _ignore


class _TensorsOnly(pickle.Unpickler):
    def __init__(self, archive: zipfile.ZipFile, member: str, skip_others: bool) -> None:
        super().__init__(archive.open(member))
        self._archive, self._folder = archive, member.removesuffix("data.pkl")
        self._skip_others = skip_others

    def find_class(self, module: str, name: str) -> object:
        # Functions and stand-ins are made afresh, so that a file may safely alter them.
        if (module, name) == ("collections", "OrderedDict"):
            return OrderedDict
        if (module, name) == ("torch._utils", "_rebuild_tensor_v2"):
            return lambda *args: _tensor(*args)
        if (module, name) == ("torch._utils", "_rebuild_parameter"):
            return lambda values, *_: values
        if module == "torch" and name in _STORAGES:
            return name
        if self._skip_others:
            return type("Skipped", (_Skipped,), {})
        raise pickle.UnpicklingError(f"it asks to run {module}.{name}")

    def persistent_load(self, reference: tuple[str, ...]) -> np.ndarray:
        _, storage, key, *_ = reference
        values = np.frombuffer(self._archive.read(f"{self._folder}data/{key}"), _STORAGES[storage])
        if storage == "BFloat16Storage":  # the upper half of a float32
            return (values.astype(np.uint32) << 16).view(np.float32)
        return values


def _load(path: Path, skip_others: bool) -> Any:
    with zipfile.ZipFile(path) as archive:
        (member,) = (name for name in archive.namelist() if name.endswith("/data.pkl"))
        return _TensorsOnly(archive, member, skip_others).load()


def read_state_dict(path: Path) -> dict[str, np.ndarray]:
    """The tensors of a file written by `torch.save(model.state_dict())`."""
    try:
        return dict(_load(path, skip_others=False))
    except (zipfile.BadZipFile, pickle.UnpicklingError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not a plain PyTorch state dict: {error}.") from None


def read_checkpoint(path: Path) -> object:
    """The dicts, lists and tensors in a file written by `torch.save`. Other objects are skipped."""
    try:
        contents = _load(path, skip_others=True)
    except Exception as error:  # a damaged pickle can raise nearly anything
        raise InputError(f"{path} is damaged, or is not a PyTorch checkpoint ({error}).") from None
    if isinstance(contents, _Skipped):
        raise InputError(f"{path} holds a whole model or another object, which is code to run.")
    return contents
