"""The keys of the dictionaries that `Run`, `Plan` and the functions return and take.

These types let an editor complete and check a key. At run time every one is a plain `dict`. A
`NotRequired` key is absent where it does not apply. docs/outputs.md has more on each figure.
"""

from collections.abc import Sequence
from typing import Any, Literal, NotRequired, TypedDict

import numpy as np

IntervalList = list[float]
"""The lower and the upper end of a 95% confidence interval."""


# Run.summary


class ScreenDict(TypedDict):
    """What one screening rule keeps."""

    level: float
    """The rule's number of sigmas, or its false discovery rate."""
    retained: int
    threshold: float | None
    """The index that an input needs to pass; None if the rule has none because nothing passes."""
    retained_sum: float
    expected_false: float
    """How many of the retained inputs are expected to have no effect."""


class LayerSumDict(TypedDict):
    """How many of one layer's weights pass the screen, and the sum of their indices."""

    layer: int
    layer_name: str
    weights: int
    retained: int
    retained_sum: float


class GroupSumDict(TypedDict):
    """Inputs that were named together. The sums leave out their interactions."""

    name: str
    inputs: int
    first_order_sum: float
    retained: int
    retained_sum: float


class HistoryDict(TypedDict):
    """Both screens at an earlier number of samples."""

    samples: int
    threshold: float | None
    retained_sigmas: int
    retained_fdr: int


class SelfCheckDict(TypedDict):
    """How well the fitted main effects predict the output of fresh realizations."""

    samples: int
    slope: float
    slope_error: float
    r_squared: float
    index_sum: float
    passed: bool
    weak: NotRequired[bool]
    """True if it did not pass only because the main effects explain next to nothing."""
    images: NotRequired[int]
    """How many examples each of its `samples` was scored on, unless that was all of them."""


class LayersSumDict(TypedDict):
    """One layer, or several that are alike or form a block."""

    name: str
    layers: list[int]
    weights: int
    first_order_sum: float


class LineSumDict(TypedDict):
    """One column or row of a layer's crossbar."""

    layer: int
    layer_name: str
    number: int
    weights: int
    first_order_sum: float


class LeadingLinesDict(TypedDict):
    """How much the `leading` ones of `count` columns, or rows, hold."""

    count: int
    leading: int
    leading_weights: int
    leading_sum: float
    top: list[LineSumDict]


class GrainDict(TypedDict):
    """A large network's indices, summed over its parts."""

    first_order_sum: float
    listed_only: bool
    layers: list[LayersSumDict]
    kinds: list[LayersSumDict]
    blocks: list[LayersSumDict]
    columns: LeadingLinesDict
    rows: LeadingLinesDict


class OutputDict(TypedDict):
    """One output: its distribution over realizations, and what the screen keeps of its indices."""

    mean: float
    std: float
    skewness: float
    threshold: float | None
    retained: int
    """How many inputs pass the screen."""
    retained_sum: float
    """The sum of their indices, which is the share of the variance that they explain."""
    retained_sum_interval: NotRequired[IntervalList]
    expected_false: float
    rule: str
    limits: dict[str, int | float]
    sigma: float
    """The scale of the noise in an index."""
    sigma_source: str
    retained_sums: dict[str, float]
    screens: dict[str, ScreenDict]
    warnings: list[str]
    nominal: float | None
    """The output without programming errors; None for a table that was analyzed."""
    history: NotRequired[list[HistoryDict]]
    layers: list[LayerSumDict]
    groups: NotRequired[list[GroupSumDict]]
    check: NotRequired[SelfCheckDict]
    grain: NotRequired[GrainDict]


class DigitalDict(TypedDict):
    """The weights that no crossbar holds. Biases and normalization's scales do not count."""

    weights: int
    share: float
    layers: list[str]
    """Largest first."""


