"""Choosing the target whose mean result is the conductance that is wanted.

A device at Gmin can only err upward, so aiming at the conductance itself would take about 0.4 σ
off the size of every weight.
"""

import copy
from dataclasses import dataclass

import numpy as np

from ...crossbar import within
from ...hardware.cores.levels import nearest_levels
from ...hardware.stuck import Stuck
from ..chip.device_errors import DeviceErrors

_STEPS = 2**15
"""On each side of zero. What is wanted is rounded to these, which no device resolves."""


@dataclass(frozen=True, eq=False)
class Aimed:
    conductances: np.ndarray
    """The targets, (devices, n)."""
    mean: np.ndarray
    """Of the effective conductances (n,) that one ordinary write will give, like `variance`."""
    variance: np.ndarray


class Aim:
    """Chooses targets for the devices of layer k, around any defects that are known."""

    def __init__(self, errors: DeviceErrors, k: int) -> None:
        mapped = errors.layout.mapped[k]
        self._targets, self._any_cell = mapped.any_cell(), np.zeros(1, int)
        self._know(errors.layout.defects, mapped.span)
        wanted = np.linspace(-1, 1, 2 * _STEPS + 1, dtype=np.float32)
        candidates = self.exactly(wanted)
        bias, variance = errors.in_layer(k, candidates.conductances)
        means, distinct = np.unique(candidates.mean + bias, return_index=True)
        nearest = np.searchsorted((means[1:] + means[:-1]) / 2, wanted)
        best = distinct[nearest]
        self._table = np.column_stack(
            [*candidates.conductances[:, best], means[nearest], variance[best]]
        ).astype(np.float32)
        """For each step of what is wanted: the devices' targets, the mean and the variance."""

    def on(self, defects: Stuck, span: slice) -> "Aim":
        """The same for other cells of the layer, which have this `span` among the `defects`."""
        other = copy.copy(self)
        other._know(defects, span)  # noqa: SLF001 (of this class)
        return other

    def _know(self, defects: Stuck, span: slice) -> None:
        here, cells = within(span, defects.weight)
        self._defective, place = np.unique(cells, return_inverse=True)
        self._stuck = np.full((len(self._targets.conductances), len(self._defective)), np.nan)
        self._stuck[defects.device[here], place] = defects.conductance[here]

    def for_mean(self, wanted: np.ndarray) -> Aimed:
        """Return targets whose mean results are the effective conductances `wanted` (n,).

        One that lies beyond the range gets the nearest that there is.
        """
        from ..chip.table_kernels import look_up  # Numba is slow to load

        found = np.empty((self._table.shape[1], len(wanted)), np.float32)
        look_up(self._table, (wanted.clip(-1, 1) + 1) * _STEPS, found)
        return Aimed(found[:-2], found[-2], found[-1])

    def exactly(self, wanted: np.ndarray) -> Aimed:
        """Return the targets for `wanted`, if a write had no error."""
        conductances, _ = self._targets.aim(wanted, self._any_cell)
        mean = self._targets.effective_of(conductances, self._any_cell)
        return Aimed(conductances, mean, np.zeros_like(mean))

    @property
    def has_defects(self) -> bool:
        return len(self._defective) > 0

    def is_defective(self, cells: np.ndarray) -> np.ndarray:
        """Mark those of `cells` that have a known defect.

        Here and below, `cells` are the weights' numbers within the layer.
        """
        return np.isin(cells, self._defective)

    def limits(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the largest mean effective conductance that each can be given.

        Without defects, one number stands for all cells.
        """
        ends, cells = [], cells if self.has_defects else cells.flat[:1].reshape((1,) * cells.ndim)
        for end in (-1, 1):
            wanted = np.full(cells.size, end, np.float32)
            aimed = self.for_mean(wanted)
            self.around_defects(aimed, 2 * wanted, cells.ravel())
            ends.append(aimed.mean.reshape(cells.shape))
        return ends[0], ends[1]

    def around_defects(self, aimed: Aimed, wanted: np.ndarray, cells: np.ndarray) -> None:
        """In place, let the sound devices of a defective cell make up for its stuck ones."""
        if not self.has_defects:
            return
        here, targets = np.flatnonzero(self.is_defective(cells)), self._targets
        stuck = self._stuck[:, np.searchsorted(self._defective, cells[here])]
        held = np.where(np.isnan(stuck), aimed.conductances[:, here], stuck)
        floor, bits = targets.floor[self._any_cell], targets.cell_bits[self._any_cell]
        single_devices = np.eye(len(held), len(held) + 1)  # and last, none
        *alone, at_zero = targets.effective_of(single_devices, self._any_cell)
        slopes = np.array(alone) - at_zero
        for device in np.argsort(-np.abs(slopes), kind="stable"):
            missing = wanted[here] - targets.effective_of(held, self._any_cell)
            moved = (held[device] + missing / slopes[device]).clip(floor, 1)
            held[device] = np.where(
                np.isnan(stuck[device]), nearest_levels(moved, floor, bits), held[device]
            )
        aimed.conductances[:, here] = np.where(np.isnan(stuck), held, aimed.conductances[:, here])
        aimed.mean[here] = targets.effective_of(held, self._any_cell)
