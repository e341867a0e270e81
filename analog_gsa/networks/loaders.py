"""Reading examples that are in memory, or come from a loader, once and in a repeatable order.

No framework is imported here: data that came from one has loaded it already.
"""

import hashlib
import itertools
import sys
from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import Any

import numpy as np

from .. import _memory
from ..errors import InputError
from .data import Examples
from .seeding import seeded_globally

_LABEL_KEYS = ("labels", "label", "targets", "target", "y")
_MOST_BATCHES = 100_000
"""An iterator that has no length, and goes on for longer, is taken to be endless."""
_LOOK_AHEAD_ROWS, _LOOK_AHEAD_BYTES = 100_000, 2**30
"""How far beyond `most` such an iterator is read, in search of its end."""
_ENDLESS = "data: it does not end. Say how many examples to take, with data.count."


def _is(value: object, module: str, name: str) -> bool:
    """Whether `value` is of a framework's class, if that framework is loaded."""
    kinds = type(value).__mro__
    return any(kind.__name__ == name and kind.__module__.startswith(module) for kind in kinds)


def _is_array(value: object) -> bool:
    return hasattr(value, "__array__") and hasattr(value, "shape")


def _array(value: Any, what: str) -> np.ndarray:
    if _is(value, "torch", "Tensor"):
        value = value.detach().cpu().to_dense()
        narrow = value.is_floating_point() and value.element_size() < 4
        value = (value.float() if narrow else value).numpy()
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise InputError(f"data: {what} are not one array ({error}). Pad them.") from None
    if array.dtype.name == "bfloat16":
        return array.astype(np.float32)
    if array.dtype.kind not in "biuf":
        kind = array.dtype if array.ndim else type(value).__name__
        raise InputError(f"data: {what} are of type {kind}. Give arrays or tensors of numbers.")
    return array


def _holds_arrays(value: object) -> bool:
    """Whether a tuple or list is a group of inputs, not the rows of one."""
    return isinstance(value, tuple | list) and any(
        _is_array(part) or isinstance(part, Mapping) or _holds_arrays(part) for part in value
    )


def _split(batch: Any) -> tuple[Any, Any]:
    """The inputs, and the labels or None."""
    if isinstance(batch, Mapping):
        key = next((key for key in _LABEL_KEYS if key in batch), None)
        return {name: value for name, value in batch.items() if name != key}, batch.get(key)
    if isinstance(batch, tuple) or _holds_arrays(batch):
        if len(batch) not in (1, 2):
            raise InputError(
                f"data: it has {len(batch)} parts. Give x or (x, y), without sample weights; for a "
                "model of several inputs, ((x1, x2), y)."
            )
        return (
            _split(batch[0])
            if len(batch) == 1 and isinstance(batch[0], Mapping)
            else (batch[0], batch[1] if len(batch) == 2 else None)
        )
    return batch, None


def _examples(batch: Any, single: bool = False) -> Examples:
    """One batch, or with `single` one example."""
    x, y = _split(batch)
    names = tuple(map(str, x)) if isinstance(x, Mapping) else ()
    if isinstance(x, Mapping):
        inputs = [_array(value, f"the inputs '{name}'") for name, value in x.items()]
    else:
        inputs = [_array(value, "the inputs") for value in (x if _holds_arrays(x) else [x])]
    if isinstance(y, Mapping) or (isinstance(y, tuple) and _holds_arrays(y)):
        raise InputError("data: the labels are several arrays. Join them, in the outputs' order.")
    labels = None if y is None else _array(y, "the labels")
    if single:
        inputs, labels = [v[None] for v in inputs], None if labels is None else labels[None]
    shapes = [values.shape for values in (*inputs, labels) if values is not None]
    if not inputs or len({shape[:1] for shape in shapes}) > 1 or not shapes[0]:
        raise InputError(
            f"data: the inputs and labels have shapes {', '.join(map(str, shapes))}. Give each "
            "one row per example, in batches."
        )
    return Examples(inputs[0], labels, tuple(inputs[1:]), names)


