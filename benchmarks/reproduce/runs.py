"""Running one study, or going on with it, and reading from it what the paper reports."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from analog_gsa import InputError, run_experiment
from analog_gsa.results.folder import RunFolder
from analog_gsa.results.results import Results
from analog_gsa.results.summary import OutputSummary

from .columns import Column
from .listing import listing_of
from .noise import BinnedStudy


@dataclass(frozen=True)
class Finished:
    """A finished run of one metric."""

    results: Results

    @property
    def output(self) -> OutputSummary:
        return next(iter(self.results.summary.outputs.values()))

    @property
    def indices(self) -> np.ndarray:
        return self.results.outputs[0].columns.first_order

    @property
    def errors(self) -> np.ndarray:
        return self.results.outputs[0].columns.standard_error

    @property
    def layers(self) -> np.ndarray:
        """Each weight's layer."""
        layers = self.results.layers
        return np.repeat([layer.number for layer in layers], [layer.size for layer in layers])

    @property
    def images(self) -> int:
        assert self.results.summary.images is not None
        return self.results.summary.images

    @property
    def can_predict(self) -> bool:
        """Whether this is a gradient run that tells the sum of its indices from zero."""
        interval = self.output.retained_sum_interval
        return interval is not None and interval[0] > 0

    def measured(self, title: str, papers_layer: int) -> Column:
        """The figures of a binned run."""
        return Column(
            title=title,
            realizations=self.results.summary.samples,
            images=self.images,
            subset=self.results.experiment.data.subset,
            nominal=self.output.nominal,
            mean=self.output.mean,
            std=self.output.std,
            skewness=self.output.skewness,
            listings=[listing_of(self.indices, self.layers, papers_layer)],
        )

    def predicted(self, title: str, study: BinnedStudy, papers_layer: int) -> Column:
        """The figures that a binned `study` would have, by this gradient run's indices."""
        if not self.can_predict:
            raise InputError(
                f"{self.results.summary.name} is too short to tell how large its indices are, so "
                "nothing can be predicted from it. Give it more realizations."
            )
        assert self.output.retained_sum_interval is not None
        low, high = self.output.retained_sum_interval
        scale_error = float(np.log(high / low)) / (2 * 1.96)
        return Column(
            title=title,
            realizations=study.realizations,
            images=self.images,
            nominal=self.output.nominal,
            mean=self.output.mean,
            std=self.output.std,
            skewness=None if self.results.experiment.data.subset else self.output.skewness,
            listings=study.predict(self.indices, self.layers, papers_layer, scale_error),
        )


@dataclass(frozen=True)
class Runner:
    """Where the runs go, and what all of them share."""

    parent: Path
    simulator: str = "builtin"
    data_dir: Path | None = None

    def run(self, experiment: str, name: str, overrides: Mapping[str, object]) -> Finished:
        """Take the bundled `experiment` to its end, in a folder called `name`."""
        folder = self.parent / self.simulator / name
        settings = {"name": name, "simulator": self.simulator, **overrides}
        run_experiment(experiment, out=folder, overrides=settings, data_dir=self.data_dir)
        finished = Finished(RunFolder(folder).results())
        for warning in finished.output.warnings:
            print(f"Warning from {name}: {warning}", file=sys.stderr)
        return finished
