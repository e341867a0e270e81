"""Indices from rows that come in groups, such as the reads of one chip. See docs/analyze.md."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...experiment.schema import EstimatorSection
from ...sobol.result import MainEffect, SobolResult
from ...tables.names import listed
from ...tables.table import Rows, Table
from . import dependence
from .dependence import Grouping
from .estimator import TableEstimator
from .groups import Level, gather, whole_row_hashes
from .probe import Probe
from .sampling import Reservoir
from .survey import cover_categories

_PER_INPUT = ("first_order", "standard_error", "ci_low", "ci_high", "p_value")


def _widened(result: SobolResult, relative_variance: np.ndarray) -> SobolResult:
    """`result` with a further, independent error in the indices' denominator."""
    index = result.first_order
    extra = index.clip(0) * np.sqrt(relative_variance)
    low = index - np.hypot(index - result.ci_low, 1.96 * extra)
    high = index + np.hypot(result.ci_high - index, 1.96 * extra)
    return replace(
        result,
        standard_error=np.hypot(result.standard_error, extra),
        ci_low=np.minimum(low.clip(0), result.ci_low),
        ci_high=np.maximum(high.clip(None, 1), result.ci_high),
    )


class Grouped:
    """Takes two passes to find the groups and the partitions; `update` then takes a third."""

    def __init__(
        self, table: Table, grouping: Grouping, settings: EstimatorSection, sample: np.ndarray
    ) -> None:
        self._table, self._grouping = table, grouping
        self._groups, self._levels = gather(table.rows(), grouping, len(table.inputs))
        self.count = len(self._groups.keys)
        if self.count < 3:
            raise InputError(
                f"The rows form only {self.count} group(s) with {grouping.describe(table.inputs)}, "
                "and indices need more. Measure more chips."
            )
        self._columns = {
            Level(level): np.flatnonzero(self._levels == level) for level in np.unique(self._levels)
        }
        row_per_group = self._survey_groups(settings.initial_samples)
        self._estimators = {
            level: TableEstimator(
                settings,
                (sample if level == Level.ROW else row_per_group)[:, columns],
                table.outputs,
            )
            for level, columns in self._columns.items()
        }
        self._choose = self._chooser()

    def _chooser(self) -> Callable[[Rows], tuple[np.ndarray, np.ndarray]]:
        """For one pass: a function that gives the rows that stand for a group, and their groups."""
        done = np.zeros(self.count, bool)

        def choose(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
            group = np.searchsorted(self._groups.keys, self._grouping.keys(rows))
            is_chosen = whole_row_hashes(rows) == self._groups.chosen[group]
            candidates = np.flatnonzero(is_chosen & ~done[group])
            groups, first = np.unique(group[candidates], return_index=True)
            done[groups] = True
            return candidates[first], groups

        return choose

    def _one_row_each(self) -> Iterator[np.ndarray]:
        choose = self._chooser()
        for rows in self._table.rows():
            if len(chosen := choose(rows)[0]):
                yield rows.x[chosen]

    def _survey_groups(self, size: int) -> np.ndarray:
        """A sample with a row per group. Refuses groups that are themselves not independent."""
        shared = np.flatnonzero(self._levels != Level.ROW)
        self.shared_inputs = len(shared)
        sample, probe = Reservoir(size, len(self._levels)), Probe(len(shared))
        for x in self._one_row_each():
            sample.add(x)
            if len(shared):
                probe.add(x[:, shared], {})
        names = [self._table.inputs[i] for i in shared]
        self.larger = dependence.diagnose(probe, names).grouping if len(shared) else None
        """Groups of the groups, if there are any."""
        if self.larger:
            self.larger = Grouping(columns=tuple(shared[list(self.larger.columns)].tolist()))
        return cover_categories(sample.rows, self._table)

    def update(self, rows: Rows) -> None:
        chosen, groups = self._choose(rows)
        for level, columns in self._columns.items():
            if level == Level.ROW:
                self._estimators[level].update(rows.x[:, columns], rows.y)
            elif len(chosen):
                y = self._groups.means[groups] if level == Level.GROUP else rows.y[chosen]
                self._estimators[level].update(rows.x[np.ix_(chosen, columns)], y)

    def _result_at(self, level: Level) -> SobolResult:
        groups, estimator = self._groups, self._estimators[level]
        if level == Level.BOTH:
            return estimator.result()
        if level == Level.GROUP:  # averaging took this from the variance of a single row
            lost = groups.squares / groups.counts[:, None]
            result = estimator.result(lost.mean(axis=0))
            return _widened(result, lost.var(axis=0, ddof=1) / self.count / result.variance**2)
        # The variance is known only as well as the number of groups allows.
        result = estimator.result()
        counts = groups.counts[:, None]
        parts = groups.squares + counts * ((groups.means - result.mean) ** 2 - result.variance)
        return _widened(result, (parts**2).sum(axis=0) / (counts.sum() * result.variance) ** 2)

    def result(self) -> SobolResult:
        parts = {level: self._result_at(level) for level in self._columns}
        first = next(iter(parts.values()))
        if len(parts) == 1:
            return first
        order = np.argsort(np.concatenate(list(self._columns.values())))
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts.values()])[order]
            for name in _PER_INPUT
        }
        # The levels have no noise scale in common, so each index is held against its own error.
        return replace(first, **joined, _nulls=())

    def main_effect(self, index: int, output: int) -> MainEffect:
        level = Level(self._levels[index])
        within_level = int(np.searchsorted(self._columns[level], index))
        return self._estimators[level].main_effect(within_level, output)

    def note(self) -> str:
        counts, inputs = self._groups.counts, self._table.inputs
        fewest, most = counts.min(), counts.max()
        sizes = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
        treatments = {
            Level.GROUP: "Constant within a group, or nearly, and taken from the groups' means",
            Level.BOTH: "Alike within a group, and taken from one row of each",
            Level.ROW: "Varying freely, and taken from all rows",
        }
        levels = " ".join(
            f"{treatments[level]}: {listed([inputs[i] for i in columns])}."
            for level, columns in self._columns.items()
        )
        return (
            f"The {counts.sum():,} rows are {self.count:,} groups of {sizes} rows with "
            f"{self._grouping.describe(inputs)}, like repeated reads of {self.count:,} chips. "
            f"{levels} The indices are shares of a single row's variance."
        )
