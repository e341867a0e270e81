"""Sums of indices over groups of inputs that the user names."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ...errors import InputError, suggest
from ...results.results import OutputArrays
from ...results.summary import GroupSum

Groups = Mapping[str, Sequence[str]]
"""Per group's name, its columns: names, arrays' names, or patterns with * and ?."""


def parse_groups(pairs: Iterable[str]) -> Groups:
    """Read NAME=COLUMN texts. A name that is given again gains a column."""
    groups: dict[str, list[str]] = {}
    for pair in pairs:
        name, equals, pattern = (part.strip() for part in pair.partition("="))
        if not (name and equals and pattern):
            raise InputError(f"--sum {pair}: write NAME=COLUMN, as in --sum 'row3=g[3,*]'.")
        groups.setdefault(name, []).append(pattern)
    return groups


def members_of(groups: Groups, inputs: Sequence[str]) -> dict[str, np.ndarray]:
    """Each group's inputs, by their numbers."""
    found = {}
    for name, patterns in groups.items():
        matches = [_matching(name, pattern, inputs) for pattern in patterns]
        if not matches:
            raise InputError(f"--sum {name}: the group is empty. Name its columns.")
        found[name] = np.unique(np.concatenate(matches))
    return found


def _matching(name: str, pattern: str, inputs: Sequence[str]) -> list[int]:
    # Not `fnmatch`, to which the brackets of g[3,4] would mean something else.
    wild = re.escape(pattern).replace(r"\*", ".*").replace(r"\?", ".")
    for flags in (re.NOFLAG, re.IGNORECASE):
        expression = re.compile(rf"{wild}(\[[\d,]+\])?", flags)
        if numbers := [i for i, column in enumerate(inputs) if expression.fullmatch(column)]:
            return numbers
    raise InputError(f"--sum {name}: no input matches '{pattern}'. {suggest(pattern, inputs)}")


def group_sums(members: Mapping[str, np.ndarray], arrays: OutputArrays) -> list[GroupSum]:
    index, listed = arrays.columns.first_order, arrays.retained
    return [
        GroupSum(
            name=name,
            inputs=len(numbers),
            first_order_sum=float(index[numbers].sum()),
            retained=int(listed[numbers].sum()),
            retained_sum=float((index * listed)[numbers].sum()),
        )
        for name, numbers in members.items()
    ]
