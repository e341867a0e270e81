"""state.h5: all that a run needs to resume, and to report without its network."""

from dataclasses import dataclass, field, fields

import numpy as np

from .._support import _memory
from ..experiment.identity import Marks
from ..experiment.schema import Experiment, PlanSection
from ..hardware.device import Device
from ..hardware.mapped_layer import LayerMapping
from ..hardware.measured.curve import MeasuredCurve
from ..hardware.tiles import Tiling
from ..networks.layers import AnalogLayer
from ..results.folder import STATE, RunFolder
from ..results.hdf5 import load_tree, save_tree
from ..results.records import plain, rebuild
from ..results.summary import DigitalShare, HistoryPoint
from ..results.tables import Table, csv_bytes
from ..sobol.fit import Agreement
from ..sobol.result import SobolResult
from ..sobol.sum_errors import SumErrors
from ..subject.subject import Earlier
from .memory import detail_of, require_memory
from .study import Study
from .tally import Tally, TallyState

_MOST_CSV_BYTES = 1e9


def _table_cautions(study: Study) -> list[str]:
    experiment, subject = study.experiment, study.subject
    outputs = [metric.label for metric in experiment.metrics]
    size = csv_bytes(subject.layers, outputs, subject.layout.devices, study.needs_gradients)
    if experiment.tables != "csv" or size <= _MOST_CSV_BYTES:
        return []
    return [
        f"This run writes about {size / 1e9:,.1f} GB of CSV. With 'tables: parquet' (--set "
        "tables=parquet) its tables take about a sixth of that. The key may change on resuming."
    ]


@dataclass
class Provenance:
    """What a run was made with."""

    simulator: str
    inference: str
    versions: dict[str, str]
    fingerprint: Marks
    images: int
    nominal: list[float]
    """The metrics without programming errors."""
    data_dir: str | None = None
    digital: DigitalShare | None = None
    digital_metrics: dict[str, float] | None = None
    errorless_layers: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tilings: list[Tiling] = field(default_factory=list)
    measured: list[MeasuredCurve] = field(default_factory=list)
    random_stream: int = 1

    @classmethod
    def of(cls, study: Study) -> "Provenance":
        data_dir, description = study.subject.supplied.data_dir, study.subject.describe()
        return cls(
            simulator=study.subject.sampler.name,
            inference=study.subject.inference.name,
            versions=study.subject.versions(),
            fingerprint=study.subject.fingerprint.marks,
            images=len(study.subject.examples),
            nominal=study.subject.nominal.tolist(),
            data_dir=str(data_dir) if data_dir else None,
            digital=description.digital,
            digital_metrics=description.digital_metrics,
            errorless_layers=description.errorless_layers,
            cautions=[*description.warnings, *_table_cautions(study)],
            notes=description.notes,
            tilings=study.subject.layout.tilings,
            measured=list(study.subject.sampler.measured),
            random_stream=study.subject.random_stream,
        )


@dataclass(frozen=True)
class SelfCheck:
    """Fitted main effects against the true metrics, on fresh realizations."""

    samples: int
    """How many realizations the fit had seen."""
    verdicts: list[Agreement]
    predicted: np.ndarray
    """(fresh realizations, metrics), like `actual`."""
    actual: np.ndarray
    conductances: dict[int, np.ndarray]
    """The top weights' conductances in those realizations, by the weights' numbers."""
    sum_errors: SumErrors | None = None
    subset: int | None = None
    """How many examples each fresh realization was scored on, unless that was all of them."""
    evaluations: int | None = None
    """The `check_samples` that it was made for. Older files lack it, and have a row for each."""

    def is_made_for(self, check_samples: int) -> bool:
        return (self.evaluations or len(self.actual)) == check_samples


@dataclass(kw_only=True)
class _Contents:
    """The parts of a checkpoint that have the same form in memory as in the file."""

    experiment: Experiment
    provenance: Provenance
    layers: list[AnalogLayer]
    devices: list[Device]
    effective_targets: np.ndarray
    """(weights,), as shares of Gmax."""
    seconds: float = 0.0
    snapshots: list[list[HistoryPoint]] = field(default_factory=list)
    """Per sample count, a point per metric."""
    bounds_total_index: np.ndarray | None = None
    """Where the mean squared gradient bounds the total index, (weights, metrics)."""
    check: SelfCheck | None = None
    mappings: list[LayerMapping] = field(default_factory=list)
    conductances: Table = field(default_factory=dict)
    """Only earlier releases stored these, in place of `mappings`."""


@dataclass(kw_only=True)
class _Stored(_Contents):
    samples: int
    tally: TallyState


@dataclass(kw_only=True)
class Checkpoint(_Contents):
    tally: Tally

    @classmethod
    def begin(cls, study: Study) -> "Checkpoint":
        bounds = None
        require_memory(study.experiment, study.subject.sampler)
        if study.needs_gradients:
            # Poincaré's inequality needs a normal error and the metric's own gradient.
            exact = [not metric.smoothed for metric in study.subject.metrics]
            bounds = np.outer(study.subject.sampler.normal_errors(), exact)
        return cls(
            experiment=study.experiment,
            provenance=Provenance.of(study),
            layers=study.subject.layers,
            devices=study.subject.devices,
            effective_targets=study.subject.sampler.effective,
            mappings=study.subject.layout.mappings,
            bounds_total_index=bounds,
            tally=Tally.begin(study.experiment, study.subject.sampler),
        )

    @classmethod
    def load(cls, folder: RunFolder) -> "Checkpoint":
        path = folder.path / STATE
        stored = rebuild(_Stored, load_tree(path), path)
        contents = {entry.name: getattr(stored, entry.name) for entry in fields(_Contents)}
        return cls(**contents, tally=stored.tally.restore())

    def save(self, folder: RunFolder) -> None:
        contents = {entry.name: getattr(self, entry.name) for entry in fields(_Contents)}
        stored = _Stored(**contents, samples=self.tally.count, tally=self.tally.state())
        save_tree(folder.path / STATE, plain(stored))

    def share_arrays(self, study: Study) -> None:
        """Drop its copies of what `study` holds as well, which must be this run's own study."""
        subject = study.subject
        self.layers, self.mappings, self.conductances = subject.layers, subject.layout.mappings, {}

    def result(self, intervals: bool = True) -> SobolResult:
        """The indices so far. Screening them needs no `intervals`, which saves memory."""
        _memory.release(len(self.effective_targets))  # or the results come on top of freed arrays
        return self.tally.result(self.output_names, detail_of(self.experiment, intervals))

    def save_with_experiment(self, folder: RunFolder) -> None:
        """Write the state, and then the experiment with its defaults filled in."""
        self.save(folder)
        folder.save_experiment(self.experiment)

    def earlier(self, plan: PlanSection) -> Earlier:
        return Earlier(self.layers, plan, self.provenance.random_stream)

    @property
    def analog_layers(self) -> list[str]:
        """The names of the run's analog layers.

        A later release may know more kinds of layer. In this run they stay digital.
        """
        return [layer.name for layer in self.layers]

    @property
    def output_names(self) -> list[str]:
        return [metric.label for metric in self.experiment.metrics]

    @property
    def current_check(self) -> SelfCheck | None:
        """The self-check, if it was made on the present samples."""
        return self.check if self.check and self.check.samples == self.tally.count else None
