"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable

MISSING_WORDS = {"", "na", "n/a", "nan", "null", "#n/a", "<na>"}
_MISSING_NUMBERS = MISSING_WORDS | {"none", "-", "--", "–", "—", "?", ".", "#div/0!", "#value!"}
_MISSING_NUMBERS |= {"#num!", "#ref!", "#name?", "nat"}
_SWITCHES = {"true": 1.0, "false": 0.0}
_TIDY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None})
_OTHER = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{_OTHER[mark]} '’]\d{{3}})+([{mark}]\d*)?")
    for mark in _OTHER
}
DECORATED = re.compile(r"[-+(]?\s*[$€£¥<>~]?\s*[-+]?[\d.,]*\d([eE][-+]?\d+)?\s*[^\d\s]{0,8}")
"""A number with a unit, a currency or a bound, which must not pass for a label."""
LISTED = re.compile(r"[\[({].*\d", re.DOTALL)
"""A list, tuple or dictionary of numbers as pandas writes it, which is no label either."""
DURATION = re.compile(r"(-?\d+) days(?: \+?(\d\d):(\d\d):(\d\d(?:\.\d+)?))?")
"""A duration as pandas writes it."""


def to_number(cell: str, decimal: str) -> float | None:
    """Parse a cell. A missing value gives NaN, text gives None, and a duration gives seconds."""
    text = cell.translate(_TIDY).strip().lower()
    if text in _MISSING_NUMBERS:
        return float("nan")
    if duration := DURATION.fullmatch(text):
        days, hours, minutes, seconds = map(float, duration.groups("0"))
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[{_OTHER[decimal]} '’]", "", text)
    elif _OTHER[decimal] in text or "_" in text:
        return None
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return _SWITCHES.get(text)


def is_unit(cell: str, decimal: str) -> bool:
    """Whether a cell could stand in a row of units: "mV", "[1/s]", "-" or "1", but not "5 mV"."""
    value = to_number(cell, decimal)
    if value is None:
        return not DECORATED.fullmatch(cell) or cell.startswith(("1/", "(1"))
    return value != value or cell == "1"


def decimal_evidence(cells: Iterable[tuple[int, str]]) -> dict[str, tuple[int, str]]:
    """The first (line, cell) that is a number only with ".", only with ",", and differently with
    either ("?." or "?,", by the mark that it holds)."""
    found: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        if "," not in cell and ("." not in cell or "." in found):
            continue
        point, comma = to_number(cell, "."), to_number(cell, ",")
        if (point is None) != (comma is None):
            found.setdefault("." if comma is None else ",", (line, cell))
        elif point is not None and point == point and point != comma:
            found.setdefault("?," if "," in cell else "?.", (line, cell))
    return found
