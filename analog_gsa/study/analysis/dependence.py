"""Deciding from a probe which rows belong together."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from ...errors import InputError
from ...tables.names import listed
from ...tables.table import Rows
from . import patterns
from .probe import Probe
from .sampling import row_hashes

_FEWEST_CHIPS = 8
_OVERRULE = "If the rows are independent after all, pass --independent."


@dataclass(frozen=True)
class Grouping:
    """Rows belong together if they agree in the column `label`, or else in the inputs `columns`."""

    label: str | None = None
    columns: tuple[int, ...] = ()

    def keys(self, rows: Rows) -> np.ndarray:
        if self.label:
            return row_hashes(rows.labels[self.label][:, None])
        return row_hashes(rows.x[:, self.columns])

    def describe(self, inputs: list[str]) -> str:
        if self.label:
            return f"the same '{self.label}'"
        if len(self.columns) == len(inputs):
            return "the same inputs"
        return "the same " + listed([f"'{inputs[i]}'" for i in self.columns])


@dataclass(frozen=True)
class Finding:
    """With neither field, the rows look independent."""

    grouping: Grouping | None = None
    doubt: str | None = None


def chip_label(probe: Probe, inputs: list[str]) -> str | None:
    """The label column within whose values the inputs are most alike, if they are in any."""
    best, best_likeness = None, 0.0
    for name, sample in probe.by_label.items():
        _, starts, counts = np.unique(sample.keys, return_index=True, return_counts=True)
        others = [inputs[i] != name for i in probe.columns]
        enough = len(counts) >= _FEWEST_CHIPS or len(sample.keys) < probe.rows / _FEWEST_CHIPS
        if not enough or not 1 < len(counts) < len(sample.keys) - 2 or not any(others):
            continue
        x = sample.rows[:, others] - sample.rows[0, others]
        spread = patterns.spread_of_means(np.add.reduceat(x, starts), counts, x.var(axis=0, ddof=1))
        freedom = len(counts) - 1
        between_share = spread * freedom / (len(x) - 1)
        alike = (spread > chdtri(freedom, 1e-6) / freedom) | (between_share > 0.99)
        if between_share[alike].sum() > best_likeness:
            best, best_likeness = name, between_share[alike].sum()
    return best


def _too_many_ties(keys: np.ndarray, expected: float) -> bool:
    """Whether pairs of equal keys exceed `expected` clearly, and by enough to matter."""
    return patterns.tied_pairs(keys) > 1.25 * expected + 6 * np.sqrt(expected) + len(keys) / 100


def _coincide_too_often(probe: Probe, chance: float) -> bool:
    """Whether whole rows are equal more often than with probability `chance`."""
    hashes, lowest = probe.random_hashes.rows[:, 0], probe.lowest_hashes.keys
    mates = chance * (probe.rows - 1)  # the rows that equal a given one by chance
    samples = [(hashes, chance * (len(hashes) - 1))]
    if len(lowest) == probe.rows or mates < 0.5:
        samples.append((lowest, mates))
    return any(_too_many_ties(keys, each * len(keys) / 2) for keys, each in samples)


def _exact_repeats(probe: Probe, inputs: list[str]) -> Finding:
    sample = probe.random.rows
    if not _coincide_too_often(probe, patterns.row_tie_chance(sample)):
        return Finding()
    distinct = sample[np.unique(probe.random_hashes.rows, return_index=True)[1]]
    if patterns.is_orthogonal(distinct):
        return Finding()
    lowest = probe.lowest_hashes.keys
    kinds = len(np.unique(lowest)) * probe.rows / len(lowest)
    # Were different chips often equal by chance, the inputs could not tell them apart.
    if kinds * patterns.row_tie_chance(distinct) < 0.25:
        return Finding(Grouping(columns=tuple(range(len(inputs)))))
    return Finding(
        doubt="Rows have the same inputs more often than independent inputs would. Either the "
        "inputs depend on each other, or rows are repeated reads, and both make inert inputs look "
        "significant. For repeated reads, add a column that names the chip and give it as --group."
    )


def _shared_pattern(probe: Probe) -> Grouping | None:
    """Few-valued inputs, such as a chip's bits, that repeat together while other inputs vary."""
    sample = probe.random.rows
    chances = patterns.tie_chances(sample)
    coarse = np.flatnonzero(chances >= patterns.FINE)
    # One of them may count the reads, or be swept on each chip.
    choices = [coarse, *(np.delete(coarse, k) for k in range(len(coarse)))]
    for columns in (choice for choice in choices if len(choice) > 2):
        expected = np.prod(chances[columns]) * len(sample) * (len(sample) - 1) / 2
        if not _too_many_ties(row_hashes(sample[:, columns]), expected):
            continue
        distinct = patterns.distinct_rows(sample[:, columns])
        filled = len(distinct) * np.prod(patterns.tie_chances(distinct))
        if len(distinct) >= 20 and filled < 0.1 and not patterns.is_orthogonal(distinct):
            return Grouping(columns=tuple(probe.columns[columns].tolist()))
    return None


