"""From a user's batch to `Examples`, and from several batches to one.

No framework is imported here: data that came from one has loaded it already.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeGuard

import numpy as np

from ..errors import InputError
from .examples import IGNORED_LABEL, MASK_NAME, TOKENS_NAME, Examples
from .texts import are_texts, padded

_LABEL_KEYS = ("labels", "label", "targets", "target", "y")


def is_a(value: object, module: str, name: str) -> bool:
    """Whether `value` is of a framework's class, if that framework is loaded."""
    kinds = type(value).__mro__
    return any(kind.__name__ == name and kind.__module__.startswith(module) for kind in kinds)


def is_array(value: object) -> bool:
    return hasattr(value, "__array__") and hasattr(value, "shape")


def _array(value: Any, what: str) -> np.ndarray:
    """Convert any value of the user's, such as a framework's tensor, to a NumPy array."""
    if isinstance(value, str) or are_texts(value):
        return np.array(value, object)
    if is_a(value, "torch", "Tensor"):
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


def holds_arrays(value: object) -> TypeGuard[Sequence[object]]:
    """Whether a tuple or list is a group of inputs, not the rows of one."""
    return isinstance(value, tuple | list) and any(
        is_array(part) or isinstance(part, Mapping) or holds_arrays(part) for part in value
    )


def _split(batch: object) -> tuple[object, object]:
    """Split a batch into its inputs and its labels, which may be None."""
    if isinstance(batch, Mapping):
        key = next((key for key in _LABEL_KEYS if key in batch), None)
        inputs = {name: value for name, value in batch.items() if name != key}
        return inputs, None if key is None else batch[key]
    if are_texts(batch):
        return batch, None
    if isinstance(batch, list) and batch and are_texts(batch[0]):  # as a loader gives them
        batch = tuple(batch)
    if isinstance(batch, tuple) or holds_arrays(batch):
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


def _with_padding(batch: object) -> object:
    """Pad a tokenizer's lists, which differ in length unless it was asked to pad them."""
    rows = batch.get(TOKENS_NAME) if isinstance(batch, Mapping) else None
    if not isinstance(batch, Mapping) or not isinstance(rows, list):
        return batch
    lists = [rows for rows in batch.values() if isinstance(rows, list) and all(map(np.ndim, rows))]
    return padded(batch) if any(len(set(map(len, rows))) > 1 for rows in lists) else batch


def are_encodings(data: object) -> bool:
    """Whether `data` is a list or tuple of several things that a tokenizer returned."""
    if not isinstance(data, list | tuple) or len(data) < 2:
        return False
    return all(isinstance(item, Mapping) and TOKENS_NAME in item for item in data)


def with_masks(batches: list[Examples]) -> list[Examples]:
    """Give masks of ones to single sequences of different lengths, which have no padding."""
    if any(len(batch) != 1 or MASK_NAME in batch.names for batch in batches):
        return batches
    masks = [np.ones(batch.by_name[TOKENS_NAME].shape, np.int64) for batch in batches]
    if len({mask.shape for mask in masks}) == 1:
        return batches
    return [b.with_inputs({MASK_NAME: mask}) for b, mask in zip(batches, masks, strict=True)]


def as_examples(batch: object, single: bool = False) -> Examples:
    """Convert a batch, or with `single` one example. Tokens with one axis are one example."""
    x, y = _split(_with_padding(batch))
    x = _with_padding(x)
    names = tuple(map(str, x)) if isinstance(x, Mapping) else ()
    if isinstance(x, Mapping):
        inputs = [_array(value, f"the inputs '{name}'") for name, value in x.items()]
    else:
        inputs = [_array(value, "the inputs") for value in (x if holds_arrays(x) else [x])]
    if isinstance(y, Mapping) or (isinstance(y, tuple) and holds_arrays(y)):
        raise InputError("data: the labels are several arrays. Join them, in the outputs' order.")
    labels = None if y is None else _array(y, "the labels")
    if labels is not None and labels.dtype == object:
        raise InputError("data: the labels are of type str. Give class numbers.")
    if len(inputs) > 1 and any(values.dtype == object for values in inputs):
        raise InputError(
            "data: texts come with other inputs. Give the texts alone or with their labels, or "
            "else only what the tokenizer returns for them."
        )
    tokens = inputs[names.index(TOKENS_NAME)] if TOKENS_NAME in names else None
    if single or (tokens is not None and tokens.ndim == 1 and tokens.dtype != object):
        inputs, labels = [v[None] for v in inputs], None if labels is None else labels[None]
    shapes = [values.shape for values in (*inputs, labels) if values is not None]
    if not inputs or len({shape[:1] for shape in shapes}) > 1 or not shapes[0]:
        raise InputError(
            f"data: the inputs and labels have shapes {', '.join(map(str, shapes))}. Give each "
            "one row per example, in batches."
        )
    return _without_inner_batch(Examples(inputs[0], labels, tuple(inputs[1:]), names))


def _without_inner_batch(examples: Examples) -> Examples:
    """Drop the extra axis of a tokenizer's tensors, which have the shape (1, tokens) per text."""
    tokens = examples.by_name.get(TOKENS_NAME)
    if tokens is None or tokens.ndim != 3 or tokens.shape[1] != 1:
        return examples

    def squeezed(values: np.ndarray) -> np.ndarray:
        return values[:, 0] if values.ndim > 2 and values.shape[1] == 1 else values

    labels = None if examples.labels is None else squeezed(examples.labels)
    inputs = {name: squeezed(values) for name, values in examples.by_name.items()}
    return replace(examples.with_inputs(inputs), labels=labels)


