"""The first pass over a table: a sample for the partition, and values that look wrong."""

from dataclasses import dataclass

import numpy as np

from ...tables.table import Rows, Table
from .probe import Probe
from .sampling import Reservoir

_NINES = [10.0**digits - 1 for digits in range(2, 10)] + [999.9, 999.99, 999.25, 9999.9, 9999.99]
_LIMITS = [9.9e37, 9.91e37, 1e20, 1e30, 1e38, 1e99, 32767, 32768, 65535, 2**31 - 1, 2**31]
_SENTINELS = np.array(_NINES + _LIMITS)
"""With either sign, what loggers and instruments write for "no value" or "overload"."""


def cover_categories(sample: np.ndarray, table: Table) -> np.ndarray:
    """`sample` with every category in it, so that even the rarest gets a bin."""
    for i, categories in table.categories.items():
        sample[:, i] = np.resize(np.arange(len(categories.names)), len(sample))
    return sample


@dataclass
class _Sighting:
    place: str
    count: int = 0


class _Sentinels:
    """Finds codes for a missing value that lie far outside the rest of their column."""

    def __init__(self, names: list[str]) -> None:
        self._names = names
        self._low, self._high = np.full((2, len(names)), [[np.inf], [-np.inf]])
        self._seen: dict[tuple[int, float], _Sighting] = {}

    def add(self, values: np.ndarray, rows: Rows) -> None:
        columns = np.ascontiguousarray(values.T) if values.shape[1] < 16 else values.T
        low, high = columns.min(axis=1), columns.max(axis=1)
        for k in np.flatnonzero(np.isin(np.abs([low, high]), _SENTINELS).any(axis=0)):
            column = columns[k]
            suspect = np.isin(np.abs(column), _SENTINELS)
            for value in np.unique(column[suspect]):
                found = np.flatnonzero(column == value)
                first = _Sighting(rows.source.place(rows.places[found[0]]))
                self._seen.setdefault((int(k), value), first).count += len(found)
            low[k] = column[~suspect].min(initial=np.inf)
            high[k] = column[~suspect].max(initial=-np.inf)
        self._low, self._high = np.minimum(self._low, low), np.maximum(self._high, high)

    def warnings(self) -> list[str]:
        found = []
        for (k, value), sighting in sorted(self._seen.items()):
            low, high = self._low[k], self._high[k]
            distance = max(low - value, value - high)
            if low < high and (distance > 2 * (high - low) or value < 0 <= low):
                found.append(
                    f"'{self._names[k]}' is {value:.10g} in {sighting.count:,} row(s), first at "
                    f"{sighting.place}, and otherwise between {low:g} and {high:g}. It was taken "
                    f"as a number. If it marks a missing value, pass --missing={value:.10g} "
                    "--drop-missing."
                )
        more = [f"{len(found) - 5:,} more columns hold such values."] if len(found) > 5 else []
        return found[:5] + more


class Survey:
    """`sample` is a random sample of all rows' inputs; `low` and `high` bound the outputs."""

    def __init__(self, table: Table, size: int, probed: bool) -> None:
        self._outputs = table.outputs
        self.probe = Probe(len(table.inputs))
        """It stays empty unless the table is `probed`."""
        self.low, self.high = np.full((2, len(table.outputs)), [[np.inf], [-np.inf]])
        self._places: dict[tuple[int, float], str] = {}
        reservoir = Reservoir(size, len(table.inputs))
        in_x, in_y = _Sentinels(table.inputs), _Sentinels(table.outputs)
        for rows in table.rows():
            reservoir.add(rows.x)
            in_x.add(rows.x, rows)
            in_y.add(rows.y, rows)
            self._add_extremes(rows)
            if probed:
                self.probe.add(rows.x, rows.labels)
        for categories in table.categories.values():
            categories.sort()
        self.rows, self.sample = reservoir.seen, cover_categories(reservoir.rows, table)
        self.warnings = in_y.warnings() + in_x.warnings()

    def _add_extremes(self, rows: Rows) -> None:
        for k, y in enumerate(rows.y.T):
            for row in (y.argmin(), y.argmax()):
                if not self.low[k] <= y[row] <= self.high[k]:
                    self._places[k, y[row]] = rows.source.place(rows.places[row])
                    self.low[k], self.high[k] = min(self.low[k], y[row]), max(self.high[k], y[row])
        self._places = {
            (k, y): at for (k, y), at in self._places.items() if y in (self.low[k], self.high[k])
        }

    def wild_output(self, k: int, mean: float, squares: float) -> tuple[str, ...]:
        """A warning if one value has over half of `squares`, output k's sum about its `mean`."""
        value = max(self.low[k], self.high[k], key=lambda y: abs(y - mean))
        share = (value - mean) ** 2 / squares
        if share <= 0.5:
            return ()
        return (
            f"One value of '{self._outputs[k]}' holds {min(share, 1):.0%} of its variance: "
            f"{value:g} at {self._places[k, value]}. The indices mostly describe that row. "
            "Check it.",
        )