class SummaryDict(TypedDict):
    """`Run.summary`, which is what summary.json holds."""

    format_version: int
    name: str
    method: str
    samples: int
    dropped_rows: NotRequired[int]
    complete: bool
    """Whether the run has all the samples that were asked for."""
    inputs: int
    digital: NotRequired[DigitalDict]
    digital_metrics: NotRequired[dict[str, float]]
    """Each metric of the model as given, with no mapping and no circuits."""
    simulator: str | None
    """None for a table that was analyzed."""
    inference: NotRequired[str]
    images: NotRequired[int]
    seconds: NotRequired[float]
    versions: dict[str, str]
    notes: NotRequired[list[str]]
    warnings: NotRequired[list[str]]
    outputs: dict[str, OutputDict]
    """By the output's name."""
    settings: dict[str, Any]
    """The experiment's keys as they were written, by whichever release wrote them."""


# Run.verify and Run.verification


class SpreadDict(TypedDict):
    """A metric over simulated chips: its mean, standard deviation and 5th percentile."""

    mean: float
    mean_interval: IntervalList
    std: float
    std_interval: IntervalList
    p5: float
    p5_interval: IntervalList


class CostDict(TypedDict):
    """Operations on devices, beyond writing each once."""

    writes: float
    reads: float
    write_share: float | None
    """Of the writes that verifying every cell would take; None if that takes none."""
    share: float | None
    """Of the writes and reads that verifying every cell would take, weighed by `read_cost`."""
    products: NotRequired[float]
    seconds: NotRequired[float]
    """The time for these writes, reads and products."""
    whole_seconds: NotRequired[float]
    """That time, and the time to write each device once."""
    failures: NotRequired[float]
    """Devices that write-verify gave up on."""


class TargetDict(TypedDict):
    """The figure that a search aimed at, and whether it got there."""

    statistic: str
    value: float
    reached: bool
    cheapest: NotRequired[bool]
    """Among several rankings that were searched."""


class AgeDict(TypedDict):
    """The age at which an entry was measured."""

    days: float
    calibrated_again: bool
    again_cost: NotRequired[CostDict]
    target: NotRequired[TargetDict]


class VerificationDict(SpreadDict):
    """One entry of `Run.verification`: one programming procedure, at one budget."""

    format_version: int
    output: str
    ranking: str
    weights: int
    """How many weights are programmed precisely."""
    variance_fall: float
    """The share of the output's variance that this removes."""
    variance_fall_interval: IntervalList
    predicted_variance_fall: float | None
    held_out: SpreadDict | None
    """The same metric on examples that the study did not use, if there are any."""
    screened_list: bool
    factor: float | None
    """None where precision is write-verify's."""
    precision: NotRequired[dict[str, bool | int | float | str]]
    """The keys of `verify` that describe writing and reading."""
    cost: NotRequired[CostDict]
    samples: int
    run_samples: int
    beats_sobol: NotRequired[list[str]]
    whole_plan: NotRequired[bool]
    behind: NotRequired[dict[str, list[str]]]
    """For a plan: the rankings that beat it at this budget, with the statistics."""
    target: NotRequired[TargetDict]
    beats_calibration: NotRequired[list[str]]
    quoted: NotRequired[bool]
    """Whether this is its ranking's own length."""
    warnings: NotRequired[list[str]]
    age: NotRequired[AgeDict]
    calibrated_again: NotRequired[bool]
    """On a drifting device, without `age`: whether corrections are set when the network runs."""
    again_cost: NotRequired[CostDict]
    """For a `ranking` that begins with "recalibrated:", what each further calibration takes."""


# Plan.summary


class PrecisionDict(TypedDict):
    """How the chip is written and read. `VerifyKeys` explains each key."""

    samples: int
    factor: float
    tolerance: NotRequired[float]
    tries: int
    read_noise: float
    relaxation: float
    read_cost: float
    adc_bits: NotRequired[int]
    dac_bits: NotRequired[int]
    adc_range: NotRequired[float]
    unsigned_inputs: NotRequired[bool]
    corrections: NotRequired[Literal["gain", "offset", "none"]]
    repeats: NotRequired[int]
    write_time: NotRequired[float]
    read_time: NotRequired[float]
    product_time: NotRequired[float]
    ages: NotRequired[list[float]]


