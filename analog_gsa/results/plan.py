"""A programming plan: the contents of plan.h5, which is all that retargeting needs."""

from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from ..experiment.schema import VerifySection
from ..hardware.cores.registry import core_named
from ..hardware.targets import Targets
from ..networks.layers import AnalogLayer
from .records import FORMAT_VERSION
from .verification import TargetOutcome


@dataclass(frozen=True, kw_only=True)
class PlanSummary:
    """What plan.json holds. docs/plan.md explains each key."""

    format_version: int = FORMAT_VERSION
    output: str
    by: str
    cells: int = 0
    rows: int | None = None
    columns_read: int = 0
    cells_read: int = 0
    longest: int
    """The most cells that the stored order reaches."""
    loss_without: float
    loss_with: float = 0.0
    calibration: str
    calibration_images: int
    study_images_seen: int
    """How many of the study's first images served for calibration, for want of others."""
    precision: VerifySection
    target: TargetOutcome | None = None
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class StoredTargets:
    """`Targets`, with the core by its name."""

    core: str
    conductances: np.ndarray
    g_max: np.ndarray
    gain: np.ndarray
    floor: np.ndarray
    cell_bits: np.ndarray

    @classmethod
    def of(cls, targets: Targets) -> "StoredTargets":
        arrays = (targets.g_max, targets.gain, targets.floor, targets.cell_bits)
        return cls(targets.core.name, targets.conductances, *arrays)

    def restore(self) -> Targets:
        arrays = (self.g_max, self.gain, self.floor, self.cell_bits)
        return Targets(core_named(self.core), self.conductances, *arrays)


@dataclass(frozen=True)
class ErrorTable:
    """A device's error after one ordinary write, against its target. All are shares of Gmax."""

    conductance: np.ndarray
    """(layers, points), rising."""
    mean: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True)
class Factors:
    """Per step of the plan's order: its row of a column's pivoted Cholesky factor.

    A column is the weights `first`, `first + stride`, ..., of which there are `depth`.
    """

    first: np.ndarray
    stride: np.ndarray
    depth: np.ndarray
    values: np.ndarray
    """All the rows, one after the other."""


@dataclass(frozen=True)
class StoredPlan:
    summary: PlanSummary
    order: np.ndarray
    """Weights, best first. The plan is the first `summary.cells`; so is any length in `stops`."""
    stops: np.ndarray
    """The lengths at which the order may be cut, rising from 0: any, or after whole rows."""
    factors: Factors
    layers: list[AnalogLayer]
    targets: StoredTargets
    errors: ErrorTable

    def length_within(self, budget: int) -> int:
        """The longest plan of at most `budget` cells."""
        return int(self.stops[np.searchsorted(self.stops, budget, side="right") - 1])

    def length_for(self, top: int | None) -> int:
        """The plan's own length; or with `top`, that of another beginning of its order."""
        if top is None:
            return self.summary.cells
        if top > len(self.order):
            raise InputError(
                f"--top is {top:,}, and the plan's order ends after {len(self.order):,} cells. "
                f"Plan again with --cells {top}."
            )
        if top < self.stops[1]:
            raise InputError(
                f"--top is {top}; the plan's first step has {self.stops[1]:,} cell(s)."
            )
        return self.length_within(top)
