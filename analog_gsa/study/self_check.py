"""The gradient method's test of itself, on fresh realizations and the unsmoothed metrics."""

from collections.abc import Iterator

import numpy as np

from .._store import to_json
from ..report.ranking import best_first
from ..sobol.gradient import self_check
from .checkpoint import Checkpoint
from .conclude import DETAILED
from .streams import Stream
from .study import Study


def check_gradients(study: Study, checkpoint: Checkpoint) -> Iterator[int]:
    """Put the self-check into `checkpoint`, yielding the realizations done after each batch."""
    experiment, tally = study.experiment, checkpoint.tally
    result, fit = tally.result(checkpoint.names), tally.estimator.fit()
    top = np.unique([best_first(index)[:DETAILED] for index in result.first_order.T])
    total, step = experiment.gradient.check_samples, min(8, study.batch_limit)
    parts = []
    for start in range(0, total, step):
        seeds = Stream.CHECK.seeds(experiment.seed, range(start, min(start + step, total)))
        x = study.sampler.draw(seeds)
        parts.append(
            (result.mean + fit.predict(x), study.measure(seeds, x, study.images), x[:, top])
        )
        yield start + len(x)
    predicted, actual, conductances = map(np.concatenate, zip(*parts, strict=True))
    sums = result.first_order.sum(axis=0)
    errors = np.abs(sums) * tally.estimator.denominator_error(result.variance)
    verdicts = list(map(self_check, predicted.T, actual.T, sums, errors))
    checkpoint.gradient["check"] = {
        "samples": tally.count,
        "verdicts": to_json(verdicts),
        "predicted": predicted,
        "actual": actual,
        "conductances": dict(zip(map(str, top), conductances.T, strict=True)),
    }
