"""Which chip objects this process has programmed, so that a retry needs no folder."""

import weakref
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .chip_folder import ChipProgress

_by_id: dict[int, dict[str, "ChipProgress | Path"]] = {}
_kept_alive: list[object] = []


def progress_by_plan(chip: object) -> dict[str, "ChipProgress | Path"]:
    """By a plan's identity, the progress of this very object, or the folder that holds it.

    Chips need not be hashable, and equal ones are still two chips, so they are known by `id`. An
    entry ends with its chip. A chip that takes no weak reference is kept, so no other gets its id.
    """
    if id(chip) not in _by_id:
        try:
            weakref.finalize(chip, _by_id.pop, id(chip))
        except TypeError:
            _kept_alive.append(chip)
    return _by_id.setdefault(id(chip), {})
