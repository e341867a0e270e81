"""Finding the padding of sequences, and moving it."""

from collections.abc import Collection

import numpy as np

from .examples import IGNORED_LABEL, MASK_NAME, Examples

_STANDARD_DEVIATIONS = 4
_FEWEST_ORDINARY_REPEATS = 4
"""An ordinary token may well stand twice at the end of a text or two."""


def outer_runs(marked: np.ndarray) -> np.ndarray:
    """Keep the `marked` positions (examples, positions) that lie in a run at an end of a row."""
    leading = np.logical_and.accumulate(marked, axis=1)
    return leading | np.logical_and.accumulate(marked[:, ::-1], axis=1)[:, ::-1]


def per_token(examples: Examples) -> list[str]:
    """The names of the inputs that have an entry for each token, apart from a decoder's."""
    shape = None if examples.tokens is None else examples.tokens.shape
    names = [name for name, values in examples.by_name.items() if values.shape[:2] == shape]
    return [name for name in names if not name.startswith("decoder_")]


def marked_padding(examples: Examples) -> np.ndarray:
    """Mark the positions that the mask leaves out at either end. An inner gap is no padding."""
    if examples.tokens is None:
        return np.zeros((len(examples), 1), bool)
    mask = examples.by_name[MASK_NAME] if MASK_NAME in per_token(examples) else None
    return np.zeros(examples.tokens.shape, bool) if mask is None else outer_runs(mask == 0)


def unmarked_padding(
    tokens: np.ndarray, padding_token: int | None, special: Collection[int]
) -> np.ndarray | None:
    """Which `tokens` (examples, positions) seem to be padding, if any do.

    A token pads if it repeats at the ends of rows far more often than it does inside them. The
    `padding_token` need not repeat, unless it is also one of the `special` start and end tokens.
    """
    if tokens.shape[1] < 2:
        return None
    doubled = [tokens[tokens[:, end] == tokens[:, inner], end] for end, inner in ((0, 1), (-1, -2))]
    values, counts = np.unique(np.concatenate(doubled), return_counts=True)
    commonest = values[np.argsort(-counts)[:2]].tolist()
    for token in dict.fromkeys([padding_token, *special, *commonest]):
        if token is None or token == IGNORED_LABEL:
            continue
        is_token = tokens == token
        is_token[is_token.all(axis=1)] = False
        outer = outer_runs(is_token)
        inner = is_token & ~outer
        if token == padding_token and token not in special and outer.any() and not inner.any():
            return outer
        runs = outer[:, 0].sum() + outer[:, -1].sum()
        repeating = max((inner[:, 1:] & inner[:, :-1]).sum() / max(inner.sum(), 1), inner.mean())
        by_chance = runs * repeating / (1 - repeating)  # the runs' lengths would be geometric
        allowed = by_chance + _STANDARD_DEVIATIONS * np.sqrt(by_chance / (1 - repeating))
        is_ordinary = token != padding_token and token not in special
        allowed += _FEWEST_ORDINARY_REPEATS if is_ordinary else inner.any()
        if outer.sum() - runs > allowed:
            return outer
    return None


def order_for(padding: np.ndarray, left: bool) -> np.ndarray:
    """Return the order of each row's positions that puts all its `padding` on one side."""
    return np.argsort(~padding if left else padding, axis=1, kind="stable")


def reordered(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    return values[np.arange(len(values))[:, None], order]
