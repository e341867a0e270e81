"""First-order indices summed over parts of a crossbar. Such sums leave out interactions."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from ..crossbar import Crossbar, spans
from ..errors import InputError, suggest
from .lists import best_first
from .results import Results
from .tables import Table

PARTS = ("row", "column", "tile", "layer")

Line = Literal["column", "row"]


class Lines:
    """All the columns, or all the rows, of a network's crossbars, one layer after the other."""

    def __init__(self, layers: Sequence[Crossbar], line: Line) -> None:
        self.line, self._layers, self._spans = line, layers, spans(layers)
        self._axis = 0 if line == "row" else 1
        counts = [layer.shape[self._axis] for layer in layers]
        self.owner = np.repeat(np.arange(len(layers)), counts)
        """Each line's layer, as its place in `layers`."""
        self.number = np.concatenate([np.arange(count) for count in counts])
        """Each line's number within its layer."""
        self.weights = self.sums(np.broadcast_to(1, self._spans[-1].stop)).astype(int)
        """How many weights each line holds."""

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Add up `values` (weights,) along each line."""
        by_layer = []
        for layer, span in zip(self._layers, self._spans, strict=True):
            sums = np.zeros(layer.shape[self._axis])
            for block in layer.blocks:
                lines = block.rows if self.line == "row" else block.columns
                sums[lines] += block.of(values[span]).sum(axis=1 - self._axis, dtype=float)
            by_layer.append(sums)
        return np.concatenate(by_layer)

    def cells(self, chosen: np.ndarray) -> np.ndarray:
        """The weights of the `chosen` lines, one line after the other."""
        found = [np.arange(0)]
        for owner, number in zip(self.owner[chosen], self.number[chosen], strict=True):
            layer = self._layers[owner]
            across = np.arange(layer.shape[1 - self._axis])
            same = np.full(len(across), number)
            row, column = (same, across) if self.line == "row" else (across, same)
            weights = layer.weights_at(row, column)
            found.append(self._spans[owner].start + weights[weights >= 0])
        return np.concatenate(found)


def sum_table(results: Results, output: str, part: str) -> Table:
    """A row per crossbar row, column, tile or layer, largest sum first."""
    if part not in PARTS:
        raise InputError(f"--sum-by is '{part}'. {suggest(part, PARTS)}")
    results.require_indices()
    if not results.layers:
        raise InputError("This analysis has no crossbars to sum over. Use `analyze --sum`.")
    if part == "tile" and not results.tilings:
        raise InputError("This run has no tiles. Set device.rows_max or device.cols_max for it.")
    arrays, tables = results.arrays(output), []
    for k, (layer, span) in enumerate(zip(results.layers, spans(results.layers), strict=True)):
        row, column = layer.cells()
        places = {"row": row, "column": column, "layer": np.full(layer.size, layer.number)}
        if results.tilings:
            places["tile"] = results.tilings[k].locate(row, column)[0]
        numbers, member = np.unique(places[part], return_inverse=True)
        index, listed = arrays.columns.first_order[span], arrays.retained[span]
        tables.append(
            {
                "layer": np.full(len(numbers), layer.number),
                "layer_name": np.full(len(numbers), layer.name, object),
                part: numbers,
                "weights": np.bincount(member),
                "first_order_sum": np.bincount(member, index),
                "retained": np.bincount(member, listed).astype(int),
                "retained_sum": np.bincount(member, index * listed),
            }
        )
    joined = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    order = best_first(joined["first_order_sum"])
    first = {"rank": np.arange(len(order)) + 1, "output": np.full(len(order), output, object)}
    return first | {name: values[order] for name, values in joined.items()}
