"""The interface of a core: how one signed weight is spread over several devices."""

from typing import Protocol

import numpy as np


class Core(Protocol):
    """Conductances are shares of Gmax, with shape (devices, n).

    `floor` is Gmin / Gmax, and `cell_bits` is 0 for a device without levels. Each is a number, or
    has one entry per weight.
    """

    @property
    def name(self) -> str:
        """Its key in the registry, which run folders store."""

    @property
    def device_names(self) -> tuple[str, ...]:
        """The columns that hold its devices in tables, such as ("g_plus", "g_minus")."""

    def targets(
        self, shares: np.ndarray, floor: np.ndarray | float, cell_bits: np.ndarray | int
    ) -> np.ndarray:
        """The conductances for weights (n,) that are given as `shares` of the range -1 to 1."""

    def effective(
        self, conductances: np.ndarray, floor: np.ndarray | float, cell_bits: np.ndarray | int
    ) -> np.ndarray:
        """The effective conductance (n,), which is `(1 - floor) * shares` at the targets.

        It is linear in each device's conductance.
        """
