"""The curvature of a metric's loss in the analog weights, for the layers that are asked for.

It is the Gauss-Newton (Fisher) approximation, at the network's own weights. The layers are taken
in groups whose sums fit in memory, with one pass over the examples for each group. The batches and
their random directions are the same in every pass, so the grouping changes no layer's sums.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from threadpoolctl import threadpool_limits

from ..._support import _memory, _threads
from ...crossbar import Crossbar, spans
from ...data.examples import Examples
from ..metrics.metric import Metric
from ..network import Network
from ..outputs import Outputs
from ..signal_batches import batch_size, in_batches
from ..signals import LayerSignals, NoSignals
from .fisher import DiagonalSums, LayerSums, SharedFisher, SharedSums, random_directions
from .gradient_samples import BlockSamples, Gains, SampleMaker, WholeSamples

MEAN_WEIGHT = 9
"""For a mean of outputs, the loss is this many parts that mean's own squared change, to one part
that of the single examples' outputs. That keeps a plan from mending the mean at their cost."""

_SHARE_OF_WEIGHTS, _FEWEST_VALUES = 0.6, 10**8
"""The sums of a group hold this share of as many numbers as there are weights, or else 400 MB."""

_Batch = dict[int, list[BlockSamples]]


def sums_budget(layers: Sequence[Crossbar]) -> int:
    """How many float32 numbers a group's sums may hold. One layer alone may need more."""
    return max(int(_SHARE_OF_WEIGHTS * sum(layer.size for layer in layers)), _FEWEST_VALUES)


def shared_values(layer: Crossbar) -> int:
    """How many numbers `Curvature.shared` holds for a layer."""
    return layer.size + sum((len(block.rows) + 1) ** 2 for block in layer.blocks)


def layer_groups(
    layers: Sequence[Crossbar],
    values_of: Callable[[Crossbar], int],
    wanted: Sequence[int] | None = None,
) -> list[list[int]]:
    """Divide the `wanted` places in `layers`, or else all, into runs whose sums fit the budget.

    To walk two curvatures in step, count each layer's values twice, and ask both for each group.
    """
    groups: list[list[int]] = []
    budget, room = sums_budget(layers), 0
    for k in range(len(layers)) if wanted is None else wanted:
        values = values_of(layers[k])
        if values > room or not groups:
            groups.append([])
            room = budget
        groups[-1].append(k)
        room -= values
    return groups


