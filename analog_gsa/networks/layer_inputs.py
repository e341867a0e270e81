"""A sample of the vectors that each analog layer multiplies."""

from dataclasses import dataclass

import numpy as np

from .data import Examples
from .network import Network
from .signal_batches import batch_size, in_batches
from .signals import LayerSignals


@dataclass(frozen=True, eq=False)
class LayerInputs:
    vectors: np.ndarray
    """(n, rows), in random order."""
    peaks: np.ndarray
    """The largest size of each row's input (rows,), over all the examples' vectors."""


def sample_inputs(
    network: Network, weights: np.ndarray, examples: Examples, most: int, rng: np.random.Generator
) -> list[LayerInputs]:
    """Draw up to about `most` input vectors for each layer, from all of `examples`.

    Positions that are padding are left out.
    """

    def sample(batch: Examples, own_rng: np.random.Generator) -> list[LayerInputs]:
        wanted = -(-most * len(batch) // len(examples))
        layers = network.signals(weights, batch).layers
        return [_drawn(signals, batch.mask, wanted, own_rng) for signals in layers]

    groups = in_batches(sample, examples, batch_size(network, weights, examples), rng)
    by_layer = zip(*(batch for group in groups for batch in group), strict=True)
    return [
        LayerInputs(
            rng.permutation(np.concatenate([part.vectors for part in parts])),
            np.max([part.peaks for part in parts], axis=0),
        )
        for parts in by_layer
    ]


def _drawn(
    signals: LayerSignals, mask: np.ndarray | None, wanted: int, rng: np.random.Generator
) -> LayerInputs:
    inputs = signals.inputs
    if mask is not None and mask.shape == inputs.shape[:2]:
        inputs = inputs[mask][None]
    count = inputs.shape[0] * inputs.shape[1]
    chosen = np.unravel_index(rng.choice(count, min(wanted, count), False), inputs.shape[:2])
    peaks = np.maximum(inputs.max(axis=(0, 1), initial=0), -inputs.min(axis=(0, 1), initial=0))
    return LayerInputs(inputs[chosen], peaks)
