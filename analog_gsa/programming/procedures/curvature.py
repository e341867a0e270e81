"""The curvature ranking's scores, as in SWIM (Yan, Hu and Shi, DAC 2022)."""

import numpy as np

from ...networks.fisher import random_directions
from ...networks.gradients import fisher_diagonal
from ...networks.metric import Metric
from ...subject.streams import Stream
from ...subject.subject import Subject

_DRAWS = 400
_PASSES, _EXAMPLES_A_PASS = 500, 8


def curvature_scores(subject: Subject, output: int, after_offset: bool = False) -> np.ndarray:
    """Per weight: the loss's second derivative, times the weight's mean squared error."""
    targets, step = subject.targets, min(8, subject.batch_limit())
    first, *seeds = Stream.OTHER.seeds(subject.experiment.seed, range(1 + _DRAWS))
    squared_errors = np.zeros(len(targets))
    for start in range(0, _DRAWS, step):
        errors = subject.sampler.draw(seeds[start : start + step]) - targets.effective
        squared_errors += (errors**2).sum(axis=0)
    metric, rng = subject.metrics[output], np.random.default_rng(first)
    if after_offset:
        fisher = _fisher_after_offset(subject, metric, rng)
    else:
        fisher = fisher_diagonal(subject.network, targets.weights, subject.examples, metric, rng)
    return fisher * squared_errors / _DRAWS * targets.gain**2


def _fisher_after_offset(subject: Subject, metric: Metric, rng: np.random.Generator) -> np.ndarray:
    """As `fisher_diagonal`, where each column's offset cancels the mean effect of its errors."""
    chip = subject.calibrator_for("offset").calibrated(subject.targets.weights)
    directions, total = random_directions(metric, 1, rng), np.zeros(len(chip.weights))
    for rows in np.resize(rng.permutation(len(subject.examples)), (_PASSES, _EXAMPLES_A_PASS)):
        batch = subject.examples[rows]
        found = subject.network.gradients(chip.weights, batch, directions, chip.offsets)
        assert found.by_offset is not None
        total += chip.by_held_weight(found.by_weight, found.by_offset)[0] ** 2
    return total / (_PASSES * _EXAMPLES_A_PASS)
