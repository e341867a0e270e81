"""Reading and preparing the examples that a study evaluates."""

import hashlib
import tarfile
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from .._support import _memory
from ..errors import InputError, suggest
from . import downloads

_CIFAR_FOLDER = "cifar-10-batches-bin"
_CIFAR_RECORD = 1 + 3 * 32 * 32
_INPUT_KEYS = ("images", "x", "X", "x_test", "X_test", "inputs", "data", "arr_0")
_LABEL_KEYS = ("labels", "y", "Y", "y_test", "Y_test", "targets", "arr_1")
_OPERATIONS = {"subtract": np.subtract, "divide": np.divide, "multiply": np.multiply}

MASK_NAME = "attention_mask"
"""The input that tells a padded sequence's real tokens from its padding."""
TOKENS_NAME = "input_ids"
DECODER_TOKENS_NAME, DECODER_MASK_NAME = "decoder_input_ids", "decoder_attention_mask"
IGNORED_LABEL = -100
"""A label that counts for nothing, as in PyTorch's losses."""

Operand = float | Sequence[float] | str
"""Of a preprocessing step: a number, one per channel, or the name of a .npy file."""


class BadExample(InputError):
    """A fault in one row of some examples, whose place in the user's data only the caller knows."""

    def __init__(self, before: str, row: int, after: str) -> None:
        super().__init__(f"{before}{row}{after}")
        self.before, self.row, self.after = before, row, after

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return InputError, (str(self),)


