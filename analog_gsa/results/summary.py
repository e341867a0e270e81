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
class LayersSum:
    """One layer, or several that are alike or form a block."""

    name: str
    layers: list[int]
    weights: int
    first_order_sum: float


@dataclass(frozen=True)
class LineSum:
    """One column or row of a layer's crossbar."""

    layer: int
    layer_name: str
    number: int
    weights: int
    first_order_sum: float


@dataclass(frozen=True)
class LeadingLines:
    """How much a few of the `count` columns, or rows, hold."""

    count: int
    leading: int
    """A hundredth of `count`. The next two figures are of so many lines with the largest sums."""
    leading_weights: int
    leading_sum: float
    top: list[LineSum]


@dataclass(frozen=True)
class Grain:
    """A large network's indices, summed over its parts. Each list has the largest sum first."""

    first_order_sum: float
    """The sum over the whole network."""
    listed_only: bool
    """Whether all these sums count only the weights on the list."""
    layers: list[LayersSum]
    """The leading ten."""
    kinds: list[LayersSum]
    """The same layer of every repeated block, such as `h.*.mlp.c_fc`."""
    blocks: list[LayersSum]
    """All layers of one repeated block, such as `h.3`."""
    columns: LeadingLines
    rows: LeadingLines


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
    images: int | None = None
    """How many examples each of its `samples` was scored on, unless that was all of them."""


@dataclass(frozen=True, kw_only=True)
class OutputSummary:
    grain: Grain | None = None
    """Where the variance lies. Only a large network has this."""
    mean: float
    std: float
    skewness: float
    threshold: float | None
    retained: int
    retained_sum: float
    retained_sum_interval: tuple[float, float] | None = None
    """The sum's 95% interval, which only the gradient method gives."""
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
    """The names of the digital layers, the largest first."""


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
    digital_metrics: dict[str, float] | None = None
    """Each metric of the model as given, with no mapping and no circuits."""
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
    """The experiment's keys as they were written, whatever keys later releases add."""
