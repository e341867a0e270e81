"""The interface of the samplers."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from .measured import MeasuredCurve
from .models import LastWrite
from .stuck import Stuck
from .targets import Targets
from .tiles import Tiling


class Sampler(Protocol):
    """Draws conductances, as shares of Gmax in float32. Each result depends on its seed alone.

    Any method may be called from several threads at once.
    """

    @property
    def name(self) -> str:
        """The simulator: "builtin" or "crosssim"."""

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

    @property
    def stuck_shares(self) -> Sequence[tuple[float, float]]:
        """Per layer, the shares of devices that are stuck on, and off, at random."""

    @property
    def known_defects(self) -> Stuck:
        """The devices that the user's map says are stuck, which they are on every chip."""

    @property
    def tilings(self) -> Sequence[Tiling] | None:
        """One per layer, or None if no layer has a largest array size."""

    @property
    def measured(self) -> Sequence[MeasuredCurve]:
        """The distinct curves of the layers whose model is "measured"."""

    def draw(self, seeds: Sequence[np.random.SeedSequence]) -> np.ndarray:
        """A study's realizations: effective conductances (seeds, weights), drift included.

        Each is a chip of its own, with its own stuck devices.
        """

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

    def check_ages(self, ages: Sequence[float]) -> list[str]:
        """Refuse days that `age` cannot honour. Returns sentences on those that are doubtful."""

    def normal_errors(self) -> np.ndarray:
        """Which weights (weights,) are known to have a normal error."""
