"""A simulated chip: written, read and multiplied with as a real one is, and then left to age."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Self

import numpy as np

from ...hardware.models import LastWrite, age_key
from ...hardware.periphery import Conversions
from ...hardware.stuck import Stuck
from ...subject.streams import branch
from .model import ChipModel, SectionModel
from .precision import Written, matching_tries

_CELLS_AT_ONCE = 2**22
"""More errors than these are drawn in parts, which bounds the memory."""


class _Draw(IntEnum):
    """Branches of a realization's seed."""

    READ = 0
    SECOND_BATCH = 1
    DRIFT = 2
    RELAXATION = 3
    LATER_BATCHES = 4
    READ_NOISE = 5
    LATER_READ_NOISE = 6


class _Cell(IntEnum):
    BLANK = 0
    ORDINARY = 1
    """Like `PRECISE`: it has been given a target, and its error is still to be drawn."""
    PRECISE = 2
    WRITTEN = 3
    READ = 4


class SectionRealization:
    """What lasts of one section of a simulated chip, however it is programmed.

    Every procedure starts from the same realization, so that they compare in pairs.
    """

    def __init__(self, model: SectionModel, of_chip: np.random.SeedSequence) -> None:
        self.model, self.seed, self._sampler = model, model.layout.seed(of_chip), model.sampler

    @cached_property
    def stuck(self) -> Stuck:
        return self._sampler.stuck(self.seed)

    @cached_property
    def ordinary(self) -> np.ndarray:
        """Sound devices (devices, weights) after one write to the network's own targets."""
        return self._sampler.write(self.seed, self._sampler.targets.conductances)

    @cached_property
    def precise(self) -> Written:
        """What the devices hold, and what that took, if every cell is programmed precisely."""
        targets = self._sampler.targets.conductances
        return self.model.precision.write(self.seed, targets, None, self.stuck)

    @cached_property
    def first_read_noise(self) -> np.ndarray:
        return self.model.read_deviation * self._normal(_Draw.READ)

    def aged(self, held: np.ndarray, last: LastWrite | None, days: float | None) -> np.ndarray:
        """Apply drift and relaxation, which no read has seen and no precision shrinks.

        Without `days`, the age is that in the devices' settings.
        """
        if self._sampler.drifts or days is not None:
            held = self._sampler.age(branch(self.seed, _Draw.DRIFT), held, last, days)
        if self.model.settings.relaxation:
            held = (held + self._relaxation).clip(0)
        return self.stuck.over(held)

    @cached_property
    def _relaxation(self) -> np.ndarray:
        return np.float32(self.model.settings.relaxation) * self._normal(_Draw.RELAXATION)

    def _normal(self, draw: _Draw) -> np.ndarray:
        rng = np.random.default_rng(branch(self.seed, draw))
        return rng.standard_normal(self._sampler.targets.conductances.shape, np.float32)


@dataclass
class OperationCounts:
    """What has been done to a chip. Writes and reads are of single devices."""

    writes: float = 0.0
    """Beyond one for each device."""
    reads: float = 0.0
    products: float = 0.0
    failures: float = 0.0
    """Devices that write-verify gave up on."""

    @classmethod
    def on(cls, written: Written) -> "OperationCounts":
        writes = float(written.writes.sum()) - written.conductances.size
        return cls(writes, float(written.reads.sum()), failures=float(written.failures.sum()))

    def add(self, other: "OperationCounts", times: float = 1.0) -> None:
        for name, amount in vars(other).items():
            vars(self)[name] += times * amount


