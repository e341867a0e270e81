"""The curvature ranking's scores, as in SWIM (Yan, Hu and Shi, DAC 2022)."""

import numpy as np

from ..networks.gradients import fisher_diagonal
from ..study.streams import Stream
from ..study.study import Study

_DRAWS = 400


def curvature_scores(study: Study, output: int) -> np.ndarray:
    """Per weight: the loss's second derivative, times the weight's mean squared error."""
    targets, step = study.targets, min(8, study.batch_limit)
    first, *seeds = Stream.OTHER.seeds(study.experiment.seed, range(1 + _DRAWS))
    squared_errors = np.zeros(len(targets))
    for start in range(0, _DRAWS, step):
        errors = study.sampler.draw(seeds[start : start + step]) - targets.effective
        squared_errors += (errors**2).sum(axis=0)
    metric, rng = study.metrics[output], np.random.default_rng(first)
    fisher = fisher_diagonal(study.network, study.nominal_weights, study.images, metric, rng)
    return fisher * squared_errors / _DRAWS * targets.gain**2
