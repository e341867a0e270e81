"""What summary.json holds. docs/outputs.md explains each key."""

from dataclasses import dataclass

from .records import FORMAT_VERSION, Tree


@dataclass(frozen=True)
class ScreenFigures:
    """What one screening rule keeps."""

    level: float
    retained: int
    threshold: float | None
    retained_sum: float
    expected_false: float


@dataclass(frozen=True)
class LayerFigures:
    layer: int
    layer_name: str
    weights: int
    retained: int
    retained_sum: float


@dataclass(frozen=True)
class GroupSum:
    """Inputs that the user named together. The sums leave out their interactions."""

    name: str
    inputs: int
    first_order_sum: float
    retained: int
    retained_sum: float


@dataclass(frozen=True)
class HistoryPoint:
    """Both screens at an earlier sample size."""

    samples: int
    threshold: float | None
    retained_sigmas: int
    retained_fdr: int


@dataclass(frozen=True)
class CheckFigures:
    """The self-check of fitted main effects."""

    samples: int
    slope: float
    slope_error: float
    r_squared: float
    index_sum: float
    passed: bool
    weak: bool | None = None
    """True if it did not pass only because the main effects explain next to nothing."""


@dataclass(frozen=True, kw_only=True)
class OutputSummary:
    mean: float
    std: float
    skewness: float
    threshold: float | None
    retained: int
    retained_sum: float
    retained_sum_interval: tuple[float, float] | None = None
    """At 95%, from the gradient method."""
    expected_false: float
    rule: str
    limits: dict[str, int | float]
    sigma: float
    sigma_source: str
    retained_sums: dict[str, float]
    screens: dict[str, ScreenFigures]
    warnings: list[str]
    nominal: float | None
    history: list[HistoryPoint] | None = None
    layers: list[LayerFigures]
    groups: list[GroupSum] | None = None
    check: CheckFigures | None = None


@dataclass(frozen=True)
class DigitalShare:
    """The weights that no crossbar holds. Biases and normalization's scales do not count."""

    weights: int
    share: float
    layers: list[str]
    """Largest first."""


@dataclass(frozen=True, kw_only=True)
class Summary:
    format_version: int = FORMAT_VERSION
    name: str
    method: str
    samples: int
    dropped_rows: int | None = None
    complete: bool
    inputs: int
    digital: DigitalShare | None = None
    simulator: str | None
    """None for a table that `analyze` read."""
    inference: str | None = None
    images: int | None = None
    seconds: float | None = None
    versions: dict[str, str]
    notes: list[str] | None = None
    warnings: list[str] | None = None
    outputs: dict[str, OutputSummary]
    settings: Tree
    """As they were written, whatever keys later releases add."""
