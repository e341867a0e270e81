"""Reading examples that are in memory, or come from a loader, once and in a repeatable order.

No framework is imported here: data that came from one has loaded it already. That is also why
their loaders and data sets have the type `Any`.
"""

import itertools
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any

from ..errors import InputError
from .batches import are_encodings, as_examples, holds_arrays, is_a, is_array, with_masks
from .examples import Examples
from .seeding import seeded_globally
from .selection import ENDLESS, Selection, by_hash, gather

_LOOK_AHEAD_ROWS, _LOOK_AHEAD_BYTES = 100_000, 2**30
"""How far an iterator that has no length is read, in search of its end."""


def _from_stream(batches: Iterator[Examples], wanted: Selection, may_shuffle: bool) -> Examples:
    """Read a stream of unknown length. If it may shuffle and ends soon enough, sort it first."""
    if wanted.most is None:
        examples = gather(batches, None, may_be_endless=True)
        return by_hash(examples) if may_shuffle else examples
    start = gather(itertools.islice(batches, 1), None)
    row_bytes = sum(values[:1].nbytes for values in start.arrays)
    limit = max(wanted.most + 1, min(_LOOK_AHEAD_ROWS, _LOOK_AHEAD_BYTES // max(row_bytes, 1)))
    examples = gather(itertools.chain([start], batches), limit)
    has_ended = len(examples) < limit
    if not has_ended and wanted.first == 0:
        warnings.warn(
            f"The examples were drawn from the first {limit:,} of a stream that goes on beyond "
            "them. If it is sorted, give a data set that can be indexed instead.",
            stacklevel=2,
        )
    return wanted.of(by_hash(examples) if has_ended and may_shuffle else examples)


def _sorted_whole(batches: Iterable[Examples], wanted: Selection, has_length: bool) -> Examples:
    """Read and sort all of a source that may shuffle, so that the selection repeats."""
    return wanted.of(by_hash(gather(batches, None, may_be_endless=not has_length)))


def _from_endless(batches: Iterable[Examples], wanted: Selection) -> Examples:
    """Take the first examples of an endless source, which has no whole set to draw from."""
    if wanted.most is None:
        raise InputError(ENDLESS)
    return wanted.of(gather(batches, wanted.most))


def _loader_rows(loader: Any, sampler: Any) -> Sequence[int]:
    """The rows of its data set that a DataLoader gives, in rising order."""
    if is_a(sampler, "torch", "RandomSampler") or is_a(sampler, "torch", "WeightedRandomSampler"):
        return range(len(loader.dataset))
    if loader.batch_size is None:  # a batch sampler of the user's own
        return sorted({int(index) for batch in loader.batch_sampler for index in batch})
    if is_a(sampler, "torch", "SubsetRandomSampler"):
        return sorted(map(int, sampler.indices))
    return range(len(sampler)) if is_a(sampler, "torch", "SequentialSampler") else sorted(sampler)


def _from_torch_loader(loader: Any, wanted: Selection) -> Examples:
    """Read a DataLoader's examples by index, in this process, and drop no last batch."""
    dataset, sampler = loader.dataset, getattr(loader.batch_sampler, "sampler", loader.sampler)
    if loader.batch_sampler is None:  # each item is a batch already, or each index a list
        items = (dataset[index] for index in sorted(sampler))
        return wanted.of_batches(as_examples(loader.collate_fn(item)) for item in items)
    return wanted.of_indexed(
        _loader_rows(loader, sampler),
        lambda rows: as_examples(loader.collate_fn([dataset[row] for row in rows])),
        loader.batch_size or 64,
    )


def _tensorflow_stages(dataset: Any) -> Iterator[str]:
    yield type(dataset).__name__
    for source in dataset._inputs():  # noqa: SLF001 (tf.data has no public view of a pipeline)
        yield from _tensorflow_stages(source)


def _from_tensorflow(dataset: Any, wanted: Selection) -> Examples:
    tf = sys.modules["tensorflow"]
    stages = " ".join(_tensorflow_stages(dataset))
    size = int(dataset.cardinality())
    shapes = [spec.shape for spec in tf.nest.flatten(dataset.element_spec)]
    last_batching = next((stage for stage in stages.split() if "atch" in stage), "Unbatch")
    batched = all(shape.rank != 0 for shape in shapes) and (
        "Unbatch" not in last_batching
        or all(not shape.rank or shape[0] is None for shape in shapes)
    )
    batches = (as_examples(element, single=not batched) for element in dataset)
    if size == tf.data.INFINITE_CARDINALITY:
        return _from_endless(batches, wanted)
    if any(word in stages for word in ("Shuffle", "Interleave", "Random")):
        return _sorted_whole(batches, wanted, has_length=size >= 0)
    if size < 0:
        return _from_stream(batches, wanted, may_shuffle=False)
    return wanted.of_batches(batches)


def _from_iterable(data: Iterable[object], wanted: Selection) -> Examples:
    """Read an iterable of batches. Unless it is a list or tuple, assume that it may shuffle."""
    batches = (as_examples(batch) for batch in data)
    if isinstance(data, list | tuple):
        return wanted.of_batches(with_masks(list(batches)) if are_encodings(data) else batches)
    if isinstance(data, Sized) and not is_a(data, "torch", "DataLoader"):
        return _sorted_whole(batches, wanted, has_length=True)
    return _from_stream(batches, wanted, may_shuffle=True)


def _from_keras(dataset: Any, wanted: Selection) -> Examples:
    count = dataset.num_batches
    batches = (as_examples(dataset[k]) for k in range(sys.maxsize if count is None else count))
    if count is None:
        return _from_endless(batches, wanted)
    # Many shuffle their rows when they are made, or after each epoch.
    return _sorted_whole(batches, wanted, has_length=True)


def _is_batch(data: object) -> bool:
    """Whether `data` is the examples themselves, not a source of batches."""
    if isinstance(data, list):  # [x, y], as a DataLoader gives them, or rows of plain numbers
        if len(data) == 2 and all(map(is_array, data)):
            return data[0].shape[1:] != data[1].shape[1:] and data[0].shape[:1] == data[1].shape[:1]
        return bool(data) and not holds_arrays(data)
    return (isinstance(data, tuple | Mapping) and not are_encodings(data)) or is_array(data)


def _read(data: Any, wanted: Selection) -> Examples:
    if is_a(data, "torch", "DataLoader") and not is_a(data.dataset, "torch", "IterableDataset"):
        return _from_torch_loader(data, wanted)
    if is_a(data, "torch", "IterableDataset"):
        singles = (as_examples(item, single=True) for item in data)
        return _from_stream(singles, wanted, may_shuffle=True)
    if is_a(data, "tensorflow", "DatasetV2"):
        return _from_tensorflow(data, wanted)
    if is_a(data, "keras", "PyDataset"):
        return _from_keras(data, wanted)
    if _is_batch(data):
        return wanted.of(as_examples(data))
    indexed = hasattr(data, "__getitem__") and isinstance(data, Sized)
    if indexed and (is_a(data, "torch", "Dataset") or not isinstance(data, Iterable)):
        return wanted.of_indexed(
            range(len(data)), lambda rows: as_examples(data[rows[0]], single=True)
        )
    if isinstance(data, Iterable) and not isinstance(data, str | bytes):
        return _from_iterable(data, wanted)
    raise InputError(
        f"data: cannot read a {type(data).__name__}. Give x or (x, y) as arrays or tensors, a "
        "data set, or an iterable of batches. Name files under data.source."
    )


def read_examples(
    data: object, most: int | None = None, *, drawn: int = 0, seed: int = 0
) -> Examples:
    """Read all examples in `data`, or the first `most` and then `drawn` random ones of the rest.

    `data` is x or (x, y), where x is an array, a tensor, or a tuple or dict of them; a PyTorch
    Dataset or DataLoader; a tf.data set; a Keras PyDataset; or any iterable of such batches.

    So that a run can resume, a loader that shuffles gives the same rows in the same order each
    time, and the global generators are seeded while it is read.
    """
    wanted = Selection(most, drawn, seed)
    if isinstance(data, Examples):
        return wanted.of(data)
    try:
        with seeded_globally():
            return _read(data, wanted)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the user's own code
        raise InputError(f"data: reading it raised {type(error).__name__}: {error}") from error


def read_calibration(data: object, most: int) -> Examples:
    """Draw up to `most` examples from the whole of `data`, in a repeatable random order."""
    try:
        return read_examples(data, 0, drawn=most)
    except InputError as error:
        reason = str(error).removeprefix("data: ").replace("under data.", "under plan.")
        raise InputError(f"calibration: {reason}") from error.__cause__
