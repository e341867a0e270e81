"""One Fisher matrix for all the columns of a block, with the offset as a further row.

With errors e in a column, the loss rises by about e' F e / 2, where F is the mean of g g', and g
is one example's gradient for a random direction (see `Metric.probe`). Summed over the columns, F
takes rows² numbers, however many columns and examples there are.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .. import _memory, _threads
from ..crossbar import Crossbar, WeightBlock, column_spans, spans
from .data import Examples
from .gradients import metric_gradients
from .metrics import Metric
from .network import Directions, Network
from .outputs import Outputs
from .signal_batches import batch_size, in_batches
from .signals import LayerSignals

MEAN_WEIGHT = 9
"""For a mean of outputs, the loss is this many parts that mean's own squared change, to one part
that of the single examples' outputs. That keeps a plan from mending the mean at their cost."""

Gains = tuple[np.ndarray, np.ndarray]
"""A layer's, by row and by column: a weight is their product times what its cell holds."""


@dataclass(eq=False)
class SharedFisher:
    """The Fisher matrix that one block's columns share, for errors in what its cells hold."""

    matrix: np.ndarray
    """The sum of its columns' F, (depth + 1, depth + 1). The last row is the offset's."""
    diagonal: np.ndarray
    """Each column's own F[i, i], (depth, width)."""

    @property
    def column_shares(self) -> np.ndarray:
        """Each column's part in `matrix`, (width,). They sum to 1."""
        traces = self.diagonal.sum(axis=0, dtype=float)
        return traces / (traces.sum() or 1)

    def blend(self, other: "SharedFisher", share: float) -> None:
        """Take in `other`, which is of this `share` of all the examples."""
        for own, added in ((self.matrix, other.matrix), (self.diagonal, other.diagonal)):
            own *= np.float32(1 - share)
            own += np.float32(share) * added


def random_directions(metric: Metric, count: int, rng: np.random.Generator) -> Directions:
    """What to send back so that the gradients' mean outer product is the loss's Fisher matrix."""

    def directions(outputs: Outputs) -> np.ndarray:
        signs = rng.integers(2, size=(count, len(outputs), metric.probe_width(outputs)), dtype="i1")
        return np.array([metric.probe(outputs, 2 * one - 1) for one in signs], np.float32)

    return directions


@dataclass(frozen=True)
class _Terms:
    """One batch's part in a block's sums. The rows are in the crossbar's order."""

    vectors: np.ndarray
    """(terms, depth + 1), whose outer products are added up."""
    diagonal: Callable[[], np.ndarray]
    """It is as large as the block, and so is made only when it is added."""


def _terms(layer: Crossbar, block: WeightBlock, signals: LayerSignals, gains: Gains) -> _Terms:
    rows = slice(block.rows.min(), block.rows.max() + 1)
    inputs = signals.inputs[:, :, rows]
    slopes = signals.slopes[0, :, :, block.columns] * gains[1][block.columns].astype(np.float32)
    (examples, products, depth), width = inputs.shape, slopes.shape[2]
    if len(layer.weights) == 1 and products < width:
        # A dense layer on a vector or a sequence: each token counts as an example of its own.
        inputs, squares = inputs.reshape(-1, depth), slopes.reshape(-1, width) ** 2
        sizes = np.sqrt(squares.sum(axis=1, keepdims=True))
        counted = np.flatnonzero(sizes)  # padding has no slope
        inputs, squares, sizes = inputs[counted], squares[counted], sizes[counted]
        return _Terms(np.hstack([inputs * sizes, sizes]), lambda: (inputs**2).T @ squares)
    gradients = np.empty((examples, width, depth + 1), np.float32)
    np.matmul(slopes.swapaxes(1, 2), inputs, out=gradients[:, :, :depth])
    gradients[:, :, depth] = slopes.sum(axis=1)
    diagonal = np.einsum("ncd,ncd->cd", gradients, gradients)[:, :depth].T
    return _Terms(gradients.reshape(-1, depth + 1), lambda: diagonal)


