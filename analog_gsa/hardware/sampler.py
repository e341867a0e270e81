"""The interface of the samplers."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from .layout import ChipLayout
from .models import LastWrite
from .stuck import Stuck
from .targets import Targets


class Sampler(Protocol):
    """Draws conductances, as shares of Gmax in float32. Each result depends on its seed alone.

    Any method may be called from several threads at once.
    """

    @property
    def layout(self) -> ChipLayout:
        """The cells that it serves: a section of a chip, or a whole one."""

    @property
    def targets(self) -> Targets:
        """What the network's own weights ask for."""

    @property
    def cautions(self) -> Sequence[str]:
        """Sentences on settings that are honoured but doubtful, such as drift beyond its fit."""

    @property
    def errorless(self) -> Sequence[str]:
        """The names of the layers whose conductances are the same in every realization."""

    @property
    def drifts(self) -> bool:
        """Whether `age` changes anything, at the age in the devices' settings."""

    @property
    def has_own_models(self) -> bool:
        """Whether any layer is PCM or resampled, whose ageing depends on its `LastWrite`."""

    def draw(self, seeds: Sequence[np.random.SeedSequence]) -> np.ndarray:
        """A study's realizations: effective conductances (seeds, weights), drift included.

        Each is a chip of its own, with its own stuck devices.
        """

    def draw_devices(self, seed: np.random.SeedSequence) -> np.ndarray:
        """The conductances (devices, weights) behind the realization that `draw` gives."""

    def write(
        self,
        seed: np.random.SeedSequence,
        targets: np.ndarray,
        cells: np.ndarray | None = None,
        precision: np.ndarray | float = 1.0,
    ) -> np.ndarray:
        """What a read finds (devices, n) after one write of sound devices to `targets`.

        `cells` (n,) numbers the weights, in any order and with repeats; by default all, in order.
        Errors are drawn at `targets`, and divided by `precision`, which is a number or (n,).
        Without drift or stuck devices, writing all of `self.targets` gives `draw`'s realization.
        """

    def paths(
        self, seed: np.random.SeedSequence, targets: np.ndarray, cells: np.ndarray | None = None
    ) -> np.ndarray | None:
        """The real cells (devices, n) that the same `write` follows; None if none is resampled."""

    def stuck(self, seed: np.random.SeedSequence) -> Stuck:
        """The stuck devices of the chip that has this seed, the known ones included."""

    def age(
        self,
        seed: np.random.SeedSequence,
        written: np.ndarray,
        last: LastWrite | None = None,
        days: float | None = None,
    ) -> np.ndarray:
        """All conductances (devices, weights) of sound devices, from those as `written`.

        The age is `days`, or else each device's `drift_days`. No precision shrinks what this adds.
        """

    def written_and_aged(
        self, seed: np.random.SeedSequence, drift_seed: np.random.SeedSequence
    ) -> np.ndarray:
        """One chip (devices, weights) when the network runs, after one write of every cell."""

    def why_ageless(self, ages: Sequence[float], cautions: list[str]) -> list[str | None]:
        """For each kind of device, why it does not change with age; or None if it does.

        Days that `age` cannot honour are refused, and doubtful ones are added to `cautions`.
        """

    def normal_errors(self) -> np.ndarray:
        """Which weights (weights,) are known to have a normal error."""
