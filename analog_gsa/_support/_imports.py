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
    """Pause the garbage collector while a framework is imported.

    A framework makes a million objects that never become garbage, and searching them for cycles
    takes seconds. In one of our commands they are also exempted from later searches. That is not
    done in a user's program, because its own objects would then be kept for good too.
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
