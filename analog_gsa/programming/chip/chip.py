"""What a chip's driver must do. docs/laboratory.md has an example."""

from typing import Protocol, runtime_checkable

import numpy as np


@runtime_checkable
class Chip(Protocol):
    """Any object with these two methods is a chip. It need not inherit from this class.

    `layer` is a layer's `number` in `Plan.layers`. A row is an input line, and a column is an
    output line; both count from 0 over the whole layer, also where it lies on several tiles.
    """

    def write(
        self, layer: int, rows: np.ndarray, columns: np.ndarray, targets: np.ndarray, precise: bool
    ) -> None:
        """Program the cells at `rows` and `columns` (n,) to `targets` (devices, n), in siemens.

        On a balanced core the two devices are `g_plus` and `g_minus`. With `precise`, take the
        time to program them precisely, as by write-verify.
        """

    def multiply(self, layer: int, inputs: np.ndarray) -> np.ndarray:
        """The products `inputs @ G`, (k, columns), for `inputs` (k, rows) within ±1.

        G is `g_plus - g_minus` in siemens, or the core's equivalent. The inputs are 0 on the rows
        that have not been written yet.
        """


@runtime_checkable
class ReadableChip(Protocol):
    """A plan without rounds reads single devices, so its chip needs this method as well."""

    def read(self, layer: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The conductances (devices, n) of the cells at `rows` and `columns`, in siemens."""
