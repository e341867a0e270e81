"""The test of fitted main effects, on fresh realizations and the unsmoothed metrics."""

from collections.abc import Iterator

import numpy as np

from ..sobol.fit import Fit, self_check
from ..sobol.moments import Moments, inverse
from .checkpoint import Checkpoint, SelfCheck
from .screening import drawn_inputs
from .streams import Stream
from .study import Study


def check_fit(study: Study, checkpoint: Checkpoint, fit: Fit) -> Iterator[int]:
    """Put the self-check into `checkpoint`, yielding the realizations done after each batch."""
    experiment, tally = study.experiment, checkpoint.tally
    result = tally.result(checkpoint.output_names)
    top = np.unique([drawn_inputs(index) for index in result.first_order.T])
    total, step = experiment.gradient.check_samples, min(8, study.batch_limit)
    predicted, actual = np.empty((2, total, len(study.metrics)))
    conductances = np.empty((total, len(top)), np.float32)
    for start in range(0, total, step):
        stop = min(start + step, total)
        seeds = Stream.CHECK.seeds(experiment.seed, range(start, stop))
        x = study.sampler.draw(seeds)
        predicted[start:stop] = result.mean + fit.predict(x)
        actual[start:stop] = study.scores(
            study.inference.drawn(seeds, x, study.images), study.images
        )
        conductances[start:stop] = x[:, top]
        yield stop
    sums = result.first_order.sum(axis=0)
    denominator_error = Moments.of(tally.records.y).variance_error * inverse(result.variance)
    checkpoint.check = SelfCheck(
        samples=tally.count,
        verdicts=list(map(self_check, predicted.T, actual.T, sums, abs(sums) * denominator_error)),
        predicted=predicted,
        actual=actual,
        conductances=dict(zip(top.tolist(), conductances.T, strict=True)),
    )
