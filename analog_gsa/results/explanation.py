"""What explanation.json holds. docs/explain.md explains each key."""

from dataclasses import dataclass

from .records import FORMAT_VERSION
from .verification import Interval, Spread

NO_CHANGE = "none"


@dataclass(frozen=True, kw_only=True)
class LayerEffect:
    layer: int
    layer_name: str
    closed: float
    closed_interval: Interval
    total: float
    total_interval: Interval
    first_order_sum: float
    peak_over_rms: float
    mean_without_its_errors: float
    mean_gain: float
    mean_gain_interval: Interval


@dataclass(frozen=True, kw_only=True)
class Remedy(Spread):
    change: str
    nominal: float
    """The metric without errors, so that what the change itself costs shows."""
    mean_gain: float
    mean_gain_interval: Interval
    digital_weights: int = 0
    samples: int | None = None
    """The chips behind these figures. In older files all have `Explanation.remedy_samples`."""


@dataclass(frozen=True, kw_only=True)
class Explanation:
    format_version: int = FORMAT_VERSION
    output: str
    samples: int
    images: int
    """How many examples a realization is scored on for `layers`. The remedies use all of them."""
    remedy_samples: int
    """The chips of each remedy, unless `--quick` stopped it early."""
    mean: float
    nominal: float
    better: int
    """1 if a higher mean is better, -1 if a lower one is, and 0 if neither is."""
    layers: list[LayerEffect]
    remedies: list[Remedy]
    """The first is `NO_CHANGE`."""
    notes: list[str]

    def chips_of(self, remedy: Remedy) -> int:
        return remedy.samples or self.remedy_samples

    @property
    def stopped_early(self) -> list[Remedy]:
        return [remedy for remedy in self.remedies if self.chips_of(remedy) < self.remedy_samples]