@dataclass(frozen=True)
class Examples:
    """Examples, one per row: images, or any other input such as tokens."""

    x: np.ndarray
    labels: np.ndarray | None = None
    more: tuple[np.ndarray, ...] = ()
    """The further inputs of a model that takes several."""
    names: tuple[str, ...] = ()
    """One per input, if the model takes them by name."""
    numbers: np.ndarray | None = None
    """Each example's number in its subject, under which a metric may remember it."""
    may_trim: bool = False
    """Whether neither the network nor a metric would notice less padding at the end."""
    places: np.ndarray | None = None
    """Each example's row in the user's data, counted from 0, by which errors name it."""

    @property
    def by_name(self) -> dict[str, np.ndarray]:
        return dict(zip(self.names, self.inputs, strict=False))

    @property
    def inputs(self) -> tuple[np.ndarray, ...]:
        return (self.x, *self.more)

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """The inputs, and then the labels if there are any."""
        return self.inputs if self.labels is None else (*self.inputs, self.labels)

    @property
    def mask(self) -> np.ndarray | None:
        """For padded sequences, which positions (examples, positions) hold a real token.

        They are the positions of the outputs, and so those of the decoder if there is one.
        """
        mask = self.by_name.get(DECODER_MASK_NAME if self.has_decoder_inputs else MASK_NAME)
        return mask.astype(bool) if mask is not None and mask.ndim == 2 else None

    @property
    def tokens(self) -> np.ndarray | None:
        """The token numbers (examples, positions), if an input has their usual name."""
        tokens = self.by_name.get(TOKENS_NAME)
        return tokens if tokens is not None and tokens.ndim == 2 else None

    @property
    def has_decoder_inputs(self) -> bool:
        return DECODER_TOKENS_NAME in self.names

    @property
    def are_texts(self) -> bool:
        """Whether `x` has a string per example, which a tokenizer has yet to read."""
        return self.x.dtype == object

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, which: slice | np.ndarray) -> "Examples":
        labels = None if self.labels is None else self.labels[which]
        numbers = None if self.numbers is None else self.numbers[which]
        more = tuple(x[which] for x in self.more)
        places = None if self.places is None else self.places[which]
        return Examples(self.x[which], labels, more, self.names, numbers, self.may_trim, places)

    def with_inputs(self, changed: dict[str, np.ndarray]) -> "Examples":
        """Return the same examples with some named inputs replaced, or added at the end."""
        inputs = self.by_name | changed
        x, *more = inputs.values()
        return replace(self, x=x, more=tuple(more), names=tuple(inputs))

    def with_places(self, first: int = 0) -> "Examples":
        """Number the examples as consecutive rows of the user's data, unless they have places."""
        if self.places is not None:
            return self
        return replace(self, places=first + np.arange(len(self)))

    def place(self, row: int | np.integer) -> int:
        return int(row if self.places is None else self.places[row])

    @contextmanager
    def naming_places(self) -> Iterator[None]:
        """Let a `BadExample` among these examples be named by its place in the user's data."""
        try:
            yield
        except BadExample as error:
            raise InputError(f"{error.before}{self.place(error.row)}{error.after}") from None

    def in_order(self, names: tuple[str, ...]) -> "Examples":
        """Return the same examples, with their named inputs in the order of `names`."""
        if names == self.names:
            return self
        x, *more = (self.inputs[self.names.index(name)] for name in names)
        return replace(self, x=x, more=tuple(more), names=names)

    def pieces(self, most: int) -> list["Examples"]:
        """Split the examples into consecutive pieces of nearly equal length, at most `most`."""
        count = -(-len(self) // most)
        return [self[rows[0] : rows[-1] + 1] for rows in np.array_split(range(len(self)), count)]

    def piece_rows(self, most: int) -> list[np.ndarray]:
        """The rows of pieces that are, once `trimmed`, no larger than `most` of these examples.

        Sequences of like length go together, the longest first.
        """
        if not self.may_trim:
            return np.array_split(np.arange(len(self)), -(-len(self) // most))
        lengths, tokens = self._lengths(), most * self.x.shape[1]
        order, pieces, start = np.argsort(-lengths, kind="stable"), [], 0
        while start < len(order):
            pieces.append(order[start : start + tokens // lengths[order[start]]])
            start += len(pieces[-1])
        return pieces

    def trimmed(self) -> "Examples":
        """Cut off the padding that all these sequences end with, if the network allows that."""
        if not self.may_trim:
            return self
        length, padded = self._lengths().max(), self.x.shape[:2]

        def cut(values: np.ndarray) -> np.ndarray:
            return values[:, :length] if values.shape[:2] == padded else values

        labels = None if self.labels is None else cut(self.labels)
        return replace(self, x=cut(self.x), labels=labels, more=tuple(map(cut, self.more)))

    def _lengths(self) -> np.ndarray:
        """Return each sequence's length up to its last real token, but at least 2 if possible."""
        mask = self.mask
        assert mask is not None
        return np.maximum(mask.shape[1] - mask[:, ::-1].argmax(axis=1), min(2, mask.shape[1]))

    def digest(self) -> str:
        digest = hashlib.sha256()
        for x in self.inputs:
            digest.update(np.ascontiguousarray(x).data)
        if self.labels is not None:
            digest.update(np.ascontiguousarray(self.labels, np.float64).data)
        return digest.hexdigest()


def read_cifar10(folder: Path | None, *, training: bool = False) -> Examples:
    """Read the test set, or with `training` the first training batch, as uint8 (n, 32, 32, 3)."""
    root = folder or downloads.cache_folder()
    name = "data_batch_1.bin" if training else "test_batch.bin"
    loose = [path for path in (root / _CIFAR_FOLDER / name, root / name) if path.is_file()]
    if loose:
        path, raw = loose[0], loose[0].read_bytes()
    else:
        try:
            path = downloads.obtain(downloads.CIFAR10, folder)
        except InputError as error:
            part = "first training batch" if training else "test set"
            raise InputError(
                f"{error} Its {part} alone will do: {root / _CIFAR_FOLDER / name}"
            ) from None
        with tarfile.open(path) as archive:
            member = archive.extractfile(f"{_CIFAR_FOLDER}/{name}")
            raw = member.read() if member else b""
    records = np.frombuffer(raw, np.uint8)
    if not raw or len(raw) % _CIFAR_RECORD or records[::_CIFAR_RECORD].max() > 9:
        raise InputError(
            f"{path} is not in CIFAR-10's binary layout ({_CIFAR_RECORD:,} bytes an image). "
            f"Take {name} from {downloads.CIFAR10.url}."
        )
    records = records.reshape(-1, _CIFAR_RECORD)
    return Examples(records[:, 1:].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1), records[:, 0])


def _find_array(
    path: str, key: str | None, usual: tuple[str, ...], setting: str, alone: bool
) -> np.ndarray | None:
    """Read an array from a .npy or .npz file. With `alone`, a lone array of any name serves."""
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


def _array(path: str, key: str | None, usual: tuple[str, ...], setting: str) -> np.ndarray:
    array = _find_array(path, key, usual, setting, alone=True)
    assert array is not None  # with `alone`, a missing array is an error
    return array


def keys_among(source: str, names: Collection[str]) -> list[str]:
    """Return the `names` that a .npz file has, or none if it has inputs under a usual name."""
    if not zipfile.is_zipfile(source):
        return []
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(source) as archive:
        keys = {name.removesuffix(".npy") for name in archive.namelist()}
        return [] if keys.intersection(_INPUT_KEYS) else [name for name in names if name in keys]
    return []


def read_arrays(
    source: str,
    labels: str | None,
    images_key: str | Sequence[str] | None,
    labels_key: str | None,
) -> Examples:
    """Read .npy or .npz files. A list as `images_key` names a model's inputs, in order."""
    keys = [images_key] if isinstance(images_key, str) else images_key or [""]
    x, *more = (_array(source, key, _INPUT_KEYS, "data.images_key") for key in keys)
    if more and isinstance(x, np.memmap):
        raise InputError(
            f"data.images_key: {source} holds one array, not {len(keys)}. "
            "Save the model's inputs together with numpy.savez."
        )
    y = _find_array(
        labels or source, labels_key, _LABEL_KEYS, "data.labels_key", alone=bool(labels)
    )
    if x.ndim < (1 if more else 2) or not x.size:
        raise InputError(f"{source}: the examples have shape {x.shape}; give one per row.")
    for key, other in zip(keys[1:], more, strict=True):
        if other.shape[:1] != x.shape[:1]:
            raise InputError(
                f"data.images_key: '{key}' of {source} has shape {other.shape}, and '{keys[0]}' "
                f"has {len(x):,} rows. Give every input one row per example."
            )
    if y is not None and y.shape[:1] != x.shape[:1]:
        raise InputError(
            f"{labels or source}: the labels have shape {y.shape}, for {len(x):,} examples. "
            "Give one label per example."
        )
    return Examples(x, y, tuple(more))


def _copy(values: np.ndarray, keep_integers: bool) -> np.ndarray:
    whole = keep_integers and values.dtype.kind in "biu"
    return np.array(values, None if whole else np.float32, order="C")


def _apply(x: np.ndarray, name: str, operand: Operand, where: str, channels_first: bool) -> None:
    given = _array(operand, None, (), where) if isinstance(operand, str) else operand
    try:
        values = np.asarray(given, np.float32)
        if channels_first and values.shape == x.shape[1:2]:
            values = values.reshape(-1, *[1] * (x.ndim - 2))
        with np.errstate(all="ignore"):
            _OPERATIONS[name](x, values, out=x)
    except ValueError:
        raise InputError(
            f"{where}: cannot {name} values of shape {np.shape(given)} on examples of shape "
            f"{x.shape[1:]}. Give one number, one per channel, or a whole example."
        ) from None


def _require_finite(values: np.ndarray, examples: Examples, what: str, key: str) -> None:
    bad = np.flatnonzero(~np.isfinite(values.reshape(len(values), -1)).all(axis=1))
    if len(bad):
        raise InputError(
            f"{key}: {len(bad):,} {what} are NaN or infinite once prepared; counting from 0, the "
            f"first is number {min(map(examples.place, bad))}. Mend them."
        )


def prepare(
    examples: Examples,
    steps: Sequence[tuple[str, Operand]],
    source: str,
    *,
    channels_first: bool = False,
    keep_integers: bool = False,
    key: str = "data.source",
) -> Examples:
    """Return a finite float32 copy of `examples`, with the first input preprocessed by `steps`.

    A list of values applies to the last axis; with `channels_first`, to axis 1 if it has that
    length. With `keep_integers`, integer and boolean inputs that no step touches keep their type.
    `key` is the setting or argument that gave `source`, for errors.
    """
    size = sum(values.size for values in examples.inputs)
    _memory.require(4 * size, f"{len(examples):,} examples", "Lower data.count")
    x = _copy(examples.x, keep_integers and not steps)
    for number, (name, operand) in enumerate(steps):
        _apply(x, name, operand, f"data.preprocess.{number}", channels_first)
    more = tuple(_copy(values, keep_integers) for values in examples.more)
    for values in (x, *more):
        _require_finite(values, examples, f"examples of {source}", key)
    labels = None if examples.labels is None else np.array(examples.labels)
    if labels is not None:
        _require_finite(labels, examples, f"labels of {source}", key)
    return Examples(x, labels, more, examples.names, places=examples.places)
