"""The interface of the samplers."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from .measured import MeasuredCurve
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
        """Whether `age` changes anything."""

    @property
    def tilings(self) -> Sequence[Tiling] | None:
        """One per layer, or None if no layer has a largest array size."""

    @property
    def measured(self) -> Sequence[MeasuredCurve]:
        """The distinct curves of the layers whose model is "measured"."""

    def draw(self, seeds: Sequence[np.random.SeedSequence]) -> np.ndarray:
        """A study's realizations: effective conductances (seeds, weights), drift included."""

    def write(
        self,
        seed: np.random.SeedSequence,
        targets: np.ndarray,
        cells: np.ndarray | None = None,
        precision: np.ndarray | float = 1.0,
    ) -> np.ndarray:
        """The conductances (devices, n) right after one attempt to program `targets` (devices, n).

        `cells` (n,) numbers the weights, in any order and with repeats; by default all, in order.
        Errors are drawn at `targets`, and divided by `precision`, which is a number or (n,).
        Without drift, writing all of `self.targets` gives the realization that `draw` gives.
        """

    def age(self, seed: np.random.SeedSequence, written: np.ndarray) -> np.ndarray:
        """All conductances (devices, weights) when the network runs, from those as `written`.

        This adds drift's mean, and its variance beyond that of the day of programming.
        """

    def normal_errors(self) -> np.ndarray:
        """Which weights (weights,) are known to have a normal error."""