def _arrays(images: Examples) -> list[np.ndarray]:
    return [*images.inputs, *([] if images.labels is None else [images.labels])]


def _form(images: Examples) -> str:
    return ", ".join([*images.names, *(str(values.shape[1:]) for values in _arrays(images))])


def _gather(
    batches: Iterable[Examples], most: int | None, may_be_endless: bool = False
) -> Examples:
    """The first `most` examples. Each batch is copied, as a loader may reuse its memory."""
    parts: list[Examples] = []
    count = size = 0
    for batch in batches:
        if parts and _form(batch) != _form(parts[0]):
            raise InputError(
                f"data: example {count:,} has the form {_form(batch)}, and the first has "
                f"{_form(parts[0])}. Resize or pad them all to one shape."
            )
        parts.append(batch[np.arange(len(batch))])
        count, size = count + len(batch), size + sum(values.nbytes for values in _arrays(batch))
        if most is not None and count >= most:
            break
        if may_be_endless and most is None and len(parts) > _MOST_BATCHES:
            raise InputError(_ENDLESS)
        if len(parts) % 16 == 0:
            _memory.require(2 * size, f"data: the first {count:,} examples", "Set data.count")
    if not count:
        raise InputError(
            "data: it holds no examples. If it is an iterator that was read before, make a new one."
        )
    joined = [np.concatenate(column)[:most] for column in zip(*map(_arrays, parts), strict=True)]
    labels = None if parts[0].labels is None else joined.pop()
    return Examples(joined[0], labels, tuple(joined[1:]), parts[0].names)


def _by_hash(images: Examples) -> Examples:
    """In an order that depends on the examples alone, and is as good as random."""
    arrays = _arrays(images)
    hashes = [
        hashlib.sha256(b"".join(values[row].tobytes() for values in arrays)).digest()
        for row in range(len(images))
    ]
    return images[np.array(sorted(range(len(images)), key=hashes.__getitem__))]


