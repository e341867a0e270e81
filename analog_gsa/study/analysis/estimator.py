"""The binned estimator as `analyze` uses it: with a partition chosen before any row counts."""

import numpy as np

from ...experiment.schema import EstimatorSection
from ...sobol import binned
from ...sobol.result import MainEffect, SobolResult


def require_memory(settings: EstimatorSection, inputs: int, outputs: int) -> None:
    bins = binned.streamed_bins(settings.bins, settings.partition)
    binned.require_memory(inputs, outputs, bins, 8 * settings.initial_samples)


class TableEstimator:
    """`sample` (n, inputs) gives the bins' edges, and is not counted."""

    def __init__(self, settings: EstimatorSection, sample: np.ndarray, outputs: list[str]) -> None:
        self._sobol = binned.BinnedSobol.from_sample(sample, settings.bins, settings.partition)
        self._outputs = tuple(outputs)

    def update(self, x: np.ndarray, y: np.ndarray) -> None:
        if len(x):
            self._sobol.update(x, y)

    def result(self, added_variance: np.ndarray | float = 0.0) -> SobolResult:
        """The indices, as shares of the outputs' variance plus `added_variance` (outputs,)."""
        return self._sobol.result(noise_variance=-added_variance, output_names=self._outputs)

    def main_effect(self, index: int, output: int) -> MainEffect:
        return self._sobol.main_effect(index, output)