class PlanSummaryDict(TypedDict):
    """`Plan.summary`, which is what plan.json holds."""

    format_version: int
    output: str
    by: str
    """Whether single cells or whole rows were chosen."""
    cells: int
    rows: NotRequired[int]
    columns_read: int
    cells_read: int
    longest: int
    """The most cells that the stored order reaches."""
    loss_without: float
    """The predicted rise in loss from programming errors, without the plan."""
    loss_with: float
    calibration: str
    """Where the calibration examples came from."""
    calibration_images: int
    study_images_seen: int
    """How many of the study's examples served for calibration as well."""
    precision: PrecisionDict
    target: NotRequired[TargetDict]
    warnings: list[str]
    rounds: NotRequired[int]
    probes: NotRequired[int]
    products: NotRequired[int]
    prediction_images: NotRequired[int]
    """How many calibration examples were held back to predict the losses on."""
    damping: NotRequired[float]


# Run.explain


class LayerEffectDict(TypedDict):
    """One layer's part in the output's variance and in the loss of its mean."""

    layer: int
    layer_name: str
    closed: float
    """The share of the variance that this layer's errors explain by themselves."""
    closed_interval: IntervalList
    total: float
    """That share with the interactions with other layers."""
    total_interval: IntervalList
    first_order_sum: float
    peak_over_rms: float
    """The layer's largest weight, over the root mean square of its weights."""
    mean_without_its_errors: float
    mean_gain: float
    mean_gain_interval: IntervalList


class RemedyDict(SpreadDict):
    """The metric after one change to the settings."""

    change: str
    nominal: float
    """The metric without errors, so that what the change itself costs shows."""
    mean_gain: float
    mean_gain_interval: IntervalList
    digital_weights: int
    samples: NotRequired[int]


class ExplanationDict(TypedDict):
    """What `Run.explain` returns, and explanation.json holds."""

    format_version: int
    output: str
    samples: int
    images: int
    """Per realization, for `layers`. The remedies are scored on all of the study's."""
    remedy_samples: int
    mean: float
    nominal: float
    better: int
    """1 if a higher mean is better, -1 if a lower one is, and 0 if neither is."""
    layers: list[LayerEffectDict]
    remedies: list[RemedyDict]
    """The first is the network as it is."""
    notes: list[str]


# evaluate_experiment


class MetricAtAgeDict(TypedDict):
    """One metric at one age. A note or a warning explains any figure that is None."""

    output: str
    days: float | None
    """None where no ages were given, and the devices' settings have no single one."""
    mean: float | None
    std: float | None
    """Like `mean_interval`, None for a single chip."""
    mean_interval: IntervalList | None
    values: list[float | None]
    """Each chip's, in the same order at every age."""


class EvaluationDict(TypedDict):
    """What `evaluate_experiment` returns, and evaluation.json holds."""

    format_version: int
    name: str
    chips: int
    examples: int
    weights: int
    """The analog ones."""
    digital: dict[str, float]
    """Each metric of the model as given."""
    nominal: dict[str, float]
    """Each metric of the model as mapped, but free of errors."""
    results: list[MetricAtAgeDict]
    """Metric by metric, and within each the ages in the order given."""
    drift_compensation: Literal["layer-gain", "gain", "offset", "none"]
    """What was set anew at each age: a gain per layer, or the device's own `calibration`."""
    simulator: str
    inference: str
    notes: list[str]
    warnings: list[str]
    versions: dict[str, str]
    settings: dict[str, Any]
    """The experiment's keys, with all defaults filled in."""


# check_experiment and list_studies


class LayerNoteDict(TypedDict):
    """A layer that has weights: whether it is analog, and if not, why."""

    number: int | None
    """None for a layer that no crossbar could hold."""
    name: str
    kind: str
    weights: int
    in_matrices: int
    """How many of its weights are in kernels, matrices or tables, not in biases or scales."""
    analog: bool
    note: str


class DescriptionDict(TypedDict):
    """What `check_experiment` returns."""

    name: str
    samples: int
    layers: list[LayerNoteDict]
    weights: int
    """The analog ones."""
    digital: DigitalDict
    errorless_layers: list[str]
    images: int
    nominal: dict[str, float]
    """Each metric without programming errors."""
    digital_metrics: dict[str, float]
    """Each metric of the model as given, with no mapping and no circuits."""
    simulator: str
    inference: str
    warnings: list[str]
    notes: list[str]


class StudyDict(TypedDict):
    """One entry of `list_studies`."""

    name: str
    description: str
    samples: int


