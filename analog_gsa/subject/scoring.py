"""Scoring realizations: the one place that decides whether their outputs are held whole."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._support import _threads
from ..data.examples import IGNORED_LABEL, Examples
from ..errors import InputError
from ..networks.metrics.agreement import DigitalNetwork
from ..networks.metrics.evaluation import (
    Evaluation,
    Forward,
    has_large_vocabulary,
    in_pieces,
    require_each,
)
from ..networks.metrics.metric import Labels, Metric
from ..networks.network import Network
from ..networks.outputs import Outputs

_BYTES_PER_OUTPUT = 16
"""The outputs in pieces, joined, and as a metric's copies."""


class Scoring:
    """`metrics` on `studied` examples and others like them.

    With `labels_optional`, the error-free network's answers stand in for missing labels.
    """

    def __init__(
        self, network: Network, metrics: Sequence[Metric], studied: Examples, labels_optional: bool
    ) -> None:
        self._metrics, self._studied, self._chunk = metrics, studied, network.chunk
        lacks_labels = studied.labels is None and any(metric.needs_labels for metric in metrics)
        self.has_own_labels = labels_optional and lacks_labels
        self.is_piecewise = studied.may_trim
        """Whether outputs are reduced piece by piece, and never held for all examples."""
        if studied.x.ndim == 2 and not studied.may_trim:
            first = DigitalNetwork(network)(studied[:1])
            self.is_piecewise = has_large_vocabulary(first, len(studied))

    def settle(self, forward: Forward, threaded: bool = True) -> tuple[Examples, np.ndarray]:
        """Let the metrics see the outputs of a network without errors, which `forward` runs.

        Returns the studied examples with any labels that stand in, and the metrics (metrics,).
        """
        rows = self._telling_rows() if self.is_piecewise else slice(None)
        outputs = forward(self._studied[rows])
        run: Forward = forward if self.is_piecewise else lambda _: outputs
        studied = self.labelled(self._studied, run)
        usable = [
            k for k, m in enumerate(self._metrics) if self._settles(m, outputs, rows, studied)
        ]
        if self.is_piecewise and not all(metric.per_example for metric in self._metrics):
            require_each(
                _BYTES_PER_OUTPUT * outputs.joined.shape[1] * _threads.count(),
                len(studied),
                "A metric that returns one number for all examples gets all their logits, which",
                "Return one value per example, lower data.count to {:,}",
            )
        metrics, nominal = [self._metrics[k] for k in usable], np.full(len(self._metrics), np.nan)
        try:
            evaluation = self.of(run, studied, metrics, threaded)
            nominal[usable] = evaluation.scores
        except InputError:
            if not self.has_own_labels:
                raise
        else:
            for metric, reading in zip(metrics, evaluation.readings, strict=True):
                metric.remember(reading)
        return studied, nominal

    def of(
        self, forward: Forward, examples: Examples, metrics: Sequence[Metric], threaded: bool = True
    ) -> Evaluation:
        """`threaded` says that `forward` may be called from other threads."""
        if self.is_piecewise and all(metric.per_example for metric in metrics):
            return in_pieces(metrics, forward, examples, self._chunk, threaded)
        return Evaluation.of(metrics, forward(examples), examples)

    def labelled(self, examples: Examples, forward: Forward) -> Examples:
        """Label examples with the answers of `forward`, if the data have no labels of their own."""
        if not self.has_own_labels:
            return examples
        parts: list[np.ndarray] = []
        for piece in examples.pieces(self._chunk) if self.is_piecewise else [examples]:
            if (answers := self._answers(forward(piece))) is None:
                return examples
            if not parts:
                what = f"The answers on {len(examples):,} examples, which stand in for labels,"
                fix = "Use the metric 'divergence', lower data.count to {:,}"
                require_each(2 * answers[0].nbytes, len(examples), what, fix)
            parts.append(answers)
        return replace(examples, labels=np.concatenate(parts))

    def _answers(self, outputs: Outputs) -> Labels:
        answers = (metric.own_labels(outputs) for metric in self._metrics)
        return next((answer for answer in answers if answer is not None), None)

    def _settles(
        self, metric: Metric, outputs: Outputs, rows: slice | np.ndarray, studied: Examples
    ) -> bool:
        try:
            metric.settle(outputs, studied[rows], studied)
        except InputError:
            if not (self.has_own_labels and metric.needs_labels):
                raise
            return False  # only scoring will fail, which a plan need not do
        return True

    def _telling_rows(self) -> np.ndarray:
        """A few examples to check the metrics on: those with the most labels and tokens."""
        labels, mask = self._studied.labels, self._studied.mask
        tokens = np.zeros(len(self._studied)) if mask is None else mask.sum(axis=1)
        given = tokens
        if labels is not None:
            given = (labels != IGNORED_LABEL).reshape(len(labels), -1).sum(axis=1)
        return np.lexsort((-tokens, -given))[: max(2, self._chunk)]
