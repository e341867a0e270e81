"""Errors that users can mend themselves."""

import difflib
import re
from collections.abc import Iterable

# Control characters but the line feed, and those that turn the direction of writing.
_UNPRINTABLE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """`text` with whatever a terminal would obey, such as an escape code, spelled out."""
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


class InputError(ValueError):
    """Bad input. The message names the place and the fix; the command line prints only that."""

    def __str__(self) -> str:
        return printable(super().__str__())


class Stopped(KeyboardInterrupt):
    """A run ended early on a signal, with its work saved."""

    def __init__(self, signal: int) -> None:
        super().__init__("Stopped, with the work so far saved. The same command resumes.")
        self.signal = signal


def suggest(word: object, choices: Iterable[object]) -> str:
    """Return a sentence that names the nearest of `choices`, or lists them."""
    names = [str(choice) for choice in choices]
    lowered = {name.lower(): name for name in names}
    near = difflib.get_close_matches(str(word).lower(), lowered, n=1)
    if near:
        return f"Did you mean '{lowered[near[0]]}'?"
    more = f" and {len(names) - 20:,} more" if len(names) > 20 else ""
    return f"Choose from: {', '.join(names[:20])}{more}."
