"""What a stretch of consecutive realizations adds up to."""

import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _threads
from ..hardware.sampler import Sampler
from ..sobol.binned import StreamingSobol
from ..sobol.gradient import GradientSobol
from ..sobol.result import SobolResult
from .schema import Experiment
from .streams import Stream, signatures

if TYPE_CHECKING:
    from .study import Study

_BATCH_SECONDS = 2.0  # how long a stop request or the progress bar may have to wait


class Tally:
    """An estimator, and each realization's outputs, subset variances and signature."""

    def __init__(self, estimator: Any, records: list[dict[str, np.ndarray]] | None = None) -> None:
        self.estimator = estimator
        self._records = records or []
        self.count = sum(len(record["y"]) for record in self._records)

    @classmethod
    def begin(cls, experiment: Experiment, sampler: Sampler) -> "Tally":
        """An empty tally. The bin edges come from the first realizations, not yet evaluated."""
        inputs, outputs = len(sampler.targets.gain), len(experiment.metrics)
        if experiment.method == "gradient":
            return cls(GradientSobol(sampler.targets.effective, outputs))
        estimator = StreamingSobol(**experiment.estimator.model_dump())
        estimator._require_memory(inputs, outputs, 4)
        first = range(experiment.estimator.initial_samples)
        estimator._choose_partition(sampler.draw(Stream.STUDY.seeds(experiment.seed, first)))
        return cls(estimator)

    def spawn(self) -> "Tally":
        return Tally(self.estimator.spawn())

    def add(self, x: np.ndarray, record: dict[str, np.ndarray], slopes: Any = None) -> None:
        self.estimator.update(x, record["y"], *(() if slopes is None else (slopes,)))
        self._records.append(record)
        self.count += len(x)

    def append(self, following: "Tally") -> None:
        self.estimator.merge(following.estimator)
        self._records += following._records
        self.count += following.count

    def fill(self, study: "Study", start: int, stop: int) -> Iterator[None]:
        """Add realizations `start` to `stop`, pausing after each batch."""
        size = min(_threads.count(), study.batch_limit)
        while start < stop:
            began = time.monotonic()
            x, y, noise, slopes = study.realize(range(start, min(start + size, stop)))
            marks = signatures(x, study.targets.effective)
            self.add(x, {"y": y, "noise": noise, "signature": marks}, slopes)
            start += len(x)
            wanted = int(len(x) * _BATCH_SECONDS / max(time.monotonic() - began, 1e-6))
            wanted -= wanted % _threads.count() if wanted > _threads.count() else 0
            size = max(1, min(wanted, study.batch_limit))
            yield

    @property
    def records(self) -> dict[str, np.ndarray]:
        if len(self._records) > 1:
            keys = self._records[0]
            self._records = [{k: np.concatenate([r[k] for r in self._records]) for k in keys}]
        return self._records[0] if self._records else {}

    def result(self, names: list[str]) -> SobolResult:
        noise = self.records["noise"].mean(axis=0) if self.count else 0.0
        return self.estimator._result(noise, tuple(names), lenient=True)

    def state(self) -> dict[str, Any]:
        kind = "gradient" if isinstance(self.estimator, GradientSobol) else "binned"
        return {kind: self.estimator._state(), "records": self.records}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Tally":
        estimator = (
            GradientSobol._restore(state["gradient"])
            if "gradient" in state
            else StreamingSobol._restore(state["binned"])
        )
        return cls(estimator, [state["records"]] if state["records"] else [])
