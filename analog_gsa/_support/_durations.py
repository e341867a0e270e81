"""Lengths of time, as people type them and read them."""

import re
from typing import Annotated

from pydantic import BeforeValidator

from ._settings import Number

DAY = 86_400.0
"""In seconds."""

_SPELLINGS = {
    1e-6: ("us", "µs", "μs"),
    1e-3: ("ms",),
    1.0: ("s", "sec", "second", "seconds"),
    60.0: ("min", "minute", "minutes"),
    3600.0: ("h", "hour", "hours"),
    DAY: ("d", "day", "days"),
    7 * DAY: ("week", "weeks"),
    30 * DAY: ("month", "months"),
    365 * DAY: ("y", "year", "years"),
}
SECONDS_IN = {name: seconds for seconds, names in _SPELLINGS.items() for name in names}


def _reader(unit: float) -> BeforeValidator:
    """Make a validator that turns text such as "10 ms" into a number of `unit` seconds."""

    def read(value: object) -> object:
        if not isinstance(value, str):
            return value
        typed = re.fullmatch(r"\s*([-+]?[\d.]+(?:e[-+]?\d+)?)\s*(\D*?)\s*", value.lower())
        if not typed or typed[2] not in ("", *SECONDS_IN) or typed[1].count(".") > 1:
            raise ValueError(
                f"'{value}' is not a time. Write a number of {'days' if unit == DAY else 'seconds'}"
                ", or give a unit, as in 10ms, 4s, 5min, 1h, 7d or 1y"
            )
        return float(typed[1]) * SECONDS_IN.get(typed[2], unit) / unit

    return BeforeValidator(read)


Seconds = Annotated[Number, _reader(1.0)]
Days = Annotated[Number, _reader(DAY)]


def in_words(seconds: float) -> str:
    """Write a length of time for a reader, such as "10 ms" or "1 day"."""
    for name in ("year", "day", "hour", "minute"):
        if (count := float(f"{seconds / SECONDS_IN[name]:.3g}")) >= 1:
            return f"{count:g} {name}{'s' * (count != 1)}"
    return f"{1000 * seconds:.3g} ms" if 0 < seconds < 0.9995 else f"{seconds:.3g} s"
