"""The test of fitted main effects, on fresh realizations and the unsmoothed metrics."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._support import _memory, _threads
from ..sobol.fit import Fit, self_check
from ..sobol.moments import Moments, inverse
from ..sobol.sum_errors import SumErrorMeter
from .checkpoint import Checkpoint, SelfCheck
from .screening import drawn_inputs
from .study import Batch, Study

_MOST_NOISE = 0.2
"""What subsets may add to the variance that the main effects leave unexplained, as a share."""
_MORE_REALIZATIONS = 1.25
"""That noise raises the variance of the slope by a fifth, and that of R² by at most 22%."""
_WHOLE_VECTORS = 16  # examples, so that no lane of the kernels is empty


@dataclass(frozen=True)
class CheckSize:
    realizations: int
    subset: int | None = None
    """How many examples each is scored on, unless that is all of them."""


def check_size(
    evaluations: int, examples: int, example_variance: np.ndarray, unexplained: np.ndarray
) -> CheckSize:
    """A self-check that is as sharp as so many `evaluations` on all `examples`, in less time.

    Per metric, `example_variance` is the variance between the examples of one realization, and
    `unexplained` is the variance between realizations that the main effects do not explain.
    """
    # A subset of n examples adds the variance example_variance * (1 / n - 1 / examples).
    allowed = _MOST_NOISE * unexplained.clip(0) * inverse(example_variance)
    needed = np.where(example_variance > 0, 1 / (allowed + 1 / examples), 1).max()
    subset = _WHOLE_VECTORS * math.ceil(needed / _WHOLE_VECTORS)
    if 2 * subset > examples:
        return CheckSize(evaluations)
    return CheckSize(math.ceil(_MORE_REALIZATIONS * evaluations), subset)


def check_fit(study: Study, checkpoint: Checkpoint, fit: Fit) -> Iterator[float]:
    """Put the self-check into `checkpoint`, yielding the share that is done after each batch."""
    tally = checkpoint.tally
    result = checkpoint.result(intervals=False)
    # Sorting the indices takes the room of these two columns, which the check does not need.
    result = replace(result, p_value=np.empty(0), standard_error=np.empty(0))
    meter = SumErrorMeter(fit, result)
    top = np.unique([drawn_inputs(index) for index in result.first_order.T])
    mean, variance, sums = result.mean, result.variance, result.first_order.sum(axis=0)
    del result  # its arrays would otherwise be held beside each batch
    yield from _measure_sum_errors(study, meter, tally.count)

    size = _size_for(study, tally.records.noise.mean(axis=0), variance * (1 - sums.clip(0)))
    predicted, actual, noise = np.empty((3, size.realizations, len(study.subject.metrics)))
    conductances = np.empty((size.realizations, len(top)), np.float32)
    subsets_per_evaluation = len(study.subject.examples) // size.subset if size.subset else 1
    step = min(4 * _threads.count() * subsets_per_evaluation, study.batch_limit)
    for start in range(0, size.realizations, step):
        stop = min(start + step, size.realizations)
        batch = study.realize_afresh(range(start, stop), size.subset)
        predicted[start:stop] = mean + fit.predict(batch.x)
        actual[start:stop], noise[start:stop] = batch.records.y, batch.records.noise
        conductances[start:stop] = batch.x[:, top]
        del batch
        yield stop / size.realizations

    denominator_error = Moments.of(tally.records.y).variance_error * inverse(variance)
    errors, mean_noise = abs(sums) * denominator_error, noise.mean(axis=0)
    checkpoint.check = SelfCheck(
        samples=tally.count,
        verdicts=list(map(self_check, predicted.T, actual.T, sums, errors, mean_noise)),
        predicted=predicted,
        actual=actual,
        conductances=dict(zip(top.tolist(), conductances.T, strict=True)),
        sum_errors=meter.errors(),
        subset=size.subset,
        evaluations=study.experiment.gradient.check_samples,
    )


def _size_for(study: Study, noise: np.ndarray, unexplained: np.ndarray) -> CheckSize:
    """Only a study on subsets knows how much `noise` they add, so only its check takes them."""
    evaluations, subset = study.experiment.gradient.check_samples, study.experiment.data.subset
    examples = len(study.subject.examples)
    if not subset or subset >= examples:
        return CheckSize(evaluations)
    return check_size(evaluations, examples, noise / (1 / subset - 1 / examples), unexplained)


def _measure_sum_errors(study: Study, meter: SumErrorMeter, samples: int) -> Iterator[float]:
    """Give `meter` the realizations that would follow a run's last.

    After each batch it yields 0, since none of the check itself is done yet.
    """
    end = samples + min(study.experiment.gradient.check_samples, samples)
    step = min(16 * _threads.count(), study.batch_limit)
    batch: Batch | None = None
    for start in range(samples, end, step):
        _memory.release(study.subject.layout.size)  # or freed arrays add up from batch to batch
        batch = study.realize(range(start, min(start + step, end)), spent=batch)
        assert batch.gradients is not None
        meter.add(batch.x, batch.records.y, batch.records.noise, batch.gradients)
        yield 0
