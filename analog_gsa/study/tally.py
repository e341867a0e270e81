"""What a stretch of consecutive realizations adds up to."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from .._support import _threads
from ..experiment.schema import Experiment
from ..hardware.chip_sampler import ChipSampler
from ..sobol.estimator import WHOLE, Detail, Estimator
from ..sobol.methods import METHODS, StoredState
from ..sobol.result import SobolResult
from .memory import require_memory, start_of
from .study import Batch, Records, Study

_BATCH_SECONDS = 2.0  # how long a stop request or the progress bar may have to wait


@dataclass(frozen=True)
class TallyState:
    """A tally as it is stored, and as workers send it."""

    estimator: StoredState
    records: Records | None = None

    def restore(self) -> "Tally":
        return Tally(self.estimator.restore(), [self.records] if self.records else [])


class Tally:
    """An estimator, and the records of the realizations that it has seen."""

    def __init__(self, estimator: Estimator, records: Sequence[Records] = ()) -> None:
        self.estimator = estimator
        self._records = list(records)
        self.count = sum(map(len, self._records))

    @classmethod
    def begin(cls, experiment: Experiment, sampler: ChipSampler) -> "Tally":
        """An empty tally, or an error if the study would not fit in memory.

        Any bin edges come from the first realizations, not yet evaluated.
        """
        require_memory(experiment, sampler)
        return cls(METHODS[experiment.method].start(start_of(experiment, sampler)))

    def spawn(self) -> "Tally":
        return Tally(self.estimator.spawn())

    def add(self, batch: Batch) -> None:
        self.estimator.update(batch.x, batch.records.y, batch.gradients)
        self._keep(batch.records)

    def append(self, following: "Tally") -> None:
        """Add the realizations that come right after these."""
        self.estimator.merge(following.estimator)
        self._keep(following.records)

    def _keep(self, records: Records) -> None:
        self._records.append(records)
        self.count += len(records)

    def fill(self, study: Study, start: int, stop: int) -> Iterator[None]:
        """Add realizations `start` to `stop`, pausing after each batch."""
        threads = _threads.count()
        size, batch = min(threads, study.batch_limit), None
        while start < stop:
            began, end = time.monotonic(), min(start + size, stop)
            if batch and len(batch.x) < end - start:
                batch = None  # too short to reuse, so it is freed before a longer one is made
            batch = study.realize(range(start, end), spent=batch)
            self.add(batch)
            if end == stop:
                batch = None  # results may be worked out next, and need the memory
            per_second = (end - start) / max(time.monotonic() - began, 1e-6)
            wanted = int(per_second * _BATCH_SECONDS)
            if wanted > threads:
                wanted -= wanted % threads  # so that no thread idles at the end
            start, size = end, max(1, min(wanted, study.batch_limit))
            yield

    @property
    def records(self) -> Records:
        """The records of all its realizations, of which there must be at least one."""
        if len(self._records) > 1:
            self._records = [Records.joined(self._records)]
        return self._records[0]

    def result(self, names: Sequence[str], detail: Detail = WHOLE) -> SobolResult:
        noise = self.records.noise.mean(axis=0) if self.count else 0.0
        return self.estimator.result(
            noise_variance=noise, output_names=tuple(names), lenient=True, detail=detail
        )

    def state(self) -> TallyState:
        state = self.estimator.state()
        assert isinstance(state, StoredState)
        return TallyState(state, self.records if self.count else None)