def _from_stream(batches: Iterator[Examples], most: int | None) -> Examples:
    """Of unknown length: sorted if it ends soon enough, or else its first `most` as they come."""
    if most is None:
        return _by_hash(_gather(batches, None, may_be_endless=True))
    start = _gather(itertools.islice(batches, 1), None)
    row_bytes = sum(values[:1].nbytes for values in _arrays(start))
    limit = max(most + 1, min(_LOOK_AHEAD_ROWS, _LOOK_AHEAD_BYTES // max(row_bytes, 1)))
    images = _gather(itertools.chain([start], batches), limit)
    return (_by_hash(images) if len(images) < limit else images)[:most]


def _torch_batches(loader: Any) -> Iterator[Examples]:
    """A DataLoader's examples in index order, in this process, none dropped."""
    dataset, sampler = loader.dataset, getattr(loader.batch_sampler, "sampler", loader.sampler)
    if loader.batch_sampler is None:  # each item is a batch already, or each index a list
        indices = list(sampler)
        for index in sorted(indices):
            yield _examples(loader.collate_fn(dataset[index]))
        return
    if _is(sampler, "torch", "RandomSampler") or _is(sampler, "torch", "WeightedRandomSampler"):
        rows: Any = range(len(dataset))
    elif loader.batch_size is None:  # a batch sampler of the user's own
        rows = sorted({int(index) for batch in loader.batch_sampler for index in batch})
    elif _is(sampler, "torch", "SubsetRandomSampler"):
        rows = sorted(map(int, sampler.indices))
    else:
        rows = sorted(sampler)
    size = loader.batch_size or 64
    for start in range(0, len(rows), size):
        yield _examples(loader.collate_fn([dataset[row] for row in rows[start : start + size]]))


def _tensorflow_stages(dataset: Any) -> Iterator[str]:
    yield type(dataset).__name__
    for source in dataset._inputs():  # noqa: SLF001 (tf.data has no public view of a pipeline)
        yield from _tensorflow_stages(source)


def _from_tensorflow(dataset: Any, most: int | None) -> Examples:
    tf = sys.modules["tensorflow"]
    stages = " ".join(_tensorflow_stages(dataset))
    size = int(dataset.cardinality())
    endless = size == tf.data.INFINITE_CARDINALITY
    if endless and most is None:
        raise InputError(_ENDLESS)
    shapes = [spec.shape for spec in tf.nest.flatten(dataset.element_spec)]
    last_batching = next((stage for stage in stages.split() if "atch" in stage), "Unbatch")
    batched = all(shape.rank != 0 for shape in shapes) and (
        "Unbatch" not in last_batching
        or all(not shape.rank or shape[0] is None for shape in shapes)
    )
    batches = (_examples(element, single=not batched) for element in dataset)
    if endless or not any(word in stages for word in ("Shuffle", "Interleave", "Random")):
        return _gather(batches, most, may_be_endless=size < 0)
    return _by_hash(_gather(batches, None, may_be_endless=size < 0))[:most]


def _from_iterable(data: Iterable[Any], most: int | None) -> Examples:
    """Nothing tells whether it shuffles, so one that ends is read whole and sorted."""
    batches = (_examples(batch) for batch in data)
    if isinstance(data, list | tuple):
        return _gather(batches, most)
    if isinstance(data, Sized) and not _is(data, "torch", "DataLoader"):
        return _by_hash(_gather(batches, None))[:most]
    return _from_stream(batches, most)


def _from_keras(dataset: Any, most: int | None) -> Examples:
    count = dataset.num_batches
    if count is None and most is None:
        raise InputError(_ENDLESS)
    batches = (_examples(dataset[k]) for k in range(sys.maxsize if count is None else count))
    # Many shuffle their rows when they are made, or after each epoch.
    return _gather(batches, most) if count is None else _by_hash(_gather(batches, None))[:most]


def _is_batch(data: object) -> bool:
    """Whether `data` is the examples themselves, not a source of batches."""
    if isinstance(data, list):  # [x, y], as a DataLoader gives them, or rows of plain numbers
        if len(data) == 2 and all(map(_is_array, data)):
            return data[0].shape[1:] != data[1].shape[1:] and data[0].shape[:1] == data[1].shape[:1]
        return bool(data) and not _holds_arrays(data)
    return isinstance(data, tuple | Mapping) or _is_array(data)


def _read(data: Any, most: int | None) -> Examples:
    if _is(data, "torch", "DataLoader") and not _is(data.dataset, "torch", "IterableDataset"):
        return _gather(_torch_batches(data), most)
    if _is(data, "torch", "IterableDataset"):
        singles = (_examples(item, single=True) for item in data)
        return _from_stream(singles, most)
    if _is(data, "tensorflow", "DatasetV2"):
        return _from_tensorflow(data, most)
    if _is(data, "keras", "PyDataset"):
        return _from_keras(data, most)
    if _is_batch(data):
        return _gather([_examples(data)[:most]], most)
    indexed = hasattr(data, "__getitem__") and isinstance(data, Sized)
    if indexed and (_is(data, "torch", "Dataset") or not isinstance(data, Iterable)):
        return _gather((_examples(data[row], single=True) for row in range(len(data))), most)
    if isinstance(data, Iterable) and not isinstance(data, str | bytes):
        return _from_iterable(data, most)
    raise InputError(
        f"data: cannot read a {type(data).__name__}. Give x or (x, y) as arrays or tensors, a "
        "data set, or an iterable of batches. Name files under data.source."
    )


def read_examples(data: object, most: int | None = None) -> Examples:
    """All examples in `data`, or the first `most`, as NumPy arrays.

    `data` is x or (x, y), where x is an array, a tensor, or a tuple or dict of them; a PyTorch
    Dataset or DataLoader; a tf.data set; a Keras PyDataset; or any iterable of such batches.

    So that a run can resume, a loader that shuffles gives the same rows in the same order each
    time, and the global generators are seeded while it is read.
    """
    if isinstance(data, Examples):
        return data[:most]
    try:
        with seeded_globally():
            return _read(data, most)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the user's own code
        raise InputError(f"data: reading it raised {type(error).__name__}: {error}") from error