def _shared_columns(samples: list[list[np.ndarray]], random: np.ndarray) -> np.ndarray:
    """A mask of the columns whose values rows share by design. `samples` has a list per column."""
    chances = patterns.tie_chances(random)
    linked, reused = np.zeros((2, len(chances)), bool)
    for i in np.flatnonzero(chances < patterns.FINE).tolist():
        for sample in samples[i]:
            reused[i] |= patterns.reuses_draws(sample[:, i])
            for j in np.flatnonzero(patterns.tied_with(sample, i)).tolist():
                if linked[i] and linked[j]:
                    continue
                if not (patterns.follows(random, i, j) or patterns.follows(random, j, i)):
                    linked[[i, j]] = True
    # Several columns with many rows to a value, and no link, are just factors with uneven levels.
    in_pairs = chances * len(random) < 2
    return linked | (reused if reused.sum() == 1 else reused & in_pairs)


def _shared_values(probe: Probe, inputs: list[str]) -> Grouping | None:
    """The inputs that are constant within groups of rows. Groups that overlap are refused."""
    random = probe.random.rows
    slabs = [[slab.rows] if probe.rows > len(random) else [] for slab in probe.slabs]
    samples = [[random, *slab] for slab in slabs]
    shared = _shared_columns(samples, random)
    if not shared.any():
        return None
    row_per_group = [[patterns.distinct_rows(s, shared) for s in column] for column in samples]
    still_shared = _shared_columns(row_per_group, row_per_group[0][0]) & shared
    if still_shared.sum() == shared.sum() > 1:
        raise pick_freeze("Rows share the values of some inputs and not of others")
    if still_shared.any():
        raise nested([inputs[i] for i in probe.columns[still_shared]])
    return Grouping(columns=tuple(probe.columns[shared].tolist()))


def pick_freeze(sign: str) -> InputError:
    return InputError(
        f"{sign}, as in a pick-freeze design (Saltelli, Sobol', Morris or one at a time). The rows "
        "are not independent, so inert inputs would look significant. Keep only rows that were "
        "drawn afresh (Saltelli's A and B), or add a column that numbers the base points or paths "
        f"and give it as --group, or use the design's own estimator, as in SALib. {_OVERRULE}"
    )


def nested(names: list[str]) -> InputError:
    return InputError(
        f"The rows come in groups within larger groups, which share {listed(names)}, as chips "
        "share a wafer. Inert inputs would look significant. Give --group a column that names the "
        f"largest groups, or --ignore the inputs that they share. {_OVERRULE}"
    )


def diagnose(probe: Probe, inputs: list[str]) -> Finding:
    """What the inputs alone say about the rows. Raises where no grouping gives a right answer."""
    random = probe.random.rows
    if patterns.varies_about_one_point(random):
        raise InputError(
            "Each row changes one input from the same base point, as in a one-at-a-time design. "
            "Sobol' indices need rows in which all inputs vary at once: draw each afresh for "
            f"every row. {_OVERRULE}"
        )
    if patterns.steps_one_at_a_time(probe.changes) or patterns.has_single_steps(random):
        raise pick_freeze("Rows differ from other rows in one input only")
    if grouping := _shared_values(probe, inputs):
        return Finding(grouping)
    repeats = _exact_repeats(probe, inputs)
    if repeats.grouping or repeats.doubt:
        return repeats
    if grouping := _shared_pattern(probe):
        return Finding(grouping)
    samples = [random]
    if probe.rows > len(random):
        samples.append(probe.slabs[patterns.tie_chances(random).argmin()].rows)
    if any(patterns.has_tight_clusters(patterns.distinct_rows(sample)) for sample in samples):
        raise InputError(
            "The rows come in clumps of nearly equal inputs, as when a chip is read several "
            "times. They are not independent, so inert inputs would look significant. Add a "
            "column that names each row's chip and give it as --group, or keep one row per chip. "
            + _OVERRULE
        )
    return Finding()
