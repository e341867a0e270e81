"""Warnings about a list that its screen has made of little use, with the way to a better one."""

import math
from dataclasses import replace

import numpy as np

from ..results.lists import leading
from ..results.results import OutputArrays, Results

_USEFUL_SHARE = 0.005
"""Of all inputs: the length of the list that is suggested in place of a longer one."""

_MOST_LISTED, _MOST_LISTED_SHARE = 10_000, 0.02
"""A list is too long to act on if it exceeds both."""

_LEADING_SHARE, _FEWEST_LEADING = 0.001, 50
_MOST_DROPPED_SHARE, _FEWEST_DROPPED = 0.1, 3


def with_list_warnings(results: Results) -> Results:
    """`results`, with these warnings added to each output's."""
    summary, entries = results.summary, {}
    noun = "weights" if results.layers else "inputs"
    for (name, entry), arrays in zip(summary.outputs.items(), results.outputs, strict=True):
        faults = []
        # Bins' large indices that fail their test are noise; the test is the sharper of the two.
        if summary.method == "gradient":
            faults += _dropped(arrays, entry.retained, summary.samples)
        length_was_chosen = "top" in entry.limits or "variance_share" in entry.limits
        if not length_was_chosen:
            faults += _too_long(entry.retained, summary.inputs, noun)
        if faults:
            advice = _advice(results, name, noun)
            warning = f"The screen of output '{name}' {'. It also '.join(faults)}. {advice}"
            entry = replace(entry, warnings=[*entry.warnings, warning])
        entries[name] = entry
    return replace(results, summary=replace(summary, outputs=entries))


def _dropped(arrays: OutputArrays, listed: int, samples: int) -> list[str]:
    """Say so if the screen drops many of the leading weights.

    The end of any list is a matter of chance, so at most its first quarter counts as leading.
    """
    index = arrays.columns.first_order
    count = min(math.ceil(listed / 4), max(int(_LEADING_SHARE * len(index)), _FEWEST_LEADING))
    if count < _FEWEST_DROPPED:
        return []
    dropped = int(np.count_nonzero(~arrays.significant[leading(index, count)]))
    if dropped < max(_FEWEST_DROPPED, _MOST_DROPPED_SHARE * count):
        return []
    return [
        f"drops {dropped:,} of the {count:,} weights of largest index, whose gradients vary too "
        f"much for {samples:,} realizations to prove their effect"
    ]


def _too_long(listed: int, inputs: int, noun: str) -> list[str]:
    if listed <= max(_MOST_LISTED, _MOST_LISTED_SHARE * inputs):
        return []
    return [f"lists {listed:,} {noun}, {listed / inputs:.0%} of all, which is too many to act on"]


def _advice(results: Results, name: str, noun: str) -> str:
    """An export by length ranks by the index alone, and so passes over the screen."""
    summary = results.summary
    listed = summary.outputs[name].retained
    options: dict[str, str | float] = {"fraction": _USEFUL_SHARE}
    if listed <= max(_MOST_LISTED, _USEFUL_SHARE * summary.inputs):
        options = {"top": listed}
    if len(summary.outputs) > 1:
        options["output"] = name
    command = results.command("export", "RUN", options)
    return f"For a more useful list, take the {noun} of largest index, unscreened: `{command}`."
