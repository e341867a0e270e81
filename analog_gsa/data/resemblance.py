"""Whether two sets of examples could have been dealt at random from one.

A difference is reported only if it is large, and if none of 2,000 random deals shows one as large.
So at most one shuffled set in 2,000 is reported, and far fewer of those with many examples.
"""

import numpy as np

from .examples import Examples
from .selection import random_rows

_DEALS = 2000
_LEAST_DISTANCE = 0.1
"""The share of examples that would have to change class, beyond what chance gives."""
_LEAST_SHIFT = 0.1
"""How far from one half the chance must be that one set's value exceeds the other's."""
_MOST_EXAMPLES, _MOST_STRETCHES = 1000, 64


def difference(some: Examples, others: Examples) -> str | None:
    """Say how `some` differ from `others`, or return None if they do not.

    They are compared by their classes if they have any, and otherwise by their values.
    """
    ours, theirs = _classes(some.labels), _classes(others.labels)
    if ours is not None and theirs is not None:
        names, numbers = np.unique(np.concatenate([ours, theirs]), return_inverse=True)
        if 1 < len(names) <= len(numbers) // 2:  # else they are no classes, but counts or dummies
            return _class_difference(names, numbers[: len(ours)], numbers[len(ours) :])
    return "their values are distributed differently" if values_differ(some, others) else None


def _classes(labels: np.ndarray | None) -> np.ndarray | None:
    """Each example's class, if the labels are whole numbers or one-hot rows."""
    if labels is None or labels.ndim > 2:
        return None
    rows = labels.reshape(len(labels), -1)
    if rows.shape[1] == 1:
        return rows[:, 0] if (rows == np.round(rows.astype(float))).all() else None
    is_one_hot = np.count_nonzero(rows) == len(rows) and (rows.max(axis=1) == 1).all()
    return rows.argmax(axis=1) if is_one_hot else None


def _class_difference(names: np.ndarray, ours: np.ndarray, theirs: np.ndarray) -> str | None:
    counts = np.bincount(ours, minlength=len(names))
    totals = counts + np.bincount(theirs, minlength=len(names))

    def excess(taken: np.ndarray) -> np.ndarray:
        return taken / len(ours) - (totals - taken) / len(theirs)

    distance = np.abs(excess(counts)).sum() / 2
    if distance < _LEAST_DISTANCE:
        return None
    deals = np.random.default_rng(0).multivariate_hypergeometric(totals, len(ours), _DEALS)
    by_chance = np.abs(excess(deals)).sum(axis=1) / 2
    if distance <= max(by_chance.max() + 1e-9, by_chance.mean() + _LEAST_DISTANCE):
        return None
    worst = np.abs(excess(counts)).argmax()
    return (
        f"they hold {np.count_nonzero(counts):,} of the {len(names):,} classes, and class "
        f"{int(names[worst])} is {counts[worst] / len(ours):.0%} of them but "
        f"{(totals - counts)[worst] / len(theirs):.0%} of the rest"
    )


def _statistics(examples: Examples) -> np.ndarray:
    """Return a row per sampled example, with each array's spread and its sums over stretches."""

    def of(values: np.ndarray) -> np.ndarray:
        flat = np.ravel(values).astype(np.float64)
        starts = np.linspace(0, len(flat), min(len(flat), _MOST_STRETCHES), endpoint=False)
        return np.append(np.add.reduceat(flat, starts.astype(int)), flat.std())

    rows = np.sort(random_rows(len(examples), _MOST_EXAMPLES))
    with np.errstate(all="ignore"):  # examples that no study uses need not be finite
        return np.array([np.concatenate([of(a[row]) for a in examples.arrays]) for row in rows])


def _ranks(values: np.ndarray) -> np.ndarray:
    """Return mid-ranks, scaled to lie between 0 and 1. Equal values share a rank."""
    ordered = np.sort(values)
    below, up_to = np.searchsorted(ordered, values), np.searchsorted(ordered, values, "right")
    return (below + up_to) / (2 * len(values))


def values_differ(some: Examples, others: Examples, least_shift: float = _LEAST_SHIFT) -> bool:
    """Run a permutation test on the largest difference in mean rank, over all statistics."""
    ours, theirs = _statistics(some), _statistics(others)
    ranks = np.apply_along_axis(_ranks, 0, np.concatenate([ours, theirs]))
    contrast = np.repeat([1 / len(ours), -1 / len(theirs)], [len(ours), len(theirs)])
    shift = np.abs(contrast @ ranks).max()
    if shift < least_shift:
        return False
    deals = np.random.default_rng(0).permuted(np.tile(contrast, (_DEALS, 1)), axis=1)
    return bool(shift > np.abs(deals @ ranks).max() + 1e-9)