def _form(batch: Examples) -> str:
    return ", ".join([*batch.names, *(str(values.shape[1:]) for values in batch.arrays)])


def _follows_mask(batch: Examples, position: int) -> bool:
    """Whether the array at this position has an entry for each token of the attention mask."""
    mask = batch.by_name.get(MASK_NAME)
    if mask is None or (batch.has_decoder_inputs and _may_be_target(batch, position)):
        return False
    return batch.arrays[position].shape[:2] == mask.shape


def _may_be_target(batch: Examples, position: int) -> bool:
    """Whether the array at this position may run over a decoder's tokens, of any number."""
    values = batch.arrays[position]
    if not batch.names or values.ndim != 2 or values.dtype.kind == "f":
        return False
    return position == len(batch.names) or batch.names[position].startswith("decoder_")


def _differs_only_in_length(batch: Examples, first: Examples) -> bool:
    """Whether every array has the same shape in both, or else is a sequence that can be padded."""
    for position, (ours, theirs) in enumerate(zip(batch.arrays, first.arrays, strict=True)):
        is_sequence = any(
            test(batch, position) and test(first, position)
            for test in (_follows_mask, _may_be_target)
        )
        if ours.shape[1 + is_sequence :] != theirs.shape[1 + is_sequence :]:
            return False
    return True


def matching(batch: Examples, first: Examples, which: str) -> Examples:
    """Put the inputs of `batch` in the order of `first`, or refuse it if they cannot be joined."""
    if sorted(batch.names) == sorted(first.names):
        batch = batch.in_order(first.names)
    same_parts = (batch.names, len(batch.more)) == (first.names, len(first.more))
    same_parts &= (batch.labels is None) == (first.labels is None)
    if same_parts and (_form(batch) == _form(first) or _differs_only_in_length(batch, first)):
        return batch
    raise InputError(
        f"data: {which} has the form {_form(batch)}, and the first has {_form(first)}. Resize or "
        f"pad them all to one shape. Only sequences with an '{MASK_NAME}' may differ in length."
    )


def _pads_on_the_left(masks: Sequence[np.ndarray]) -> bool:
    """Tell whether the batches were padded on the left. If none shows it, assume the right."""
    left = any((~mask[:, 0] & mask[:, -1]).any() for mask in masks)
    right = any((mask[:, 0] & ~mask[:, -1]).any() for mask in masks)
    if left and right:
        raise InputError(
            f"data: the batches differ in length, and their '{MASK_NAME}' shows padding on both "
            "sides. Pad them all on one side, or all to one length."
        )
    return left


def _own_filler(arrays: Sequence[np.ndarray], masks: Sequence[np.ndarray]) -> np.ndarray | int:
    """Return the value that the batches are padded with, such as the padding token, or else 0.

    Some models find the end of a sequence by that token, and not by the mask.
    """
    pairs = zip(arrays, masks, strict=True)
    return next((values[~mask][0] for values, mask in pairs if not mask.all()), 0)


def _padded(arrays: Sequence[np.ndarray], filler: np.ndarray | int, left: bool) -> np.ndarray:
    """Join the arrays, padding each along axis 1 to the length of the longest."""
    longest = max(values.shape[1] for values in arrays)
    shape = (sum(map(len, arrays)), longest, *arrays[0].shape[2:])
    whole = np.full(shape, filler, np.result_type(*{values.dtype for values in arrays}))
    start = 0
    for values in arrays:
        positions = slice(longest - values.shape[1], None) if left else slice(values.shape[1])
        whole[start : start + len(values), positions] = values
        start += len(values)
    return whole


def joined(batches: Sequence[Examples]) -> Examples:
    """Join batches that `matching` has accepted. Sequences are padded as their collator does."""
    first = batches[0]
    masks = [batch.by_name[MASK_NAME].astype(bool) for batch in batches if MASK_NAME in batch.names]

    if len({mask.shape[1:] for mask in masks}) > 1 and all(mask.all() for mask in masks):
        warnings.warn(
            "The batches differ in length and none shows how it would be padded, so zeros were "
            f"added on the right. That is exact for a model that heeds its '{MASK_NAME}', and a "
            "transformers model gets the padding that it needs. If yours is another that looks "
            "for its padding token or at the last position, give larger batches.",
            stacklevel=2,
        )

    def join(position: int) -> np.ndarray:
        arrays = [batch.arrays[position] for batch in batches]
        if len({values.shape[1:] for values in arrays}) == 1:
            return np.concatenate(arrays)
        follows_mask = all(_follows_mask(batch, position) for batch in batches)
        filler = _own_filler(arrays, masks) if follows_mask else 0
        if position == len(first.inputs):  # the labels, in a type that can hold a negative number
            arrays = [values.astype(np.promote_types(values.dtype, np.int8)) for values in arrays]
            filler = IGNORED_LABEL
        return _padded(arrays, filler, left=follows_mask and _pads_on_the_left(masks))

    x, *more = map(join, range(len(first.inputs)))
    labels = None if first.labels is None else join(len(first.inputs))
    places = np.concatenate([np.asarray(batch.with_places().places) for batch in batches])
    return Examples(x, labels, tuple(more), first.names, places=places)