class Curvature:
    """The curvature of `metric`'s loss (see `Metric.probe`) on `examples`.

    Layers are named by their places in `network.layers`. `advance` hears how many more examples
    are done, counted so that a walk over all layers comes to `len(examples)`. With `weigh_mean`,
    a metric that is a mean of outputs has the loss of `MEAN_WEIGHT`.
    """

    def __init__(
        self,
        network: Network,
        metric: Metric,
        examples: Examples,
        seed: int = 0,
        advance: Callable[[int], None] = lambda _: None,
        weigh_mean: bool = True,
    ) -> None:
        self.layers = network.layers
        self._network, self._metric, self._examples = network, metric, examples
        self._seed, self._advance = seed, advance
        self._weighs_mean = weigh_mean and metric.is_plain_mean

    def diagonals(
        self,
        layers: Sequence[int] | None = None,
        *,
        centres: Sequence[np.ndarray] | None = None,
        by_token: bool = True,
        columns: slice = slice(None),
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each layer's place, and the second derivative for each of its weights.

        That is a float32 table (window positions * inputs, `columns`), laid out as the weights.
        With every layer's mean input as `centres`, it is the curvature that is left once offsets
        cancel the errors' mean effect. `SampleMaker` explains `by_token`.
        """
        for group in layer_groups(self.layers, lambda layer: layer.size, layers):
            sums = {k: DiagonalSums(self.layers[k], columns, self._network.matmul) for k in group}
            makers = {
                k: SampleMaker(self.layers[k], None, centres[k] if centres else None, by_token)
                for k in group
            }
            self.add_to(sums, makers, needs_offsets=centres is not None)
            for k in group:
                yield k, sums.pop(k).table

    def shared(
        self,
        gains: Sequence[Gains] | Mapping[int, Gains],
        layers: Sequence[int] | None = None,
        *,
        columns: slice = slice(None),
    ) -> Iterator[tuple[int, list[SharedFisher]]]:
        """Yield each layer's place, and the matrix that the columns of each of its blocks share.

        The matrices are always those of all columns. The diagonals are kept only for `columns`.
        """
        for group in layer_groups(self.layers, shared_values, layers):
            sums = {k: SharedSums(self.layers[k], columns, self._network.matmul) for k in group}
            makers = {k: SampleMaker(self.layers[k], gains[k], by_token=True) for k in group}
            self.add_to(sums, makers, needs_offsets=True)
            for k in group:
                yield k, sums.pop(k).fishers

    def add_to(
        self,
        sums: Mapping[int, LayerSums],
        makers: Mapping[int, SampleMaker],
        *,
        needs_offsets: bool = False,
        directions: int = 1,
        at_once: int | None = None,
    ) -> None:
        """Make one pass over the examples, and add each layer's samples to its `sums`.

        Each example sends back up to so many random `directions`. The samples of `at_once`
        examples are added together, or else those of one batch for each thread. A network without
        signals takes a pass for each example, which tells nothing of the offsets.
        """
        has_signals = needs_offsets or self._has_signals
        size = self._batch_size if has_signals else 1
        if at_once:
            size = min(size, at_once // _threads.count() or 1)

        def sample(batch: Examples, rng: np.random.Generator) -> tuple[int, _Batch, _Batch]:
            return len(batch), *self._sample(makers, batch, directions, rng, has_signals)

        means: dict[int, list[np.ndarray]] = {}
        rng, done = np.random.default_rng(self._seed), 0
        # The products are many, and BLAS's threads would wait for them by spinning.
        with threadpool_limits(1, user_api="blas"):
            for parts in in_batches(sample, self._examples, size, rng, at_once and at_once // size):
                _add(sums, [random for _, random, _ in parts])
                _add_means(means, [of_mean for _, _, of_mean in parts])
                before, done = done, done + sum(count for count, _, _ in parts)
                self._advance(self._progress(sums, done) - self._progress(sums, before))
                parts.clear()  # or they would be held while the next are made
            if means:
                _add(sums, [{k: list(map(WholeSamples, means[k])) for k in sums}])
        _memory.release(sum(layer.size for layer in self.layers))

    @cached_property
    def _batch_size(self) -> int:
        return batch_size(self._network, None, self._examples)

    @cached_property
    def _has_signals(self) -> bool:
        try:
            self._network.signals(None, self._examples[:1].trimmed(), layers=[])
        except NoSignals:
            return False
        return True

    def _progress(self, group: Mapping[int, object], done: int) -> int:
        return (min(group) * len(self._examples) + len(group) * done) // len(self.layers)

    def _sample(
        self,
        makers: Mapping[int, SampleMaker],
        batch: Examples,
        most: int,
        rng: np.random.Generator,
        has_signals: bool,
    ) -> tuple[_Batch, _Batch]:
        """Return a batch's samples, and its part in the metric's own gradient if that counts."""
        metric, count = self._metric, most

        def directions(outputs: Outputs) -> np.ndarray:
            nonlocal count
            count = min(most, metric.probe_width(outputs))
            random = random_directions(metric, count, rng)(outputs)
            if not self._weighs_mean:
                return random
            slopes = metric.slopes(outputs, metric.labels_of(batch), 1.0)
            return np.concatenate([random, slopes[None]], dtype=np.float32)

        if has_signals:
            found = self._network.signals(None, batch, directions, list(makers)).layers
            signals = dict(zip(makers, found, strict=True))
        else:
            by_weight = self._network.gradients(None, batch, directions).by_weight
        mean_share = MEAN_WEIGHT / (1 + MEAN_WEIGHT) if self._weighs_mean else 0
        scale = ((1 - mean_share) / (count * len(self._examples))) ** 0.5
        mean_scale = mean_share**0.5 / len(self._examples)
        random, of_mean, places = {}, {}, spans(self.layers)
        for k, maker in makers.items():
            if has_signals:
                inputs, slopes = signals[k].inputs, signals[k].slopes
                random[k] = maker.from_signals(LayerSignals(inputs, slopes[:count]), scale)
                if mean_share:
                    by_example = replace(maker, by_token=False).from_signals
                    of_mean[k] = by_example(LayerSignals(inputs, slopes[count:]), mean_scale)
            else:
                random[k] = maker.from_gradients(by_weight[:count, places[k]], scale)
                if mean_share:
                    of_mean[k] = maker.from_gradients(by_weight[count:, places[k]], mean_scale)
        return random, of_mean


def _add(sums: Mapping[int, LayerSums], batches: Sequence[_Batch]) -> None:
    # The last layers are usually the largest, so starting there leaves no thread to end alone.
    order = list(sums)[::-1]
    _threads.each(lambda n: sums[order[n]].add([batch[order[n]] for batch in batches]), len(order))


def _add_means(means: dict[int, list[np.ndarray]], batches: Sequence[_Batch]) -> None:
    for k, blocks in (pair for batch in batches for pair in batch.items()):
        totals = [samples.total() for samples in blocks]
        means[k] = list(map(np.add, means[k], totals)) if k in means else totals
