"""The curvature ranking's scores, as in SWIM (Yan, Hu and Shi, DAC 2022)."""

from collections.abc import Callable, Iterator

import numpy as np

from ..._support._progress import counting
from ...data.examples import Examples
from ...networks.curvature.curvature import Curvature
from ...networks.layer_inputs import mean_inputs
from ...networks.metrics.metric import Metric
from ...networks.network import Network
from ...subject.calibration_data import calibration_for
from ...subject.streams import Stream
from ..chip.device_errors import DeviceErrors
from ..chip.model import ChipModel

_FEWEST_SAMPLES, _MOST_SAMPLES = 1000, 4000
"""Each is an example with a random direction. Where the examples are few, they are used again."""
_ENOUGH_TOKENS = 2**16
_FOR_THE_MEAN = 512


def layer_scores(
    network: Network,
    metric: Metric,
    examples: Examples,
    squared_errors: Callable[[int], np.ndarray],
    rng: np.random.Generator,
    calibration: Examples | None = None,
    advance: Callable[[int], None] = lambda _: None,
) -> Iterator[np.ndarray]:
    """For each layer, yield each weight's second derivative times its mean squared error.

    `squared_errors(k)` has those errors (weights,) for layer k, in the network's own units. With
    `calibration` examples, each column's offset cancels the mean effect of its errors on those.
    `advance` hears how many more layers are done.
    """
    tokens = 1 if examples.tokens is None else examples.tokens.shape[1]
    fewest = min(_FEWEST_SAMPLES, _ENOUGH_TOKENS // tokens)
    order = rng.permutation(len(examples))[:_MOST_SAMPLES]
    samples = examples[np.tile(order, -(-fewest // len(order)) or 1)]
    centres = None if calibration is None else mean_inputs(network, calibration[:_FOR_THE_MEAN])
    curvature = Curvature(network, metric, samples, int(rng.integers(2**63)), weigh_mean=False)
    for k, diagonal in curvature.diagonals(centres=centres, by_token=False):
        yield diagonal.ravel() * squared_errors(k)
        advance(1)


def curvature_scores(
    chip_model: ChipModel, output: int, after_offset: bool, shown: bool
) -> np.ndarray:
    """Return the scores of `layer_scores` for all weights, (weights,)."""
    subject, layout = chip_model.subject, chip_model.layout
    errors = DeviceErrors(chip_model.errors, layout)

    def squared_errors(k: int) -> np.ndarray:
        blocks = []
        for block in layout.mapped[k].column_blocks():
            bias, variance = errors.in_layer(k, block.targets().conductances)
            squares = (bias**2 + variance) * block.gains() ** 2
            blocks.append(squares.reshape(block.layer.weights.shape))
        return np.concatenate(blocks, axis=2).ravel()

    network, metric = subject.network, subject.metrics[output]
    rng = np.random.default_rng(Stream.OTHER.seeds(subject.experiment.seed, [0])[0])
    calibration = calibration_for(subject, None).examples if after_offset else None
    scores = np.empty(layout.size, np.float32)
    with counting("Layers ranked", len(layout.layers), shown and not layout.is_small) as advance:
        by_layer = layer_scores(
            network, metric, subject.examples, squared_errors, rng, calibration, advance
        )
        for mapped, of_layer in zip(layout.mapped, by_layer, strict=True):
            scores[mapped.span] = of_layer
    return scores
