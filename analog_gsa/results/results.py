"""What a run found: the contents of results.h5, from which every export and report comes."""

import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..errors import InputError, suggest
from ..experiment.identity import Marks
from ..experiment.schema import IN_MEMORY, Experiment
from ..hardware.layout import ChipLayout
from ..hardware.mapped_layer import LayerMapping, MappedLayer
from ..hardware.measured.curve import MeasuredCurve
from ..hardware.tiles import Tiling
from ..networks.layers import AnalogLayer
from .lists import best_first
from .summary import Summary


@dataclass(frozen=True)
class IndexColumns:
    """One output's indices, each of shape (inputs,), under their names in indices.csv."""

    first_order: np.ndarray
    standard_error: np.ndarray
    ci_low: np.ndarray
    ci_high: np.ndarray
    p_value: np.ndarray
    mean_square_gradient: np.ndarray | None = None
    bounds_total_index: np.ndarray | None = None


@dataclass(frozen=True)
class Histogram:
    counts: np.ndarray
    edges: np.ndarray


@dataclass(frozen=True)
class Effect:
    """The output's `mean` over stretches [left, right) of one input, and their `share` of rows."""

    left: np.ndarray
    right: np.ndarray
    share: np.ndarray
    mean: np.ndarray
    error: np.ndarray | None = None
    """The mean's standard error; None for a fitted curve."""


@dataclass(frozen=True)
class CheckPoints:
    """The self-check's realizations: the sum of the fitted main effects, and the true output."""

    predicted: np.ndarray
    actual: np.ndarray


@dataclass(frozen=True)
class OutputArrays:
    columns: IndexColumns
    significant: np.ndarray
    """Which inputs pass the screen."""
    retained: np.ndarray
    """Which of those are on the list."""
    histogram: Histogram
    effects: dict[int, Effect]
    """The main effects of the top inputs, by their numbers."""
    categories: dict[int, list[str]] = field(default_factory=dict)
    """The words of those top inputs that are text."""
    check: CheckPoints | None = None

    def listed(self) -> np.ndarray:
        """The inputs on the list, best first."""
        retained = np.flatnonzero(self.retained)
        return retained[best_first(self.columns.first_order[retained])]


@dataclass(frozen=True)
class Origin:
    """What a folder without a study, and so without a checkpoint, knows of its subject."""

    fingerprint: Marks
    nominal: list[float | None]
    """The metrics without programming errors, once there are data to score them on."""
    data_dir: str | None = None
    random_stream: int = 1
    scored_on: str | None = None
    """The digest of the examples that `nominal` and any verification are for."""


@dataclass(frozen=True)
class Results:
    """Inputs are the weights of `layers`, one layer after the other, or else `input_names`."""

    summary: Summary
    outputs: list[OutputArrays]
    """In the order of `summary.outputs`."""
    layers: list[AnalogLayer] = field(default_factory=list)
    conductances: dict[str, np.ndarray] = field(default_factory=dict)
    """What earlier releases stored in place of `mappings`: each column of `mapping_table`."""
    tilings: list[Tiling] = field(default_factory=list)
    """One per layer, if the arrays have a largest size."""
    measured: list[MeasuredCurve] = field(default_factory=list)
    """The devices that come from the user's own measurements."""
    input_names: list[str] = field(default_factory=list)
    origin: Origin | None = None
    """It is set only where a plan was made without a study. There are then no `outputs`."""
    mappings: list[LayerMapping] = field(default_factory=list)

    @cached_property
    def layout(self) -> ChipLayout:
        return ChipLayout(list(map(MappedLayer, self.layers, self.mappings)))

    @property
    def has_indices(self) -> bool:
        return self.origin is None

    def no_indices(self) -> str:
        return (
            f"{self.summary.name} was planned without a study, so it has no Sobol' indices. For "
            "those, run its experiment into another folder."
        )

    def require_indices(self) -> None:
        if not self.has_indices:
            raise InputError(self.no_indices())

    @property
    def output_names(self) -> list[str]:
        if self.has_indices:
            return list(self.summary.outputs)
        return [metric.label for metric in self.experiment.metrics]

    def nominal(self, name: str) -> float | None:
        """An output without programming errors."""
        if self.origin:
            return self.origin.nominal[self.output_number(name)]
        return self.summary.outputs[name].nominal

    def digital(self, name: str) -> float | None:
        """An output of the model as given. Folders of earlier releases lack it."""
        return (self.summary.digital_metrics or {}).get(name)

    @cached_property
    def experiment(self) -> Experiment:
        """The settings of a run that has layers."""
        return Experiment.model_validate(self.summary.settings)

    @property
    def table_format(self) -> str:
        """The format of the indices and of the priority list: "csv" or "parquet"."""
        return self.summary.settings.get("tables", "csv")

    def command(self, name: str, folder: str, options: Mapping[str, str | float]) -> str:
        """Write a command for the shell, or for Python if the model or data were given there."""
        settings, is_export = self.summary.settings, name == "export"
        if IN_MEMORY in str([settings.get(key) for key in ("network", "data", "metrics")]):
            arguments = ["'list.csv'"] * is_export + [f"{k}={v!r}" for k, v in options.items()]
            return f"run.{name}({', '.join(arguments)})"
        flags = [word for key, value in options.items() for word in (f"--{key}", str(value))]
        return shlex.join(["analog-gsa", name, folder, *flags, *["-o", "list.csv"] * is_export])

    def output_name(self, wanted: str | None) -> str:
        """`wanted`, having checked it; by default the first output's name."""
        names = self.output_names
        if wanted is not None and wanted not in names:
            raise InputError(f"The run has no output '{wanted}'. {suggest(wanted, names)}")
        return next(iter(names)) if wanted is None else wanted

    def output_number(self, name: str) -> int:
        return self.output_names.index(name)

    def arrays(self, name: str) -> OutputArrays:
        self.require_indices()
        return self.outputs[self.output_number(name)]
