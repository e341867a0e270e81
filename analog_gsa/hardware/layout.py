"""A network as it lies on a chip, and the sections in which it is simulated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._support import _threads
from ..corrections import Corrections
from ..crossbar import Crossbar, spans, within
from .cores.core import Core
from .mapped_layer import LayerMapping, MappedLayer
from .stuck import Stuck
from .targets import Targets
from .tiles import Tiling

_BY_SECTION = 200
"""A branch of a realization's seed, apart from those of the steps within a realization."""
MOST_SMALL = 2**22


@dataclass(frozen=True, eq=False)
class ChipSection:
    """A layer, or a block of a wide layer's columns. Its errors have a random stream of their own.

    So a chip is simulated a section at a time, and a layer's errors do not depend on the others.
    """

    mapped: MappedLayer
    whole: MappedLayer
    """The layer that it is a part of, with its place among all weights."""

    def seed(self, of_chip: np.random.SeedSequence) -> np.random.SeedSequence:
        branch = _BY_SECTION, self.mapped.layer.number, self.mapped.first_column
        return np.random.SeedSequence(of_chip.entropy, spawn_key=(*of_chip.spawn_key, *branch))

    def of(self, values: np.ndarray) -> np.ndarray:
        """A view (..., depth, width) of its part of `values` (..., all weights)."""
        width = self.whole.layer.weights.shape[2]
        table = values[..., self.whole.span].reshape(*values.shape[:-1], -1, width)
        return table[..., self.mapped.columns]

    def put(self, values: np.ndarray, of_section: np.ndarray) -> None:
        """Write its values (..., its weights) into `values` (..., all weights)."""
        place = self.of(values)
        place[...] = of_section.reshape(place.shape)

    def local(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of the network's `cells` lie here, and their numbers within the section."""
        here, numbers = within(self.whole.span, cells)
        if self.mapped is self.whole:
            return here, numbers
        depth, column = np.divmod(numbers, self.whole.layer.weights.shape[2])
        inside, column = within(self.mapped.columns, column)
        return here[inside], depth[inside] * self.mapped.layer.shape[1] + column

    def in_network(self, numbers: np.ndarray) -> np.ndarray:
        """The inverse of `local`."""
        depth, column = np.divmod(numbers, self.mapped.layer.weights.shape[2])
        start = self.whole.span.start + self.mapped.first_column
        return start + depth * self.whole.layer.weights.shape[2] + column


class ChipLayout:
    """Mapped layers, whose weights are numbered one layer after the other.

    It is a whole network, or one `section` of it. `defects` are the devices known to be stuck.
    """

    def __init__(
        self,
        mapped: Sequence[MappedLayer],
        defects: Stuck | None = None,
        section: ChipSection | None = None,
    ) -> None:
        self.layers: list[Crossbar] = [each.layer for each in mapped]
        self.mapped = [
            replace(each, index=k, span=span)
            for k, (each, span) in enumerate(zip(mapped, spans(self.layers), strict=True))
        ]
        if section:
            place = {"index": section.whole.index, "first_column": section.mapped.first_column}
            self.mapped = [replace(each, **place) for each in self.mapped]  # type: ignore[arg-type]
        self.section, self.size = section, self.mapped[-1].span.stop
        self.is_small = self.size <= MOST_SMALL
        """Whether what is worked out for its sections is worth keeping from chip to chip."""
        self.core: Core = min((each.core for each in mapped), key=lambda core: core.name)
        """Where balanced and two-sided cores are mixed, new targets take the balanced form."""
        self.devices = len(self.core.device_names)
        """How many hold one weight."""
        self.defects = defects or Stuck.joined((self.devices, self.size), [])

    @cached_property
    def sections(self) -> list[ChipSection]:
        return [
            ChipSection(block, whole) for whole in self.mapped for block in whole.column_blocks()
        ]

    @cached_property
    def targets(self) -> Targets:
        """Those of all its weights at once. For a large network, take them by section."""
        parts = [each.targets().conductances for each in self.mapped]
        conductances = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        return replace(self.cell_formats, conductances=conductances)

    @cached_property
    def cell_formats(self) -> Targets:
        """Every cell's range and levels, with no target in it. As a rule they take no memory."""
        cells, sizes = [each.any_cell() for each in self.mapped], [a.size for a in self.layers]

        def per_weight(by_layer: Sequence[np.ndarray]) -> np.ndarray:
            values = np.concatenate(by_layer)
            is_uniform = (values == values[0]).all()
            return np.broadcast_to(values[0], self.size) if is_uniform else np.repeat(values, sizes)

        return Targets(
            self.core,
            np.zeros((self.devices, 0), np.float32),
            g_max=per_weight([cell.g_max for cell in cells]),
            floor=per_weight([cell.floor for cell in cells]),
            cell_bits=per_weight([cell.cell_bits for cell in cells]),
        )

    def effective(self) -> np.ndarray:
        """The effective conductances (weights,) of a chip without errors."""
        effective, sections = np.empty(self.size, np.float32), self.sections
        _threads.each(
            lambda k: sections[k].put(effective, sections[k].mapped.targets().effective),
            len(sections),
        )
        return effective

    @property
    def mappings(self) -> list[LayerMapping]:
        return [each.mapping for each in self.mapped]

    @property
    def tilings(self) -> list[Tiling]:
        """One per layer, or none if no layer has a largest array size."""
        return [each.mapping.tiling for each in self.mapped if each.mapping.tiling]

    def local(self, cells: np.ndarray | range) -> np.ndarray:
        """Those of the network's `cells` that lie here, in their order, and numbered as here.

        A `range` stands for all of the network's cells.
        """
        if isinstance(cells, range):
            return np.arange(self.size)
        return self.section.local(cells)[1] if self.section else cells

    def put(self, values: np.ndarray, of_these: np.ndarray) -> None:
        """Write these cells' values (..., cells) into `values` (..., the network's weights)."""
        if self.section:
            self.section.put(values, of_these)
        else:
            values[...] = of_these

    def seed(self, of_chip: np.random.SeedSequence) -> np.random.SeedSequence:
        """The seed of these cells' errors."""
        return self.section.seed(of_chip) if self.section else of_chip

    def defects_in(self, section: ChipSection) -> Stuck:
        known = self.defects
        here, cells = section.local(known.weight)
        shape = self.devices, section.mapped.layer.size
        return Stuck(shape, known.device[here], cells, known.conductance[here])

    def uncorrected(self) -> Corrections:
        return {each.layer.number: each.correction() for each in self.mapped}
