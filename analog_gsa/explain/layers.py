"""Each layer's part in the metric's variance and in the fall of its mean."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..crossbar import spans
from ..data.examples import Examples
from ..programming.verify.statistics import mean_interval
from ..results.explanation import LayerEffect
from ..results.results import OutputArrays
from ..sobol.groups import group_indices, squared_difference
from ..subject.inference import Programmed
from ..subject.streams import Stream, branch
from ..subject.subject import Subject

_OTHER_CHIP, _SUBSET, _DRIFT = range(3)
"""Branches of a realization's seed."""


@dataclass(frozen=True)
class LayerSample:
    """One realization A, a second one B, and per layer C, which is A with that layer from B."""

    shift: float
    """The mean of the metric on A and B, less the metric without errors."""
    a_b: float
    """Squared differences of the metric, like `a_c` and `b_c`, which have one per layer."""
    a_c: list[float]
    b_c: list[float]
    gain: list[float]
    """Per layer: what the metric on A gains when that layer has no error."""


def conductances_of(subject: Subject, seed: np.random.SeedSequence) -> np.ndarray:
    """What one realization holds when the network runs, as `Programmed.held`."""
    held = subject.blank_held()
    for sampler in map(subject.sampler.sampler, subject.sampler.parts):
        part_seed = sampler.layout.seed(seed)
        conductances = sampler.written_and_aged(part_seed, branch(part_seed, _DRIFT))
        subject.hold(held, sampler.layout, conductances)
    return held


class LayerSampler:
    """All of a realization's evaluations use the same `subset` of the examples."""

    def __init__(self, subject: Subject, output: int, subset: int) -> None:
        self._subject, self._metric = subject, subject.metrics[output]
        self._exact = subject.exact_chip().held
        self.subset = (
            min(subset, len(subject.examples))
            if self._metric.per_example
            else len(subject.examples)
        )

    def sample(self, index: int) -> LayerSample:
        subject, population = self._subject, len(self._subject.examples)
        (seed,) = Stream.EXPLAIN.seeds(subject.experiment.seed, [index])
        other = branch(seed, _OTHER_CHIP)
        rng = np.random.default_rng(branch(seed, _SUBSET))
        examples = subject.examples[np.sort(rng.choice(population, self.subset, replace=False))]
        exact, a, b = self._exact, conductances_of(subject, seed), conductances_of(subject, other)

        def chips() -> Iterator[Programmed]:
            yield from [Programmed(seed, a), Programmed(seed, exact), Programmed(other, b)]
            for span in spans(subject.layers):
                mixed, mended = a.copy(), a.copy()
                mixed[..., span], mended[..., span] = b[..., span], exact[..., span]
                yield from [Programmed(seed, mixed), Programmed(seed, mended)]

        on_a, on_exact, on_b, *by_layer = self._values(chips(), examples)
        a_c, b_c, gain = [], [], []
        for on_c, on_mended in zip(by_layer[::2], by_layer[1::2], strict=True):
            a_c.append(float(squared_difference(on_a, on_c, population)))
            b_c.append(float(squared_difference(on_b, on_c, population)))
            gain.append(on_mended.mean() - on_a.mean())
        shift = (on_a.mean() + on_b.mean()) / 2 - on_exact.mean()
        a_b = float(squared_difference(on_a, on_b, population))
        return LayerSample(shift, a_b, a_c, b_c, gain)

    def _values(self, chips: Iterator[Programmed], examples: Examples) -> list[np.ndarray]:
        """The metric per example, for each chip.

        As many as fit go together, because the kernels compute the layers that they share once.
        """
        values = []
        while group := list(islice(chips, self._subject.batch_limit())):
            for evaluation in self._subject.evaluate(group, examples, [self._metric]):
                values.append(evaluation.values[0].astype(float))
        return values


def layer_effects(
    subject: Subject, samples: list[LayerSample], arrays: OutputArrays, mean: float
) -> list[LayerEffect]:
    """`mean` is the metric's with all errors."""
    closed, total = group_indices(
        np.array([sample.a_b for sample in samples]),
        np.array([sample.a_c for sample in samples]),
        np.array([sample.b_c for sample in samples]),
    )
    gains = np.array([sample.gain for sample in samples]).T
    effects = []
    for k, (layer, span) in enumerate(zip(subject.layers, spans(subject.layers), strict=True)):
        root_mean_square = np.sqrt(np.mean(np.square(layer.weights, dtype=float)))
        effects.append(
            LayerEffect(
                layer=layer.number,
                layer_name=layer.name,
                closed=closed.value[k],
                closed_interval=(closed.low[k], closed.high[k]),
                total=total.value[k],
                total_interval=(total.low[k], total.high[k]),
                first_order_sum=arrays.columns.first_order[span].sum(),
                peak_over_rms=np.abs(layer.weights).max() / (root_mean_square or 1),
                mean_without_its_errors=mean + gains[k].mean(),
                mean_gain=gains[k].mean(),
                mean_gain_interval=mean_interval(gains[k]),
            )
        )
    return effects
