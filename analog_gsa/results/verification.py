"""What verification.json holds. docs/outputs.md explains each key."""

from dataclasses import dataclass

from .records import FORMAT_VERSION

Interval = tuple[float, float]
"""The ends of a 95% confidence interval."""

NO_WEIGHTS, ALL_WEIGHTS = "none", "all"
"""What the two bounding entries have for `ranking`."""

RECALIBRATED = "recalibrated:"
"""It begins the `ranking` of a procedure whose drifting chips are calibrated again at their age."""


@dataclass(frozen=True, kw_only=True)
class Spread:
    """A metric over realizations."""

    mean: float
    mean_interval: Interval
    std: float
    std_interval: Interval
    p5: float
    p5_interval: Interval

    def value(self, statistic: str) -> float:
        return getattr(self, statistic)

    def interval(self, statistic: str) -> Interval:
        return getattr(self, f"{statistic}_interval")


@dataclass(frozen=True)
class Cost:
    """Operations on devices, beyond writing each once."""

    writes: float
    reads: float
    write_share: float | None
    """The share of the writes that verifying every cell would take; None if that takes none."""
    share: float | None
    """The share of the time that verifying every cell would take."""
    products: float | None = None
    seconds: float | None = None
    """The time for these writes, reads and products."""
    whole_seconds: float | None = None
    """That time, and the time to write each device once."""
    failures: float | None = None
    """Devices per chip that write-verify left outside its tolerance; None without a tolerance."""


@dataclass(frozen=True)
class TargetOutcome:
    statistic: str
    value: float
    reached: bool
    cheapest: bool | None = None
    """Whether it is the cheapest of several rankings that were searched."""


@dataclass(frozen=True)
class AtAge:
    days: float
    calibrated_again: bool
    again_cost: Cost | None = None
    """The cost of calibrating again, once."""
    target: TargetOutcome | None = None


@dataclass(frozen=True, kw_only=True)
class Measurement(Spread):
    """One procedure, on the study's examples."""

    format_version: int = FORMAT_VERSION
    output: str
    ranking: str
    weights: int
    variance_fall: float
    variance_fall_interval: Interval
    predicted_variance_fall: float | None
    held_out: Spread | None
    screened_list: bool
    factor: float | None
    """How many times smaller a precise cell's error is, or None if write-verify sets that."""
    precision: dict[str, bool | int | float | str] | None = None
    """The keys of `verify` that describe writing and reading."""
    cost: Cost | None = None
    samples: int
    run_samples: int
    beats_sobol: list[str] | None = None
    beats_calibration: list[str] | None = None
    quoted: bool | None = None
    """Whether this is its ranking's own length."""
    whole_plan: bool | None = None
    behind: dict[str, list[str]] | None = None
    """For a plan: the rankings that beat it at this budget, with the statistics."""
    target: TargetOutcome | None = None
    warnings: list[str] | None = None
    age: AtAge | None = None
    """The chips' age, if this is a point on a curve against time."""
    calibrated_again: bool | None = None
    """On a drifting device, without `age`: whether corrections are set when the network runs."""
    again_cost: Cost | None = None
    """For a recalibrated procedure, the part of `cost` that each further calibration takes."""

    @property
    def way(self) -> str:
        """The procedure's name, whether or not its chips were calibrated again."""
        return self.ranking.removeprefix(RECALIBRATED)

    @property
    def is_on_budget_curve(self) -> bool:
        """Whether it is neither the end of a search nor a point in time."""
        return self.target is None and self.age is None

    @property
    def is_quoted(self) -> bool:
        return bool(self.quoted or self.screened_list or self.whole_plan)
