"""The interface of the device models that CrossSim lacks. Both simulators use the same ones."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

import numpy as np

from .targets import Cells


class Chance(IntEnum):
    """The independent streams that one seed gives to these models."""

    WRITE = 0
    LASTING = 1
    """What a device keeps at every age, such as its drift exponent."""
    FLICKER = 2
    STUCK = 3

    def generator(self, seed: np.random.SeedSequence, *more: int) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64([*seed.generate_state(4), self.value, *more]))


@dataclass(frozen=True, eq=False)
class LastWrite:
    """What ageing needs to know of each device's last write. Arrays are (devices, n)."""

    targets: np.ndarray
    paths: np.ndarray | None = None
    """The numbers of the real cells that they follow, where the device is resampled."""

    def of(self, cells: Cells) -> "LastWrite":
        return LastWrite(
            self.targets[:, cells], None if self.paths is None else self.paths[:, cells]
        )


class OwnModel(Protocol):
    """Conductances are float32 shares of Gmax, of any shape.

    `group` tells apart the kinds of device on one chip, so that they draw independently.
    """

    @property
    def drifts(self) -> bool:
        """Whether a device changes between its read and the age in its settings."""

    def refusal(self, days: float) -> str | None:
        """Why it is not known at this age, if it is not."""

    def write(self, seed: np.random.SeedSequence, group: int, targets: np.ndarray) -> np.ndarray:
        """What a read finds after one write."""

    def paths(
        self, seed: np.random.SeedSequence, group: int, targets: np.ndarray
    ) -> np.ndarray | int:
        """The real cells that the same write follows; 0 where the model has none."""

    def age(
        self,
        seed: np.random.SeedSequence,
        group: int,
        written: np.ndarray,
        last: LastWrite,
        days: float,
    ) -> np.ndarray:
        """`written` after so many days. With one `seed`, each device keeps what is its own."""


def age_key(days: float) -> int:
    """A number that tells ages apart, for a seed."""
    return int(np.float64(days).view(np.uint64))
