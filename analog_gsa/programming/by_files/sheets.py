"""A step's tables: the targets to write, the probes to apply, and the lines to answer."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...hardware.layout import ChipLayout
from ...results.chip_record import ChipStep
from ...results.tables import Table, cell_table

TICKET = "ticket"


@dataclass(frozen=True, eq=False)
class Question:
    """The table that a laboratory fills in."""

    ticket: int
    places: Table
    """Three columns of whole numbers, which say what each line is for."""
    values: tuple[str, ...]
    """The columns to fill in."""

    def __len__(self) -> int:
        return len(self.places["layer"])

    def place(self, line: int) -> str:
        return ", ".join(f"{name} {column[line]}" for name, column in self.places.items())

    def template(self) -> Table:
        return _with_ticket(self.ticket, self.places)


def question_of(step: ChipStep, layout: ChipLayout) -> Question | None:
    order = step.order
    if not order.has_question:
        return None
    if order.reads is not None:
        places, devices = _places(layout, order.reads), layout.cell_formats.core.device_names
        return Question(step.ticket, places, devices)
    grids = [
        _grid(layer.number, len(probes), "column", layer.shape[1])
        for layer, probes in zip(layout.layers, order.probes or (), strict=True)
    ]
    places = {name: np.concatenate([grid[name] for grid in grids]) for name in grids[0]}
    return Question(step.ticket, places, ("product",))


def targets_table(step: ChipStep, layout: ChipLayout) -> Table:
    order, targets = step.order, layout.cell_formats
    siemens = np.multiply(order.targets, targets.g_max[order.cells], dtype=float)
    devices = dict(zip(targets.core.device_names, siemens, strict=True))
    precise = {"precise": order.precise.astype(np.int8)}
    return _with_ticket(step.ticket, _places(layout, order.cells) | devices | precise)


def probe_tables(step: ChipStep, layout: ChipLayout) -> Iterator[Table]:
    """Yield the table of each layer's probes."""
    for layer, probes in zip(layout.layers, step.order.probes or (), strict=True):
        grid = _grid(layer.number, len(probes), "row", layer.shape[0])
        yield _with_ticket(step.ticket, grid | {"input": probes.astype(float).ravel() + 0.0})


def _places(layout: ChipLayout, cells: np.ndarray) -> Table:
    table = cell_table(layout.layers, cells)
    return {name: table[name] for name in ("layer", "row", "column")}


def _grid(layer: int, probes: int, line: str, lines: int) -> Table:
    probe, number = np.divmod(np.arange(probes * lines), lines)
    return {"layer": np.full(len(probe), layer), "probe": probe, line: number}


def _with_ticket(ticket: int, table: Table) -> Table:
    return {TICKET: np.full(len(table["layer"]), ticket)} | table
