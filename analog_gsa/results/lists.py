"""Ordering inputs, and cutting the order to a list."""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError

_AT_A_TIME = 2**18


@dataclass(frozen=True)
class Limits:
    """How long a list is. With none given, it is as long as the priority list or the plan."""

    top: int | None = None
    fraction: float | None = None
    min_index: float | None = None
    variance_share: float | None = None

    def length(self, inputs: int) -> int | None:
        """What `top` or `fraction` asks for, having checked all four."""
        if self.top is not None and self.fraction is not None:
            raise InputError("Give --top or --fraction, not both.")
        if self.top is not None and not 1 <= self.top <= inputs:
            raise InputError(f"--top is {self.top}; give a number from 1 to {inputs:,}.")
        shares = {
            "fraction": self.fraction,
            "min-index": self.min_index,
            "variance-share": self.variance_share,
        }
        for flag, share in shares.items():
            if share is not None and not 0 < share <= 1:
                raise InputError(
                    f"--{flag} is {share}; give a share above 0 and up to 1, such as 0.01."
                )
        return self.top if self.fraction is None else math.ceil(round(self.fraction * inputs, 6))


def best_first(score: np.ndarray) -> np.ndarray:
    return np.argsort(-score, kind="stable")


def leading(index: np.ndarray, count: int) -> np.ndarray:
    """`best_first(index)[:count]`, without the time and the memory of sorting them all."""
    count = min(count, len(index))
    parts = (index[start : start + _AT_A_TIME] for start in range(0, len(index), _AT_A_TIME))
    largest = np.concatenate([_largest(part, count) for part in parts])
    candidates = np.flatnonzero(index >= _largest(largest, count).min())
    return candidates[best_first(index[candidates])[:count]]


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """Return the `count` largest values, in no order."""
    return values if len(values) <= count else np.partition(values, -count)[-count:].copy()


def shorten(
    index: np.ndarray,
    eligible: np.ndarray,
    *,
    min_index: float | None = None,
    top: int | None = None,
    variance_share: float | None = None,
) -> tuple[np.ndarray, list[str]]:
    """The eligible inputs, best first, cut by every limit given; and a note if one is unmet."""
    chosen = np.flatnonzero(eligible if min_index is None else eligible & (index >= min_index))
    chosen = chosen[best_first(index[chosen])][:top]
    if variance_share is None:
        return chosen, []
    reached = np.cumsum(index[chosen]) >= variance_share
    if reached.any():
        return chosen[: reached.argmax() + 1], []
    return chosen, [
        f"The list explains {index[chosen].sum():.1%} of the variance, short of the "
        f"{variance_share:.1%} asked for. The rest lies in interactions, or in inputs left out."
    ]
