"""From conductances to the network's outputs."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from .._support import _threads
from ..corrections import Corrections
from ..data.examples import Examples
from ..hardware.layout import ChipLayout
from ..networks.metrics.evaluation import Forward
from ..networks.network import Network
from ..networks.outputs import Outputs
from .calibrator import Calibrator
from .streams import Seeds

_WeightsAndOffsets = tuple[np.ndarray, np.ndarray | None]
"""As `Network.outputs` takes them, with a row per realization."""
_LEAST_GAIN = 1e-20
"""It stands in for a gain of 0, which could not be divided out again."""


@dataclass(frozen=True, eq=False)
class Programmed:
    """A chip as the network finds it."""

    seed: np.random.SeedSequence
    """Any read noise follows from it."""
    held: np.ndarray
    """Effective conductances (weights,) as shares of Gmax; for circuits, (devices, weights)."""
    corrections: Corrections | None = None
    """Without them, it has the gains of the mapping, and any calibration that its device has."""


class Inference(Protocol):
    """`drawn` and `programmed` return the outputs of each realization.

    The other two hold one realization, for outputs that are too large to take at once.
    """

    @property
    def name(self) -> str: ...

    def drawn(self, seeds: Seeds, x: np.ndarray, examples: Examples) -> list[Outputs]:
        """Run the realizations `x`, the effective conductances that were drawn from `seeds`."""

    def programmed(self, chips: Sequence[Programmed], examples: Examples) -> list[Outputs]:
        """Run chips that hold any conductances, with their own corrections."""

    def as_drawn(
        self, seed: np.random.SeedSequence, x: np.ndarray
    ) -> AbstractContextManager[Forward]: ...

    def as_programmed(self, chip: Programmed) -> AbstractContextManager[Forward]: ...


class ExactInference:
    """Runs the network with exact products of the weights that a chip holds.

    With a `calibrator`, every chip that brings no corrections of its own is calibrated.
    """

    def __init__(
        self, network: Network, layout: ChipLayout, calibrator: Calibrator | None = None
    ) -> None:
        self.name = network.engine
        self._network, self._layout, self._calibrator = network, layout, calibrator

    @cached_property
    def gains(self) -> np.ndarray:
        """The weight (weights,) that an effective conductance of 1 stands for. Studies keep it."""
        return self._times_gains(np.ones(self._layout.size, np.float32), None)

    def with_weights(self, weights: np.ndarray) -> Forward:
        """The network with `weights` (weights,), as they are before any calibration."""
        return self._forward(*self._calibrated(weights[None]))

    def drawn(self, seeds: Seeds, x: np.ndarray, examples: Examples) -> list[Outputs]:
        weights, offsets = self._calibrated(x * self.gains)
        return self._network.outputs(weights, examples, offsets)

    def programmed(self, chips: Sequence[Programmed], examples: Examples) -> list[Outputs]:
        if len(chips) == 1:
            with self.as_programmed(chips[0]) as forward:
                return [forward(examples)]
        weights = np.array([chip.held for chip in chips])
        offsets = np.array(list(map(self._turn_into_weights, weights, chips)))
        return self._network.outputs(weights, examples, offsets if offsets.any() else None)

    def as_drawn(
        self, seed: np.random.SeedSequence, x: np.ndarray
    ) -> AbstractContextManager[Forward]:
        return nullcontext(self.with_weights(x * self.gains))

    @contextmanager
    def as_programmed(self, chip: Programmed) -> Iterator[Forward]:
        """A large chip's conductances become its weights in place, and are restored afterwards."""
        is_calibrated = self._calibrator and chip.corrections is None
        in_place = not (self._layout.is_small or is_calibrated)
        weights = chip.held if in_place else chip.held.copy()
        offsets = self._turn_into_weights(weights, chip)
        try:
            yield self._forward(weights[None], offsets[None] if offsets.any() else None)
        finally:
            if in_place:
                self._times_gains(weights, chip.corrections, np.divide)

    def _forward(self, weights: np.ndarray, offsets: np.ndarray | None) -> Forward:
        return self._network.running(weights[0], None if offsets is None else offsets[0])

    def _calibrated(self, weights: np.ndarray) -> _WeightsAndOffsets:
        if self._calibrator is None:
            return weights, None
        chips = map(self._calibrator.calibrated, weights)
        trimmed, offsets = zip(*((chip.weights, chip.offsets) for chip in chips), strict=True)
        return np.array(trimmed), np.array(offsets)

    def _turn_into_weights(self, effective: np.ndarray, chip: Programmed) -> np.ndarray:
        """Apply the chip's digital gains in place, and return its offsets (columns,)."""
        self._times_gains(effective, chip.corrections)
        layers = self._layout.layers
        if chip.corrections is not None:
            offsets = [chip.corrections[layer.number].offset for layer in layers]
            return np.concatenate(offsets, dtype=np.float32)
        if self._calibrator is None:
            return np.zeros(sum(layer.shape[1] for layer in layers), np.float32)
        calibrated = self._calibrator.calibrated(effective)
        effective[:] = calibrated.weights
        return calibrated.offsets

    def _times_gains(
        self, values: np.ndarray, corrections: Corrections | None, times: np.ufunc = np.multiply
    ) -> np.ndarray:
        sections = self._layout.sections

        def scale(start: int, stop: int) -> None:
            for section in sections[start:stop]:
                mapped = section.mapped
                by_row, by_column = mapped.row_gain, mapped.column_gain
                if corrections is not None:
                    correction = corrections[mapped.layer.number]
                    by_row = correction.input_gain
                    by_column = correction.gain[mapped.columns] * mapped.g_max
                    by_column = np.where(by_column == 0, _LEAST_GAIN, by_column)
                gains = mapped.layer.per_weight(by_row.astype("f4"), by_column.astype("f4"))
                table = section.of(values)
                times(table, gains.reshape(table.shape), out=table)

        _threads.split(scale, len(sections), grain=len(sections) * self._layout.is_small)
        return values
