"""The columns of indices.csv and of every export, for chosen inputs."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..crossbar import Crossbar, spans, within
from ..hardware.layout import ChipLayout
from ..networks.layers import AnalogLayer, Parameter
from .results import Results

Table = dict[str, np.ndarray]
"""Columns of equal length, by name."""


def parameter_spans(layers: Sequence[AnalogLayer]) -> Iterator[tuple[Parameter, slice]]:
    """Each of the framework's arrays, with its place in the vector of all weights."""
    start = 0
    for parameter in (parameter for layer in layers for parameter in layer.parameters):
        yield parameter, slice(start, start + parameter.size)
        start += parameter.size


def in_framework_order(layers: Sequence[AnalogLayer], values: np.ndarray) -> np.ndarray:
    """A copy of `values` (weights,), with each array's weights in that array's own C order."""
    ordered = values.copy()
    for parameter, span in parameter_spans(layers):
        ordered[span][parameter.places() - parameter.start] = values[span]
    return ordered


def cell_table(layers: Sequence[Crossbar], chosen: np.ndarray) -> Table:
    """The `layer`, `row` and `column` of the weights that `chosen` numbers."""
    number, row, column = np.empty((3, len(chosen)), int)
    for layer, span in zip(layers, spans(layers), strict=True):
        here, numbers = within(span, chosen)
        number[here] = layer.number
        row[here], column[here] = layer.cells(numbers)
    return {"layer": number, "row": row, "column": column}


def mapping_table(layout: ChipLayout, chosen: np.ndarray) -> Table:
    """The targets of the weights that `chosen` numbers, in siemens, by each device's name.

    A fitted mapping adds the digital gains of each weight's column and row. A weight is then
    `gain * input_gain` times its effective conductance in siemens.
    """
    siemens, gains = (np.empty((count, len(chosen)), np.float32) for count in (layout.devices, 2))
    for mapped in layout.mapped:
        here, cells = within(mapped.span, chosen)
        if len(here):
            rows, columns = mapped.layer.cells(cells)
            siemens[:, here] = mapped.targets(cells).conductances * np.float32(mapped.g_max)
            gains[:, here] = mapped.column_gain[columns] / mapped.g_max, mapped.row_gain[rows]
    table = dict(zip(layout.core.device_names, siemens, strict=True))
    if all(layer.row_gains is None and layer.column_limits is None for layer in layout.layers):
        return table
    return table | {"gain": gains[0], "input_gain": gains[1]}


def _weight_table(layers: Sequence[AnalogLayer], chosen: np.ndarray) -> Table:
    name, kernel_index = np.empty((2, len(chosen)), object)
    for parameter, span in parameter_spans(layers):
        here, numbers = within(span, chosen)
        axes = np.unravel_index(parameter.places(numbers), parameter.shape)
        pattern = ":".join(["%d"] * len(axes))
        name[here] = parameter.name
        kernel_index[here] = [pattern % at for at in zip(*(a.tolist() for a in axes), strict=True)]
    weight = np.empty(len(chosen), np.float32)
    for layer, span in zip(layers, spans(layers), strict=True):
        here, numbers = within(span, chosen)
        if len(here):
            weight[here] = layer.weights.flat[numbers]
    cells = cell_table(layers, chosen)
    first = {"layer": cells.pop("layer"), "layer_name": name, "kernel_index": kernel_index}
    return first | cells | {"weight": weight}


def _tile_table(results: Results, cells: Table) -> Table:
    tile, row, column = np.empty((3, len(cells["layer"])), int)
    for layer, tiling in zip(results.layers, results.tilings, strict=True):
        here = cells["layer"] == layer.number
        tile[here], row[here], column[here] = tiling.locate(
            cells["row"][here], cells["column"][here]
        )
    return {"tile": tile, "tile_row": row, "tile_column": column}


def index_table(results: Results, output: str, chosen: np.ndarray, first_rank: int = 1) -> Table:
    """A row per input that `chosen` numbers, in that order."""
    table = {
        "rank": np.arange(len(chosen)) + first_rank,
        "output": np.full(len(chosen), output, object),
    }
    if results.layers:
        table |= _weight_table(results.layers, chosen)
        table |= _tile_table(results, table) if results.tilings else {}
        table |= {name: values[chosen] for name, values in results.conductances.items()}
        table |= mapping_table(results.layout, chosen) if results.mappings else {}
    else:
        table["input"] = np.array(results.input_names, object)[chosen]
    columns = vars(results.arrays(output).columns) if results.has_indices else {}
    return table | {name: values[chosen] for name, values in columns.items() if values is not None}


def csv_bytes(
    layers: Sequence[AnalogLayer], outputs: Sequence[str], devices: int, gradients: bool
) -> int:
    """About how large indices.csv will be."""
    # An index, its error, its interval and its p-value take 17 digits each, and so on.
    figures = 108 + 28 * gradients + 12 * (1 + devices)
    total = 0
    for parameter, span in parameter_spans(layers):
        places = sum(len(str(side)) + 1 for side in (span.stop, *parameter.shape)) + 12
        total += parameter.size * sum(
            figures + places + len(parameter.name) + len(output) + 6 for output in outputs
        )
    return total


def is_ascii(results: Results) -> bool:
    """Whether all the names that its tables hold are ASCII."""
    arrays = (parameter.name for parameter, _ in parameter_spans(results.layers))
    return "".join([*results.output_names, *results.input_names, *arrays]).isascii()
