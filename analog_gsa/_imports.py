"""Loading a framework without Python's garbage collector searching it over and over."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_owns_process = False


def own_the_process() -> None:
    """Declare that this process is one of our commands, and not a user's program."""
    global _owns_process
    _owns_process = True


@contextmanager
def heavy_import() -> Iterator[None]:
    """A framework is a million objects that never become garbage.

    They are not searched for cycles while they are made. In a command they are not searched later
    either. A user's program is spared that, because its own objects would be kept for good too.
    """
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if _owns_process:
            gc.freeze()
        if was_collecting:
            gc.enable()
