"""The vectors that each analog layer multiplies: a sample, their mean, or all of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..data.examples import Examples
from .network import Network
from .signal_batches import batch_size, in_batches
from .signals import LayerSignals

Watch = Callable[[int, np.ndarray], None]
"""Takes a layer's place and a batch of its inputs (examples, products, rows), on any thread."""


@dataclass(frozen=True, eq=False)
class LayerInputs:
    vectors: np.ndarray
    """(n, rows), in random order."""


def sample_inputs(
    network: Network,
    weights: np.ndarray | None,
    examples: Examples,
    most: int,
    rng: np.random.Generator,
    watch: Watch | None = None,
) -> list[LayerInputs]:
    """Draw up to about `most` input vectors for each layer, from all of `examples`.

    Positions that are padding are left out. In the same pass, `watch` is shown all the others.
    """

    def sample(batch: Examples, batch_rng: np.random.Generator) -> list[np.ndarray]:
        wanted, drawn = -(-most * len(batch) // len(examples)), []
        for k, signals in enumerate(network.signals(weights, batch).layers):
            inputs = _unpadded(signals, batch.mask)
            if watch:
                watch(k, inputs)
            count = inputs.shape[0] * inputs.shape[1]
            chosen = batch_rng.choice(count, min(wanted, count), False)
            drawn.append(inputs[np.unravel_index(chosen, inputs.shape[:2])])
        return drawn

    groups = in_batches(sample, examples, batch_size(network, weights, examples), rng)
    batches = [batch for group in groups for batch in group]
    # Each layer's parts are let go as they are joined, so that the sample is not held twice.
    joined = (np.concatenate([batch.pop(0) for batch in batches]) for _ in network.layers)
    return [LayerInputs(rng.permutation(vectors)) for vectors in joined]


def mean_inputs(network: Network, examples: Examples) -> list[np.ndarray]:
    """Return each layer's mean input (rows,) at the network's own weights, without padding."""

    def sums_in(batch: Examples, _: np.random.Generator) -> list[np.ndarray]:
        inputs = (_unpadded(layer, batch.mask) for layer in network.signals(None, batch).layers)
        return [np.r_[x.sum(axis=(0, 1), dtype=float), len(x) * x.shape[1]] for x in inputs]

    size = batch_size(network, None, examples)
    groups = in_batches(sums_in, examples, size, np.random.default_rng(0))
    by_layer = zip(*(batch for group in groups for batch in group), strict=True)
    totals = (np.sum(parts, axis=0) for parts in by_layer)
    return [(total[:-1] / max(total[-1], 1)).astype(np.float32) for total in totals]


def watch_inputs(
    network: Network,
    weights: np.ndarray | None,
    examples: Examples,
    watch: Watch,
    with_padding: bool = False,
) -> None:
    """Show `watch` all the inputs that each layer gets on `examples`."""

    def show(batch: Examples, _: np.random.Generator) -> None:
        for k, signals in enumerate(network.signals(weights, batch).layers):
            watch(k, _unpadded(signals, None if with_padding else batch.mask))

    size = batch_size(network, weights, examples)
    list(in_batches(show, examples, size, np.random.default_rng(0)))


def _unpadded(signals: LayerSignals, mask: np.ndarray | None) -> np.ndarray:
    inputs = signals.inputs
    return inputs[mask][None] if mask is not None and mask.shape == inputs.shape[:2] else inputs
