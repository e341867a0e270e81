"""What a chip's driver has done, call by call.

Each call has a small file of its own, so that recording one never rewrites another. Targets are
not kept, since they follow from the plan and the answers in chip.h5.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from .chip_record import WorkOrder
from .hdf5 import load_tree, save_tree
from .records import plain, rebuild

DRIVER_LOG = "driver"


@dataclass(frozen=True, eq=False)
class LoggedWrite:
    cells: int
    sample: WorkOrder
    """Some of its cells and targets, by which a replay knows it again."""
    reached: int = 0
    """So many of its cells, from the first, are known to be written."""
    under_way: bool = False
    """The driver was given the others, and has not returned."""


@dataclass(frozen=True, eq=False)
class LoggedAnswer:
    """One layer's products or reads, which wait for those of the other layers."""

    asked: str
    """A hash of the inputs or of the cells."""
    siemens: np.ndarray


Entry = TypeVar("Entry", LoggedWrite, LoggedAnswer)


class DriverLog:
    """The log of a driver's calls. It is kept in a chip's folder, or in memory if there is none."""

    def __init__(self, chip_folder: Path | None) -> None:
        self._folder = chip_folder / DRIVER_LOG if chip_folder else None
        self.in_memory: dict[str, LoggedWrite | LoggedAnswer] = {}

    def get(self, kind: type[Entry], name: str) -> Entry | None:
        if self._folder is None:
            entry = self.in_memory.get(name)
            return entry if isinstance(entry, kind) else None
        path = self._folder / f"{name}.h5"
        return rebuild(kind, load_tree(path), path) if path.is_file() else None

    def put(self, name: str, entry: LoggedWrite | LoggedAnswer) -> None:
        if self._folder is None:
            self.in_memory[name] = entry
        else:
            self._folder.mkdir(exist_ok=True)
            save_tree(self._folder / f"{name}.h5", plain(entry))

    def names(self, start: str) -> list[str]:
        if self._folder is None:
            return [name for name in self.in_memory if name.startswith(start)]
        return [path.stem for path in self._folder.glob(f"{start}*.h5")]

    def forget(self, start: str) -> None:
        """Remove the entries whose names begin with `start`."""
        for name in self.names(start):
            if self._folder is None:
                del self.in_memory[name]
            else:
                (self._folder / f"{name}.h5").unlink()
