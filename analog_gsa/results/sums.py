"""First-order indices summed over parts of a crossbar. Such sums leave out interactions."""

import numpy as np

from ..crossbar import spans
from ..errors import InputError, suggest
from .lists import best_first
from .results import Results
from .tables import Table

PARTS = ("row", "column", "tile", "layer")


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
