"""Errors name flags on the command line, and arguments in Python."""

import functools
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

from ..errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_on_command_line = ContextVar("on_command_line", default=False)

_RENAMED = {"set": "overrides", "sum": "sums", "from": "template"}
_WORDS = "cell|row|reader|chip"
_FLAG = re.compile(
    rf"`[^`]*`|(?<![^\s(])--(?P<name>[a-z][a-z-]*)"
    rf"(?P<value> (?:{_WORDS})\b| \d[\d.e]*\b)?(?P<is> is )?"
)
"""A flag with any value that follows it, or else a whole command in backticks."""


@contextmanager
def on_command_line() -> Iterator[None]:
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)


def for_caller(message: str) -> str:
    """`message`, which names flags, as a caller from Python should read it."""
    if _on_command_line.get():
        return message
    message = message.replace("as set on the command line", "as set by an argument")
    return _FLAG.sub(_as_argument, message)


def _as_argument(found: re.Match[str]) -> str:
    if found["name"] is None:
        return found[0]
    name = _RENAMED.get(found["name"], found["name"].replace("-", "_"))
    if name.startswith("no_"):
        return f"{name.removeprefix('no_')}=False{found['is'] or ''}"
    value, verb = (found["value"] or "").strip(), found["is"] or ""
    if value:
        return f"{name}={repr(value) if value.isalpha() else value}{verb}"
    return f"{name}{verb}" if verb or name == "overrides" else f"`{name}`"


def public(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Marks a function or method that users call."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        try:
            return function(*args, **kwargs)
        except InputError as error:
            error.args = (for_caller(str(error)),)
            raise

    return call
