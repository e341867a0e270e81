"""What choosing needs to know of each cell's errors."""

from dataclasses import dataclass

import numpy as np

from ..chip.device_errors import DeviceErrors
from ..chip.model import ChipModel

_TRIED = 4000
"""Cells per layer that are written precisely, to see what error is left."""
_NEVER = 1e12
"""As the error after rewriting, it keeps a cell with a mapped defect from being chosen."""


@dataclass(frozen=True)
class CellNoise:
    """Each cell's errors in effective conductance, as shares of Gmax, in arrays of one shape."""

    mean: np.ndarray
    """The mean error after an ordinary write."""
    readable: np.ndarray
    """The part of that error's variance that a read reveals."""
    unreadable: np.ndarray
    rewritten: np.ndarray
    """The mean squared error after a precise write to a new target."""
    rounding: np.ndarray
    """The mean squared distance from a wanted conductance to the nearest level."""
    room_above: np.ndarray
    """The distance from the target to the end of the device's range."""
    room_below: np.ndarray

    def at(self, cells: np.ndarray) -> "CellNoise":
        return CellNoise(*(values[cells].astype(float) for values in vars(self).values()))


def cell_noise(chip_model: ChipModel, seed: np.random.SeedSequence) -> CellNoise:
    """Work out the errors of every weight's cell, for chips that `chip_model` writes and reads."""
    layout, rng = chip_model.layout, np.random.default_rng(seed)
    targets, device_errors = layout.targets, DeviceErrors(chip_model.errors, layout)
    mean, variance, rewritten, rounding = np.empty((4, len(targets)), np.float32)
    reach = 1 - targets.floor
    for mapped in layout.mapped:
        span = mapped.span
        mean[span], variance[span] = device_errors.of_weights(np.arange(span.start, span.stop))
        cells = rng.integers(span.start, span.stop, _TRIED)
        usual_shift = 3 * np.sqrt(variance[span].mean())
        wanted = rng.normal(targets.effective[cells], usual_shift)
        new_targets, _ = targets.aim(wanted, cells)
        # Any cells of the layer's first section will do, as all have the same devices.
        part = next(p for p in chip_model.subject.sampler.parts if not p or p.whole is mapped)
        standing_in = (cells - span.start) % part.mapped.layer.size if part else cells
        written = (
            chip_model.of_part(part).precision.write(seed, new_targets, standing_in).conductances
        )
        errors = targets.effective_of(written, cells) - targets.effective_of(new_targets, cells)
        rewritten[span] = np.mean(errors**2)
        anywhere = rng.uniform(-reach[cells], reach[cells])
        nearest = targets.effective_of(targets.aim(anywhere, cells)[0], cells)
        rounding[span] = np.mean((nearest - anywhere) ** 2)
    if defects := layout.defects:
        cells = np.unique(defects.weight)
        held = defects.over(targets.conductances[:, cells], cells)
        mean[cells] = targets.effective_of(held, cells) - targets.effective[cells]
        rewritten[cells] = _NEVER
    readable = variance / (1 + chip_model.settings.read_noise**2)
    rooms = (reach - targets.effective).clip(0), (reach + targets.effective).clip(0)
    return CellNoise(mean, readable, variance - readable, rewritten, rounding, *rooms)
