"""From a network's outputs to its metrics, a piece at a time where the outputs are large.

A language model returns a logit per token and word of its vocabulary, which is 200 kB a token for
GPT-2. Only one number per example and metric is kept of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._support import _memory, _threads
from ...data.examples import Examples
from ..network import Forward as Forward
from ..outputs import Outputs
from .metric import Metric, Reading

_LARGE_VOCABULARY, _LARGE_OUTPUTS = 1000, 2**24


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What some metrics found on one realization."""

    metrics: Sequence[Metric]
    examples: Examples
    readings: Sequence[Reading]
    """One reading for each metric."""

    @classmethod
    def of(cls, metrics: Sequence[Metric], outputs: Outputs, examples: Examples) -> "Evaluation":
        with examples.naming_places():
            readings = [metric.read(outputs, metric.labels_of(examples)) for metric in metrics]
        return cls(metrics, examples, readings)

    @classmethod
    def joined(
        cls, parts: Sequence["Evaluation"], rows: Sequence[np.ndarray], examples: Examples
    ) -> "Evaluation":
        """Combine the evaluations of several pieces, which hold these `rows` of `examples`."""
        order = np.argsort(np.concatenate(rows))
        by_metric = zip(*(part.readings for part in parts), strict=True)
        return cls(
            parts[0].metrics, examples, [Reading.joined(pieces, order) for pieces in by_metric]
        )

    @property
    def scores(self) -> np.ndarray:
        """The metrics (metrics,) on these examples, as a set of their own."""
        pairs = zip(self.metrics, self.readings, strict=True)
        return np.array([metric.score_of(reading) for metric, reading in pairs])

    @property
    def values(self) -> list[np.ndarray]:
        """For each metric, a value per example, whose mean estimates the metric on all examples."""
        pairs = zip(self.metrics, self.readings, strict=True)
        return [metric.estimates(reading, self.examples) for metric, reading in pairs]


def has_large_vocabulary(outputs: Outputs, count: int) -> bool:
    """Whether `count` examples' outputs, like these, are too many logits to hold at once."""
    per_token = any(len(s) == 2 and s[-1] >= _LARGE_VOCABULARY for s in outputs.shapes.values())
    return per_token and count * outputs.joined.shape[1] > _LARGE_OUTPUTS


def in_pieces(
    metrics: Sequence[Metric], forward: Forward, examples: Examples, chunk: int, threaded: bool
) -> Evaluation:
    """Evaluate the metrics in pieces as large as `chunk` padded examples, one for each thread."""

    def evaluate(chosen: np.ndarray) -> Evaluation:
        piece = examples[chosen].trimmed()
        return Evaluation.of(metrics, forward(piece), piece)

    rows = examples.piece_rows(chunk)
    parts = _threads.mapped(evaluate, rows) if threaded else list(map(evaluate, rows))
    return Evaluation.joined(parts, rows, examples)


def require_each(size: float, count: int, what: str, fix: str) -> None:
    """Refuse `count` things of `size` bytes if too large. `fix` gets the count that would fit."""
    fitting = int(_memory.available() // max(size, 1))
    _memory.require(size * count, what, fix.format(fitting))
