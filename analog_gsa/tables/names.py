"""Comparing the names of columns and categories, and what a name says about its column."""

import re
import unicodedata
from collections.abc import Sequence

UNNAMED = re.compile(r"Unnamed: \d+|__index_level_\d+__")
ROW_LABEL = re.compile(
    r"(?i)#|_*(index|level)[\w ]*|(.*[ _.-])?(id|idx|no\.?|nr|number)"
    r"|(row|sample|run|trial|realization|serial|record)[ _]?(id|s)?"
)
CHIP_LABEL = re.compile(
    r"(?i)(.*[ _.-])?id|(chip|die|device|dut|wafer|lot|board|part|unit|sample|specimen|serial)"
    r"[ _.-]?(id|idx|index|no\.?|nr|num|number|name|#)?"
)
"""Names of columns that may say which piece of hardware a row was read from."""

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u2060\ufeff\u00ad"))


def folded(text: str) -> str:
    """Return `text` without differences of case, spaces and Unicode form."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.translate(_INVISIBLE))
    return "".join(text.casefold().split())


def bare(title: str) -> str:
    """Normalize a title, so that `G Plus`, `G+` and `g_plus (S)` are all alike."""
    title = re.sub(r"[(\[](s|siemens)[)\]]$", "", folded(title))
    title = re.sub("[-\u2212]$", "minus", re.sub(r"\+$", "plus", title))
    return re.sub(r"[_.-]", "", title)


def titled(name: str, titles: Sequence[str]) -> list[int]:
    """Where `name` is among `titles`: in any case, or failing that, in any spelling."""
    for plain in (folded, bare):
        if found := [k for k, title in enumerate(titles) if plain(title) == plain(name)]:
            return found
    return []


def matching(wanted: str, names: Sequence[str]) -> list[str]:
    """The column of that name, in any case; or all the columns of the array of that name.

    Under a header of several levels, a column such as `('out', 'y')` goes by its last level too.
    """
    key = folded(wanted)
    for test in (wanted.__eq__, lambda name: folded(name) == key):
        if found := [name for name in names if test(name) or test(name.partition("[")[0])]:
            return [wanted] if wanted in found else found
    return [name for name in names if name.startswith("(") and name.endswith(f", {wanted!r})")]


def listed(names: Sequence[str], most: int = 8) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
