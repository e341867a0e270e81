"""Reading and preparing the images that a study evaluates."""

import hashlib
import tarfile
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import _memory
from ..errors import InputError, suggest
from . import downloads

_CIFAR_MEMBER = "cifar-10-batches-bin/test_batch.bin"
_CIFAR_RECORD = 1 + 3 * 32 * 32
_IMAGE_KEYS = ("images", "x", "X", "x_test", "X_test", "inputs", "data", "arr_0")
_LABEL_KEYS = ("labels", "y", "Y", "y_test", "Y_test", "targets", "arr_1")
_OPERATIONS = {"subtract": np.subtract, "divide": np.divide, "multiply": np.multiply}


@dataclass(frozen=True)
class Images:
    x: np.ndarray
    labels: np.ndarray | None

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, which: slice | np.ndarray) -> "Images":
        return Images(self.x[which], None if self.labels is None else self.labels[which])

    def digest(self) -> str:
        digest = hashlib.sha256(np.ascontiguousarray(self.x).data)
        if self.labels is not None:
            digest.update(np.ascontiguousarray(self.labels, np.float64).data)
        return digest.hexdigest()


def read_cifar10(folder: Path | None) -> Images:
    """The test set, or as much of it as test_batch.bin holds, as uint8 (n, 32, 32, 3)."""
    root = folder or downloads.cache_folder()
    loose = [path for path in (root / _CIFAR_MEMBER, root / "test_batch.bin") if path.is_file()]
    if loose:
        path, raw = loose[0], loose[0].read_bytes()
    else:
        try:
            path = downloads.obtain(downloads.CIFAR10, folder)
        except InputError as error:
            raise InputError(
                f"{error} Its test set alone will do: {root / _CIFAR_MEMBER}"
            ) from None
        with tarfile.open(path) as archive:
            member = archive.extractfile(_CIFAR_MEMBER)
            raw = member.read() if member else b""
    records = np.frombuffer(raw, np.uint8)
    if not raw or len(raw) % _CIFAR_RECORD or records[::_CIFAR_RECORD].max() > 9:
        raise InputError(
            f"{path} is not in CIFAR-10's binary layout ({_CIFAR_RECORD:,} bytes an image). "
            f"Take test_batch.bin from {downloads.CIFAR10.url}."
        )
    records = records.reshape(-1, _CIFAR_RECORD)
    return Images(records[:, 1:].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1), records[:, 0])


def _array(path: str, key: str | None, usual: tuple[str, ...], setting: str, alone: bool) -> Any:
    """An array from .npy or .npz. With `alone`, a lone array serves whatever its name."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        if not isinstance(array, np.ndarray):
            with array as archive:
                names = [key] if key else [name for name in usual if name in archive]
                names = names or (archive.files if alone and len(archive.files) == 1 else [])
                if not names and not alone:
                    return None
                if not names or names[0] not in archive:
                    hint = suggest(key or "", archive.files)
                    raise InputError(f"{setting}: say which array of {path} to use. {hint}")
                array = archive[names[0]]
        elif not alone:
            return None
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        raise InputError(
            f"{path} is damaged, or is not a .npy or .npz file of plain numbers. "
            "Write it with numpy.save or numpy.savez, without Python objects."
        ) from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{path} holds {array.dtype} values. Save numbers instead.")
    return array


def read_arrays(
    source: str, labels: str | None, images_key: str | None, labels_key: str | None
) -> Images:
    x = _array(source, images_key, _IMAGE_KEYS, "data.images_key", alone=True)
    y = _array(labels or source, labels_key, _LABEL_KEYS, "data.labels_key", alone=bool(labels))
    if x.ndim < 2 or not x.size:
        raise InputError(f"{source}: the images have shape {x.shape}; give one per row.")
    if y is not None and y.shape[:1] != x.shape[:1]:
        raise InputError(
            f"{labels or source}: the labels have shape {y.shape}, for {len(x):,} images. "
            "Give one label per image."
        )
    return Images(x, y)


def prepare(
    images: Images, steps: list[tuple[str, Any]], shape: tuple[int | None, ...], source: str
) -> Images:
    """Apply the preprocessing steps, and check the result against the model's input shape."""
    _memory.require(4 * images.x.size, f"{len(images):,} images", "Lower data.count")
    x = np.array(images.x, np.float32, order="C")
    for number, (name, operand) in enumerate(steps):
        where = f"data.preprocess.{number}"
        if isinstance(operand, str):
            operand = _array(operand, None, (), where, alone=True)
        try:
            with np.errstate(all="ignore"):
                _OPERATIONS[name](x, np.asarray(operand, np.float32), out=x)
        except ValueError:
            raise InputError(
                f"{where}: cannot {name} values of shape {np.shape(operand)} on images of shape "
                f"{x.shape[1:]}. Give one number, one per channel, or a whole image."
            ) from None
    if x.ndim == len(shape) and shape[-1] == 1:
        x = x[..., None]
    fits = all(side in (None, have) for side, have in zip(shape, x.shape[1:], strict=False))
    if x.ndim != len(shape) + 1 or not fits:
        raise InputError(
            f"data.source: the images in {source} have shape {x.shape[1:]}, and the model takes "
            f"{shape}. Reshape or transpose them."
        )
    labels = None if images.labels is None else np.array(images.labels)
    for what, values in (("images", x), ("labels", labels)):
        bad = np.zeros(1, bool) if values is None else ~np.isfinite(values.reshape(len(x), -1))
        if bad.any():
            raise InputError(
                f"data.source: {bad.any(axis=1).sum():,} {what} of {source} are NaN or infinite "
                f"once prepared; the first is number {bad.any(axis=1).argmax()}. Mend them."
            )
    return Images(x, labels)
