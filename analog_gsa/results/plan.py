"""A programming plan: the contents of plan.h5, which is all that programming a chip needs."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..crossbar import LargeArray
from ..errors import InputError
from ..experiment.schema import VerifySection
from ..hardware.layout import ChipLayout
from ..hardware.mapped_layer import LayerMapping, MappedLayer
from ..hardware.periphery import Periphery
from ..hardware.stuck import Stuck
from ..mapping.ranges import Currents
from ..networks.layers import AnalogLayer
from .records import FORMAT_VERSION
from .verification import TargetOutcome

LARGE_ARRAYS = frozenset({"weights", "conductances", "vectors", "fishers", "start"})
"""The fields that are a `LargeArray`."""
START_STEP = np.float32(1 / 32767)
"""Of Gmax. No device resolves it, and it halves what a plan stores of `LayerRounds.start`."""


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
    rounds: int | None = None
    """None for a plan that reads single devices, like `probes` and `products`."""
    probes: int | None = None
    products: int | None = None
    longest: int
    """The most cells that the stored order reaches."""
    loss_without: float
    loss_with: float = 0.0
    calibration: str
    calibration_images: int
    prediction_images: int | None = None
    """How many of those were held back from the fit that the losses are predicted for."""
    damping: float | None = None
    study_images_seen: int
    """How many of the study's examples are among the calibration examples."""
    precision: VerifySection
    target: TargetOutcome | None = None
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class ErrorTable:
    """A device's error after one ordinary write, against its target. All are shares of Gmax."""

    conductance: np.ndarray
    """(layers, points), rising."""
    mean: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True)
class Factors:
    """For each step of the plan's order, its row of a column's pivoted Cholesky factor.

    A column is the weights `first`, `first + stride`, ..., of which there are `depth`.
    """

    first: np.ndarray
    stride: np.ndarray
    depth: np.ndarray
    values: np.ndarray
    """All the rows, one after the other."""


@dataclass(frozen=True)
class RealInputs:
    """What one layer multiplies when the network runs, as the chip would be given it."""

    vectors: LargeArray
    """(n, rows), within ±1. The usual calibration multiplies these."""
    peak: float
    """The input, after its row's gain, that 1 stands for."""
    adc_range: float
    """The range of a single ADC for the whole product, which would round as the real ones do."""
    converters: Periphery | Currents | None = None
    """The layer's converters under `inference: crosssim`. Earlier plans lack `Currents`."""

    def full_scale_current(self, keys: VerifySection) -> float:
        """The range that the layer's ADCs need, in shares of Gmax, as `keys.adc_range` is."""
        converters = self.converters
        if isinstance(converters, Currents):
            return keys.adc_range or converters.fitted_range(bool(keys.unsigned_inputs))
        if converters and converters.limits.size:
            return float(converters.limits.max())
        return keys.adc_range or self.adc_range


@dataclass(frozen=True)
class LayerRounds:
    """How one layer is written in rounds."""

    round_of_row: np.ndarray
    """(rows,), from 0."""
    directions: list[np.ndarray]
    """Per round, the probes (probes, rows) that follow it, before they are fitted to converters."""
    fishers: list[LargeArray]
    """Per block, its damped Fisher matrix. The last row is the offset's."""
    offset_probes: int = 1
    """So many of the last round's probes come first, and are all that an offset needs."""
    start: LargeArray | None = None
    """The effective conductances to shift from, if those are not the network's own.

    They have the shape of the weights, and are whole numbers of `START_STEP` in a new plan.
    """

    def start_in(self, mapped: MappedLayer) -> np.ndarray:
        """What a chip without errors would be given (weights,), in a layer or a block of it."""
        if self.start is None:
            return mapped.wanted()
        start = self.start[..., mapped.columns].ravel()
        return start * START_STEP if start.dtype == np.int16 else start


@dataclass(frozen=True)
class StoredPlan:
    summary: PlanSummary
    order: np.ndarray
    """Weights, best first. The plan is the first `summary.cells`; so is any length in `stops`."""
    stops: np.ndarray
    """The lengths at which the order may be cut, rising from 0: any, or after whole rows."""
    layers: list[AnalogLayer]
    mappings: list[LayerMapping]
    errors: ErrorTable
    factors: Factors | None = None
    """A plan that reads single devices has these, and any other has `rounds`."""
    rounds: list[LayerRounds] | None = None
    inputs: list[RealInputs] | None = None
    fitted_on: np.ndarray | None = None
    """The `content_hashes` of its calibration examples."""
    is_calibrated: bool | None = None
    """Whether the chip ends any programming with the usual calibration (`device.calibration`)."""
    defects: Stuck | None = None
    """The stuck devices that the user's defect map lists."""
    identity: str | None = None
    """The hash by which chip folders know a plan that an earlier release made."""

    @cached_property
    def layout(self) -> ChipLayout:
        return ChipLayout(list(map(MappedLayer, self.layers, self.mappings)), self.defects)

    def table_of_rounds(self) -> dict[str, np.ndarray]:
        """Each crossbar row's `layer` and `row`, and the `round` that writes it, counted from 1."""
        assert self.rounds
        sizes = [layer.shape[0] for layer in self.layers]
        return {
            "layer": np.repeat([layer.number for layer in self.layers], sizes),
            "row": np.concatenate([np.arange(size) for size in sizes]),
            "round": np.concatenate([rounds.round_of_row for rounds in self.rounds]) + 1,
        }

    def require_reads(self) -> None:
        if self.rounds:
            raise InputError(
                "This plan is read by products, in rounds, and reads no single cell. Program a "
                "chip with `analog-gsa program`, or with plan.program(chip)."
            )

    def length_within(self, budget: int) -> int:
        """The longest plan of at most `budget` cells."""
        return length_within(budget, self.stops)

    def length_for(self, top: int | None) -> int:
        """The plan's own length; or with `top`, that of another beginning of its order."""
        if top == 0 and not self.rounds:
            raise InputError("--top is 0, and a plan without rounds needs at least one cell.")
        return self.summary.cells if top is None else length_for(top, self.stops)


def length_within(budget: int, stops: np.ndarray) -> int:
    """The last of `stops` that is within a budget of cells."""
    return int(stops[np.searchsorted(stops, budget, side="right") - 1])


def length_for(top: int, stops: np.ndarray) -> int:
    """As `length_within`, but refuse a user's `top` below the first step or beyond the last."""
    if top > stops[-1]:
        raise InputError(
            f"--top is {top:,}, and the plan's order ends after {stops[-1]:,} cells. "
            f"Plan again with --cells {top}."
        )
    if top < 0 or (len(stops) > 1 and 0 < top < stops[1]):
        raise InputError(f"--top is {top}; the plan's first step has {stops[:2][-1]:,} cell(s).")
    return length_within(top, stops)
