"""The test of fitted main effects, on fresh realizations and the unsmoothed metrics."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .. import _threads
from ..sobol.fit import Fit, self_check
from ..sobol.moments import Moments, inverse
from ..sobol.sum_errors import SumErrorMeter
from ..subject.streams import Stream
from .checkpoint import Checkpoint, SelfCheck
from .screening import drawn_inputs
from .study import Batch, Study


def check_fit(study: Study, checkpoint: Checkpoint, fit: Fit) -> Iterator[int]:
    """Put the self-check into `checkpoint`, yielding the realizations done after each batch."""
    experiment, tally = study.experiment, checkpoint.tally
    result = checkpoint.result(intervals=False)
    meter = SumErrorMeter(fit, result)
    top = np.unique([drawn_inputs(index) for index in result.first_order.T])
    mean, variance, sums = result.mean, result.variance, result.first_order.sum(axis=0)
    del result  # its arrays would otherwise be held beside each batch
    for following in _following(study, tally.count):
        _measure(meter, study.realize(following))
        yield 0
    total, step = experiment.gradient.check_samples, min(8, study.batch_limit)
    predicted, actual = np.empty((2, total, len(study.subject.metrics)))
    conductances = np.empty((total, len(top)), np.float32)
    for start in range(0, total, step):
        stop = min(start + step, total)
        seeds = Stream.CHECK.seeds(experiment.seed, range(start, stop))
        x = study.subject.sampler.draw(seeds)
        effects = _threads.beside(partial(fit.predict, x), x.shape[1])  # which uses one core
        found = study.subject.evaluate_drawn(seeds, x, study.subject.examples)
        predicted[start:stop] = mean + effects()
        actual[start:stop] = [evaluation.scores for evaluation in found]
        conductances[start:stop] = x[:, top]
        yield stop
    denominator_error = Moments.of(tally.records.y).variance_error * inverse(variance)
    checkpoint.check = SelfCheck(
        samples=tally.count,
        verdicts=list(map(self_check, predicted.T, actual.T, sums, abs(sums) * denominator_error)),
        predicted=predicted,
        actual=actual,
        conductances=dict(zip(top.tolist(), conductances.T, strict=True)),
        sum_errors=meter.errors(),
    )


def _measure(meter: SumErrorMeter, batch: Batch) -> None:
    assert batch.gradients is not None
    meter.add(batch.x, batch.records.y, batch.records.noise, batch.gradients)


def _following(study: Study, samples: int) -> Iterator[range]:
    """Batches of the realizations that would follow a run's last, for the errors of sums."""
    end = samples + min(study.experiment.gradient.check_samples, samples)
    step = min(16 * _threads.count(), study.batch_limit)
    for start in range(samples, end, step):
        yield range(start, min(start + step, end))
