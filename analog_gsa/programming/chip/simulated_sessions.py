"""Driving simulated chips: a section by itself, or all sections as one chip."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from ...hardware.layout import ChipLayout
from ...hardware.mapped_layer import MappedLayer
from .chip import Chip
from .session import ChipSession
from .simulated import SimulatedChip


class SimulatedSession(ChipSession):
    """Its writes go to the chip by the weights' numbers, with no detour through siemens."""

    chip: SimulatedChip

    def __init__(self, chip: SimulatedChip) -> None:
        super().__init__(chip, chip.layout)

    def write_layer(
        self, mapped: MappedLayer, which: np.ndarray, conductances: np.ndarray, precise: bool
    ) -> None:
        if len(which):
            self.chip.write_cells(mapped.span.start + which, conductances, precise)

    def write_all_but(self, cells: np.ndarray) -> None:
        if len(cells):
            super().write_all_but(cells)
        else:
            self.chip.write_cells(slice(None), self.layout.targets.conductances, precise=False)


class JoinedSession(ChipSession):
    """The sessions of a chip's sections, for a procedure that needs all its layers at once."""

    def __init__(self, sessions: Sequence[ChipSession], layout: ChipLayout) -> None:
        super().__init__(cast(Chip, sessions[0].chip), layout)
        self._sections = list(zip(layout.sections, sessions, strict=True))

    def write_layer(
        self, mapped: MappedLayer, which: np.ndarray, conductances: np.ndarray, precise: bool
    ) -> None:
        for section, session in self._sections:
            if section.whole is mapped:
                here, cells = section.local(mapped.span.start + which)
                session.write(cells, conductances[:, here], precise)

    def read_siemens(self, cells: np.ndarray) -> np.ndarray:
        siemens = np.empty((self.layout.devices, len(cells)))
        for section, session in self._sections:
            here, numbers = section.local(cells)
            siemens[:, here] = session.read_siemens(numbers)
        return siemens

    def multiply_siemens(self, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        blocks: list[list[np.ndarray]] = [[] for _ in inputs]
        for section, session in self._sections:
            blocks[section.whole.index] += session.multiply_siemens([inputs[section.whole.index]])
        return list(map(np.hstack, blocks))