def shared_fishers(
    network: Network,
    metric: Metric,
    weights: np.ndarray,
    examples: Examples,
    gains: Sequence[Gains],
    rng: np.random.Generator,
    advance: Callable[[int], None] = lambda _: None,
    only_diagonal: bool = False,
) -> list[list[SharedFisher]]:
    """Return a Fisher matrix for each block of each layer.

    `advance` is called with how many more examples are done. With `only_diagonal`, each `matrix` is
    left empty.
    """
    layers = network.layers
    places = [(k, block) for k, layer in enumerate(layers) for block in layer.blocks]
    sums = [_empty(block, only_diagonal) for _, block in places]

    def terms_of(batch: Examples, own_rng: np.random.Generator) -> tuple[int, list[_Terms]]:
        found = network.signals(weights, batch, random_directions(metric, 1, own_rng)).layers
        return len(batch), [_terms(layers[k], block, found[k], gains[k]) for k, block in places]

    for group in in_batches(terms_of, examples, batch_size(network, weights, examples), rng):
        _add(sums, [terms for _, terms in group])
        advance(sum(count for count, _ in group))
        group.clear()  # or it would be held while the next is made
    for fisher, (k, block) in zip(sums, places, strict=True):
        _finish(fisher, block, gains[k][0], len(examples))
    _memory.release(len(weights))
    remaining = iter(sums)
    fishers = [[next(remaining) for _ in layer.blocks] for layer in layers]
    if metric.is_plain_mean:
        _weigh_the_mean(fishers, network, metric, weights, examples, gains)
    return fishers


def _empty(block: WeightBlock, only_diagonal: bool) -> SharedFisher:
    depth, width = len(block.rows), block.columns.stop - block.columns.start
    side = 0 if only_diagonal else depth + 1
    return SharedFisher(np.zeros((side, side), np.float32), np.zeros((depth, width), np.float32))


def _add(sums: Sequence[SharedFisher], batches: Sequence[Sequence[_Terms]]) -> None:
    def work(start: int, stop: int) -> None:
        for k in range(start, stop):
            if sums[k].matrix.size:
                vectors = np.concatenate([batch[k].vectors for batch in batches])
                sums[k].matrix += vectors.T @ vectors
            for batch in batches:
                sums[k].diagonal += batch[k].diagonal()

    _threads.split(work, len(sums))


def _finish(fisher: SharedFisher, block: WeightBlock, row_gain: np.ndarray, examples: int) -> None:
    """From sums in the crossbar's order of rows to means in the block's."""
    order = np.r_[block.rows - block.rows.min(), len(block.rows)]
    scale = (np.r_[row_gain[block.rows], 1] / examples**0.5).astype(np.float32)
    if fisher.matrix.size:
        fisher.matrix = fisher.matrix[np.ix_(order, order)] * scale * scale[:, None]
    fisher.diagonal = fisher.diagonal[order[:-1]] * scale[:-1, None] ** 2


def _weigh_the_mean(
    fishers: Sequence[Sequence[SharedFisher]],
    network: Network,
    metric: Metric,
    weights: np.ndarray,
    examples: Examples,
    gains: Sequence[Gains],
) -> None:
    """Give the squared change of the metric itself its weight in the loss."""
    layers = network.layers
    no_offsets = np.zeros(sum(layer.shape[1] for layer in layers), np.float32)
    found = metric_gradients(network, [metric], 1.0, weights, examples, no_offsets)
    assert found.by_offset is not None
    for k, (span, columns) in enumerate(zip(spans(layers), column_spans(layers), strict=True)):
        by_cell = found.by_weight[0, span] * layers[k].per_weight(*gains[k])
        by_offset = found.by_offset[0, columns] * gains[k][1]
        for block, fisher in zip(layers[k].blocks, fishers[k], strict=True):
            gradient = np.vstack([block.of(by_cell), by_offset[block.columns]]).astype(np.float32)
            matrix = gradient @ gradient.T if fisher.matrix.size else fisher.matrix
            of_mean = SharedFisher(matrix, gradient[:-1] ** 2)
            fisher.blend(of_mean, MEAN_WEIGHT / (1 + MEAN_WEIGHT))
