"""From conductances to the network's outputs."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..corrections import Corrections
from ..crossbar import spans
from ..hardware.targets import Targets
from ..networks.data import Examples
from ..networks.evaluation import Forward
from ..networks.network import Network
from ..networks.outputs import Outputs
from .calibrator import Calibrator
from .streams import Seeds

_WeightsAndOffsets = tuple[np.ndarray, np.ndarray | None]
"""As `Network.outputs` takes them, with a row per realization."""


@dataclass(frozen=True, eq=False)
class Programmed:
    """A chip as the network finds it."""

    seed: np.random.SeedSequence
    """Any read noise follows from it."""
    conductances: np.ndarray
    """(devices, weights), as shares of Gmax."""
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
        self, network: Network, targets: Targets, calibrator: Calibrator | None = None
    ) -> None:
        self.name = network.engine
        self._network, self._targets, self._calibrator = network, targets, calibrator

    def with_weights(self, weights: np.ndarray) -> Forward:
        """The network with `weights` (weights,), as they are before any calibration."""
        return self._forward(*self._calibrated(weights[None]))

    def drawn(self, seeds: Seeds, x: np.ndarray, examples: Examples) -> list[Outputs]:
        weights, offsets = self._calibrated(x * self._targets.gain)
        return self._network.outputs(weights, examples, offsets)

    def programmed(self, chips: Sequence[Programmed], examples: Examples) -> list[Outputs]:
        weights, offsets = self._corrected(chips)
        return self._network.outputs(weights, examples, offsets)

    def as_drawn(
        self, seed: np.random.SeedSequence, x: np.ndarray
    ) -> AbstractContextManager[Forward]:
        return nullcontext(self.with_weights(x * self._targets.gain))

    def as_programmed(self, chip: Programmed) -> AbstractContextManager[Forward]:
        return nullcontext(self._forward(*self._corrected([chip])))

    def _forward(self, weights: np.ndarray, offsets: np.ndarray | None) -> Forward:
        return lambda examples: self._network.outputs(weights, examples, offsets)[0]

    def _calibrated(self, weights: np.ndarray) -> _WeightsAndOffsets:
        if self._calibrator is None:
            return weights, None
        chips = map(self._calibrator.calibrated, weights)
        trimmed, offsets = zip(*((chip.weights, chip.offsets) for chip in chips), strict=True)
        return np.array(trimmed), np.array(offsets)

    def _corrected(self, chips: Sequence[Programmed]) -> _WeightsAndOffsets:
        layers, targets = self._network.layers, self._targets
        weights = np.empty((len(chips), len(targets)), np.float32)
        offsets = np.zeros((len(chips), sum(layer.shape[1] for layer in layers)), np.float32)
        for k, chip in enumerate(chips):
            weights[k] = targets.effective_of(chip.conductances)
            if chip.corrections is None:
                weights[k] *= targets.gain
                if self._calibrator:
                    calibrated = self._calibrator.calibrated(weights[k])
                    weights[k], offsets[k] = calibrated.weights, calibrated.offsets
                continue
            own = [chip.corrections[layer.number] for layer in layers]
            offsets[k] = np.concatenate([correction.offset for correction in own])
            for layer, span, correction in zip(layers, spans(layers), own, strict=True):
                per_share = correction.gain * float(targets.g_max[span.start])
                weights[k, span] *= layer.per_weight(
                    correction.input_gain.astype(np.float32), per_share.astype(np.float32)
                )
        return weights, offsets if offsets.any() else None
