"""The curvature ranking's scores, as in SWIM (Yan, Hu and Shi, DAC 2022)."""

import numpy as np

from ...networks.gradients import fisher_diagonal
from ...subject.streams import Stream
from ...subject.subject import Subject

_DRAWS = 400


def curvature_scores(subject: Subject, output: int) -> np.ndarray:
    """Per weight: the loss's second derivative, times the weight's mean squared error."""
    targets, step = subject.targets, min(8, subject.batch_limit())
    first, *seeds = Stream.OTHER.seeds(subject.experiment.seed, range(1 + _DRAWS))
    squared_errors = np.zeros(len(targets))
    for start in range(0, _DRAWS, step):
        errors = subject.sampler.draw(seeds[start : start + step]) - targets.effective
        squared_errors += (errors**2).sum(axis=0)
    metric, rng = subject.metrics[output], np.random.default_rng(first)
    fisher = fisher_diagonal(
        subject.network, subject.targets.weights, subject.examples, metric, rng
    )
    return fisher * squared_errors / _DRAWS * targets.gain**2