class SimulatedChip:
    """A `Chip` that can be read. It starts blank.

    The writes since the last read or product are one batch, whose errors are drawn together. So
    they do not depend on how the batch was cut into calls. Precise cells draw theirs in `order`,
    which a procedure knows beforehand. `adc_ranges` are those that it sets, in shares of Gmax.
    """

    def __init__(
        self, realization: SectionRealization, order: np.ndarray, adc_ranges: Sequence[float]
    ) -> None:
        self.spent = OperationCounts()
        self._realization, self._order, self._adc_ranges = realization, order, adc_ranges
        self._model, self.layout = realization.model, realization.model.layout
        self._mapped, self._targets = self.layout.mapped, self.layout.targets
        self._index = {mapped.layer.number: k for k, mapped in enumerate(self._mapped)}
        self._held = self._targets.conductances.copy()  # or a cell's target, until it is drawn
        self._last_write: LastWrite | None = None  # kept only where ageing needs it
        if self._model.sampler.has_own_models:
            self._last_write = LastWrite(self._held.copy(), np.zeros(self._held.shape, np.int32))
        self._state = np.zeros(len(self._targets), np.int8)
        self._batches, self._has_open_batch = 0, False
        self._rng = np.random.default_rng(branch(realization.seed, _Draw.READ_NOISE))

    def write(
        self, layer: int, rows: np.ndarray, columns: np.ndarray, targets: np.ndarray, precise: bool
    ) -> None:
        cells, g_max = self._cells(layer, rows, columns)
        self.write_cells(cells, targets / g_max, precise)

    def write_cells(self, cells: np.ndarray | slice, targets: np.ndarray, precise: bool) -> None:
        """As `write`, by the weights' numbers and in shares of Gmax."""
        self.spent.writes += len(targets) * np.count_nonzero(self._state[cells])
        for device, wanted in enumerate(targets):
            self._held[device][cells] = wanted
            if self._last_write:
                self._last_write.targets[device][cells] = wanted
        self._state[cells] = _Cell.PRECISE if precise else _Cell.ORDINARY
        self._has_open_batch = True

    def read(self, layer: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        self._settle()
        cells, g_max = self._cells(layer, rows, columns)
        noise = self._realization.first_read_noise.take(cells, axis=1)
        if (self._state[cells] == _Cell.READ).any():
            noise = self._rng.normal(0, self._model.read_deviation[:, cells])
        self._state[cells] = _Cell.READ
        self.spent.reads += noise.size
        return np.multiply(self._held.take(cells, axis=1) + noise, g_max, dtype=float)

    def multiply(self, layer: int, inputs: np.ndarray) -> np.ndarray:
        """Return products that are exact, but for read noise and the converters."""
        self._settle()
        k, periphery = self._index[layer], self._model.readout.periphery
        mapped = self._mapped[k]
        assert inputs.min() >= (0 if periphery.unsigned else -1) and inputs.max() <= 1
        effective = self._targets.effective_of(self._held[:, mapped.span], mapped.span)
        matrix = mapped.layer.spread_out(
            effective * (self._state[mapped.span] != _Cell.BLANK.value)
        )
        applied = periphery.prepare_input(inputs).astype(np.float32)
        products = np.zeros((len(inputs), matrix.shape[1]))
        for rows in mapped.tiles:
            currents = applied[:, rows] @ matrix[rows]
            variance = applied[:, rows] ** 2 @ self._model.error_variances[k][rows]
            noise = self._rng.standard_normal(currents.shape, np.float32) * np.sqrt(variance)
            currents += periphery.read_noise * noise
            products += self._converted(currents, applied[:, rows], rows, k)
        self.spent.products += len(inputs)
        return products * mapped.g_max

    def _converted(
        self, products: np.ndarray, inputs: np.ndarray, rows: slice, k: int
    ) -> np.ndarray:
        """One tile's `products` after its ADCs.

        A range that was fitted holds every current, so one ADC for the product stands for them
        all. A range that the user has fixed is that of each current, which may saturate.
        """
        periphery, fixed_range = self._model.readout.periphery, self._model.settings.adc_range
        mapped = self._mapped[k]
        if fixed_range is None:
            return periphery.convert_output(products, self._adc_ranges[mapped.index])
        layer = Conversions.of(mapped)
        is_written = self._state[mapped.span] != _Cell.BLANK
        cells = layer.cells(np.where(is_written, self._held[:, mapped.span], layer.empty))
        currents = np.array([inputs @ matrix[rows] for matrix in cells])
        weighted = np.tensordot(layer.slopes, currents, 1)
        offset = layer.slopes @ layer.mixes @ layer.empty * inputs.sum(axis=1, keepdims=True)
        currents += (products + offset - weighted) / layer.slopes.sum()  # the read noise
        converted = periphery.convert_output(currents, fixed_range)
        return np.tensordot(layer.slopes, converted, 1) - offset

    def running(self, days: float | None = None) -> np.ndarray:
        """All conductances (devices, weights) after `days`; by default when the network runs."""
        self._settle()
        assert self._state.all(), "the procedure has left cells unwritten"
        return self._realization.aged(self._held, self._last_write, days)

    def later(self, running: np.ndarray, days: float | None, adc_ranges: Sequence[float]) -> Self:
        """This chip when it holds `running`, to multiply with. It counts its own `spent`."""
        chip = copy.copy(self)
        chip._begin_again(running, days, adc_ranges)  # noqa: SLF001 (another of this class)
        return chip

    def _begin_again(
        self, held: np.ndarray, days: float | None, adc_ranges: Sequence[float]
    ) -> None:
        self.spent, self._held, self._adc_ranges = OperationCounts(), held, adc_ranges
        seed = branch(self._realization.seed, _Draw.LATER_READ_NOISE)
        self._rng = np.random.default_rng(branch(seed, age_key(days or 0)))

    def _cells(self, layer: int, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, float]:
        mapped = self._mapped[self._index[layer]]
        return mapped.span.start + mapped.layer.weights_at(rows, columns), mapped.g_max

    def _settle(self) -> None:
        """Draw the errors of the open batch."""
        if not self._has_open_batch:
            return
        is_ordinary, is_precise = self._state == _Cell.ORDINARY, self._state == _Cell.PRECISE
        precise = self._order[is_precise[self._order]]
        if len(precise) != np.count_nonzero(is_precise):
            precise = np.flatnonzero(is_precise)
        is_as_mapped = not self._batches and np.array_equal(self._held, self._targets.conductances)
        if is_as_mapped or (not self._batches and len(self._state) <= _CELLS_AT_ONCE):
            self._draw_first(is_ordinary, precise, is_as_mapped)
        else:
            self._draw_later(is_ordinary, precise)
        self._held = self._realization.stuck.over(self._held)
        np.putmask(self._state, is_ordinary | is_precise, _Cell.WRITTEN)
        self._batches, self._has_open_batch = self._batches + 1, False

    def _draw_first(self, is_ordinary: np.ndarray, precise: np.ndarray, is_as_mapped: bool) -> None:
        """With the realization's own random numbers, cell for cell."""
        realization, sampler = self._realization, self._model.sampler
        self._follow(slice(None), sampler.paths(realization.seed, self._held))
        if is_as_mapped:
            np.copyto(self._held, realization.ordinary, where=is_ordinary)
            if len(precise):
                self._hold(precise, realization.precise.of(precise))
            return
        written = sampler.write(realization.seed, self._held)
        np.copyto(self._held, written, where=is_ordinary)
        self._draw_precise(precise, branch(branch(realization.seed, _Draw.LATER_BATCHES), 0))

    def _draw_later(self, is_ordinary: np.ndarray, precise: np.ndarray) -> None:
        seed = branch(branch(self._realization.seed, _Draw.LATER_BATCHES), self._batches)
        sampler = self._model.sampler
        parts = [
            slice(start, min(start + _CELLS_AT_ONCE, mapped.span.stop))
            for mapped in self._mapped
            for start in range(mapped.span.start, mapped.span.stop, _CELLS_AT_ONCE)
        ]
        for number, part in enumerate(parts):
            cells = part.start + np.flatnonzero(is_ordinary[part])
            if len(cells):
                write = branch(branch(seed, 0), number), self._held.take(cells, axis=1), cells
                self._held[:, cells] = sampler.write(*write)
                self._follow(cells, sampler.paths(*write))
        second = branch(self._realization.seed, _Draw.SECOND_BATCH)
        self._draw_precise(precise, second if self._batches == 1 else seed)

    def _draw_precise(self, cells: np.ndarray, seed: np.random.SeedSequence) -> None:
        if len(cells):
            wanted = self._held.take(cells, axis=1)
            stuck = self._realization.stuck
            self._hold(cells, self._model.precision.write(seed, wanted, cells, stuck))

    def _follow(self, cells: np.ndarray | slice, paths: np.ndarray | None) -> None:
        if paths is not None:
            assert self._last_write and self._last_write.paths is not None
            self._last_write.paths[:, cells] = paths

    def _hold(self, cells: np.ndarray, written: Written) -> None:
        self._held[:, cells] = written.conductances
        self._follow(cells, written.paths)
        self.spent.add(OperationCounts.on(written))


def verifying_all(chip_model: ChipModel, seed: np.random.SeedSequence) -> OperationCounts:
    """What it takes to program every cell of one chip precisely."""
    settings, spent = chip_model.settings, OperationCounts()
    if settings.tolerance is None:
        devices = chip_model.layout.devices * chip_model.layout.size
        writes = devices * matching_tries(settings.factor)
        return OperationCounts(writes - devices, reads=writes * (settings.factor > 1))
    for part in chip_model.subject.sampler.parts:
        spent.add(OperationCounts.on(SectionRealization(chip_model.of_part(part), seed).precise))
    return spent
