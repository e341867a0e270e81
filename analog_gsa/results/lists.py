"""Ordering inputs, and cutting the order to a list."""

import numpy as np


def best_first(score: np.ndarray) -> np.ndarray:
    return np.argsort(-score, kind="stable")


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
