"""A study's realizations: from their numbers to conductances and metric values."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from .._support import _threads
from ..data.examples import Examples
from ..errors import InputError
from ..experiment.reader import Source
from ..experiment.schema import Experiment
from ..networks.metrics.evaluation import Evaluation
from ..networks.metrics.gradients import metric_gradients
from ..sobol.methods import METHODS
from ..subject.streams import Seeds, Stream, signatures
from ..subject.subject import Earlier, Subject, means
from ..subject.supplied import Supplied


@dataclass(frozen=True)
class Records:
    """What is kept of each realization, a row each."""

    y: np.ndarray
    """The metrics, (n, metrics)."""
    noise: np.ndarray
    """Their sampling variance from subsets of the examples, (n, metrics)."""
    signature: np.ndarray
    """(n,); see `streams.signatures`."""

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice) -> "Records":
        return Records(self.y[rows], self.noise[rows], self.signature[rows])

    @classmethod
    def joined(cls, parts: Sequence["Records"]) -> "Records":
        columns = zip(*((part.y, part.noise, part.signature) for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))


@dataclass(frozen=True)
class Batch:
    """Consecutive realizations."""

    x: np.ndarray
    """Effective conductances as shares of Gmax, (n, weights)."""
    records: Records
    gradients: np.ndarray | None = None
    """The metrics' gradients with respect to `x`, (n, metrics, weights)."""


class Study:
    """Draws and evaluates a subject's realizations.

    It refuses a subject that the experiment's method cannot run on.
    """

    def __init__(self, subject: Subject) -> None:
        self.subject, self.experiment = subject, subject.experiment
        self.needs_gradients = METHODS[self.experiment.method].needs_gradients
        subset = self.experiment.data.subset
        for metric in subject.metrics:
            if subset and not metric.per_example:
                raise InputError(
                    f"{metric.where} returns one number for all examples, and data.subset needs a "
                    "mean over examples. Return one value per example, or remove data.subset."
                )
        if self.needs_gradients:
            few = subject.examples[: subject.network.chunk][:subset]
            room = np.empty((len(subject.metrics), subject.layout.size), np.float32)
            self._gradients(subject.sampler.effective, few, out=room)

    @property
    def batch_limit(self) -> int:
        """The most realizations to hold at once."""
        return self.subject.batch_limit(1 + len(self.subject.metrics) * self.needs_gradients)

    def realize(self, indices: range, spent: Batch | None = None) -> Batch:
        """The study's own realizations with these numbers.

        A `spent` batch that is at least as long is overwritten. That saves the time in which the
        system clears fresh memory, which is up to a tenth of a gradient realization.
        """
        n, metrics, weights = len(indices), len(self.subject.metrics), self.subject.layout.size
        x = spent.x[:n] if spent else np.empty((n, weights), np.float32)
        gradients = None
        if spent and spent.gradients is not None:
            gradients = spent.gradients[:n]
        elif self.needs_gradients:
            gradients = np.empty((n, metrics, weights), np.float32)
        seeds = Stream.STUDY.seeds(self.experiment.seed, indices)
        subset_seeds = Stream.SUBSET.seeds(self.experiment.seed, indices)
        return self._fill(x, gradients, seeds, subset_seeds, self.experiment.data.subset)

    def realize_afresh(self, indices: range, subset: int | None) -> Batch:
        """Realizations that the estimator never sees, each on `subset` examples, or on all."""
        x = np.empty((len(indices), self.subject.layout.size), np.float32)
        seeds = Stream.CHECK.seeds(self.experiment.seed, indices)
        subset_seeds = Stream.CHECK_SUBSET.seeds(self.experiment.seed, indices)
        return self._fill(x, None, seeds, subset_seeds, subset)

    def _fill(
        self,
        x: np.ndarray,
        gradients: np.ndarray | None,
        seeds: Seeds,
        subset_seeds: Seeds,
        subset: int | None,
    ) -> Batch:
        """Draw and evaluate a realization for each seed, into `x` and any `gradients`."""
        subject, n = self.subject, len(seeds)
        y, noise = np.empty((2, n, len(subject.metrics)))

        def work(r: int) -> None:
            row = slice(r, r + 1)
            x[row] = subject.sampler.draw(seeds[row])
            examples = self._subset(subset_seeds[r], subset)
            if gradients is None:
                (evaluation,) = subject.evaluate_drawn(seeds[row], x[row], examples)
            else:
                evaluation = self._gradients(x[r], examples, out=gradients[r])
            values = evaluation.values
            y[r], noise[r] = means(values), self._subset_variance(values, len(examples))

        # Whole realizations per thread: one evaluates while another is in CrossSim's Python code,
        # and a framework cannot keep all cores busy with one small pass.
        with threadpool_limits(1, "blas") if subject.calibrator else nullcontext():
            _threads.each(work, n)  # BLAS's own threads would only compete with these
        return Batch(x, Records(y, noise, signatures(x, subject.sampler.effective)), gradients)

    def _gradients(self, x: np.ndarray, examples: Examples, out: np.ndarray) -> Evaluation:
        """Return the metrics at the effective conductances `x`, and put their gradients in `out`.

        Until then `out` (metrics, weights) holds the weights, which saves an array on each thread.
        """
        subject, temperature = self.subject, self.experiment.gradient.temperature
        gain = subject.exact_products.gains
        gradients_at = partial(metric_gradients, subject.network, subject.metrics, temperature)
        weights = np.multiply(x, gain, out=out[0])
        if subject.calibrator is None:
            found = gradients_at(weights, examples)
            by_weight = found.by_weight
        else:
            chip = subject.calibrator.calibrated(weights)
            found = gradients_at(chip.weights, examples, chip.offsets)
            assert found.by_offset is not None
            by_weight = chip.by_held_weight(found.by_weight, found.by_offset)
        np.multiply(by_weight, gain, out=out)
        return found.evaluation

    def _subset(self, seed: np.random.SeedSequence, size: int | None) -> Examples:
        examples = self.subject.examples
        if not size:
            return examples
        return examples[np.random.default_rng(seed).choice(len(examples), size, replace=False)]

    def _subset_variance(self, values: list[np.ndarray], n: int) -> np.ndarray:
        """The variance of each metric's mean over `n` examples, drawn without replacement."""
        population = len(self.subject.examples)
        if n == population:
            return np.zeros(len(values))
        spread = np.array([value.var(ddof=1, dtype=np.float64) for value in values])
        return spread / n * (1 - n / population)


def prepare(
    experiment: Experiment,
    source: Source,
    supplied: Supplied | None = None,
    earlier: Earlier | None = None,
) -> Study:
    """Load an experiment. An error says where in `source` its cause was typed."""
    with source.locating():
        return Study(Subject(experiment, supplied or Supplied(), earlier=earlier))