# Tables: equally long columns by name, ready for `pandas.DataFrame`


class DeviceColumns(TypedDict, total=False):
    """Conductances in siemens, of the devices that the core has.

    A bit-sliced core has them for each slice, and slice 0 is the least significant. The first two
    slices are listed here, and further ones are named likewise.
    """

    g_plus: np.ndarray
    g_minus: np.ndarray
    g: np.ndarray
    g_plus_0: np.ndarray
    g_minus_0: np.ndarray
    g_plus_1: np.ndarray
    g_minus_1: np.ndarray
    g_0: np.ndarray
    g_1: np.ndarray


class _PlacedColumns(DeviceColumns):
    layer: np.ndarray
    row: np.ndarray
    column: np.ndarray


class CellColumns(_PlacedColumns):
    """What `Plan.cells` and `Plan.reads` return. Rows and columns are counted from 0."""

    gain: NotRequired[np.ndarray]
    input_gain: NotRequired[np.ndarray]


class TargetColumns(_PlacedColumns):
    """What `Plan.retarget` returns."""

    at_limit: np.ndarray
    """True where a target hit the device's range."""


class PriorityColumns(DeviceColumns):
    """What `Run.priority` returns: the columns of priority.csv, for one output."""

    rank: np.ndarray
    output: np.ndarray
    input: NotRequired[np.ndarray]
    """For a table that was analyzed. A network has `layer` to `weight` instead."""
    layer: NotRequired[np.ndarray]
    layer_name: NotRequired[np.ndarray]
    kernel_index: NotRequired[np.ndarray]
    """The weight's place in the framework's own array, such as "2:0:5"."""
    row: NotRequired[np.ndarray]
    column: NotRequired[np.ndarray]
    weight: NotRequired[np.ndarray]
    tile: NotRequired[np.ndarray]
    """With `tile_row` and `tile_column`, only where layers are split into tiles."""
    tile_row: NotRequired[np.ndarray]
    tile_column: NotRequired[np.ndarray]
    first_order: np.ndarray
    standard_error: np.ndarray
    ci_low: np.ndarray
    ci_high: np.ndarray
    p_value: np.ndarray
    mean_square_gradient: NotRequired[np.ndarray]
    """With `bounds_total_index`, only from the gradient method."""
    bounds_total_index: NotRequired[np.ndarray]


# Keyword arguments. None leaves a key as the experiment has it.


class VerifyKeys(TypedDict, total=False):
    """The keys of an experiment's `verify`, which `Run.verify` and `Run.plan` take."""

    samples: int | None
    """How many chips are simulated."""
    factor: float | None
    """Precise programming divides a device's error by this."""
    tolerance: float | None
    """In place of `factor`: write and verify until a device is within this share of Gmax."""
    tries: int | None
    """The most writes of one device under `tolerance`."""
    read_noise: float | None
    """A read's error, as a multiple of the device's programming error."""
    relaxation: float | None
    """How far devices move after programming, as a share of Gmax."""
    read_cost: float | None
    """What a read costs, where a write costs 1."""
    adc_bits: int | None
    """The bits of the converter that reads a product; 0 for none."""
    dac_bits: int | None
    """The bits of the converter that drives a product's inputs; 0 for none."""
    adc_range: float | None
    """The largest product that the ADC converts, in units of Gmax; by default fitted."""
    unsigned_inputs: bool | None
    """Whether the chip takes only inputs that are not negative."""
    corrections: Literal["gain", "offset", "none"] | None
    """Which digital corrections the chip can apply to a column."""
    repeats: int | None
    """How often each probe is taken; by default as often as its read noise needs."""
    write_time: float | None
    """Seconds to write one device."""
    read_time: float | None
    """Seconds to read one device, in place of `read_cost`."""
    product_time: float | None
    """Seconds for one product of a layer."""
    ages: str | Sequence[float | str] | None
    """Ages to measure at, in days or with a unit, such as "1h, 1d, 1y"."""


class ExplainKeys(TypedDict, total=False):
    """The keys of an experiment's `explain`, which `Run.explain` takes."""

    samples: int | None
    """Realizations for the layers' indices."""
    subset: int | None
    """Examples for each of those realizations."""
    remedy_samples: int | None
    """Realizations for each remedy."""
