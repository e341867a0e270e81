"""Reading a user's map of stuck devices."""

import numpy as np

from ...errors import InputError
from ...hardware.stuck import DefectMap
from ...tables.columns import Columns, read_columns
from ...tables.names import bare

_IS_ON = {"on": True, "stuckon": True, "off": False, "stuckoff": False}
_LAYER = ("layer", "layer_name")


def read_defects(path: str) -> DefectMap:
    columns = read_columns(path, ("row", "column", "stuck"), (*_LAYER, "device"), text=_LAYER)
    if not any(name in columns for name in _LAYER):
        raise InputError(
            f"{path} has no column 'layer'. Add it, or 'layer_name' as in the exports."
        )
    states = _words(columns, "stuck")
    is_on = [_IS_ON.get(bare(state)) for state in states]
    if None in is_on:
        k = is_on.index(None)
        raise InputError(f"{columns.place(k)}: 'stuck' is '{states[k]}'. Write on or off.")
    return DefectMap(
        layer=_words(columns, "layer"),
        layer_name=_words(columns, "layer_name"),
        row=_line_numbers(columns, "row"),
        column=_line_numbers(columns, "column"),
        device=np.char.lower(_words(columns, "device")) if "device" in columns else None,
        is_on=np.array(is_on, bool),
        place=columns.place,
    )


def _words(columns: Columns, name: str) -> np.ndarray:
    values = columns.values.get(name, [""] * len(columns))
    return np.array(values if isinstance(values, list) else [f"{value:g}" for value in values])


def _line_numbers(columns: Columns, name: str) -> np.ndarray:
    values = columns[name]
    numbers = np.full(len(values), np.nan) if isinstance(values, list) else values
    is_whole = (numbers >= 0) & (numbers < 2**31) & (numbers == np.rint(numbers))
    for k in np.flatnonzero(~is_whole)[:1]:
        raise InputError(f"{columns.place(k)}: '{name}' is '{values[k]}'. Count it from 0.")
    return numbers.astype(int)
