"""Metrics that need no labels: how well a chip agrees with the digital network.

What they get as `labels` is what they read from that network's outputs on the same examples.
"""

import threading
from collections.abc import Callable

import numpy as np
from scipy.special import log_softmax, softmax

from ...data.examples import Examples
from ...errors import InputError
from ..network import Network
from ..outputs import TOKEN_VECTORS, Outputs
from .decisions import ClassAxis, Decisions
from .metric import Labels, Metric
from .standard import DecisionMetric, OutputKey

_KEPT_BYTES = 2**27
EMBEDDINGS = ("sentence_embedding", "text_embeds", "image_embeds", TOKEN_VECTORS)
"""Names of the output to compare, the best first."""
_TINY = 1e-30


class DigitalNetwork:
    """The network with its own weights, which are neither quantized nor clipped."""

    def __init__(self, network: Network) -> None:
        self._network = network

    def __call__(self, examples: Examples) -> Outputs:
        return self._network.outputs(None, examples)[0]


class _Answers:
    """A cache of up to 128 MB for what `read` takes from the digital network's outputs."""

    def __init__(self, digital: DigitalNetwork, read: Callable[[Outputs], np.ndarray]) -> None:
        self._digital, self._read = digital, read
        self._kept: dict[tuple[int, tuple[int, ...]], np.ndarray] = {}
        self._room, self._lock = _KEPT_BYTES, threading.Lock()

    def __call__(self, examples: Examples) -> np.ndarray:
        numbers = [] if examples.numbers is None else examples.numbers.tolist()
        keys = [(number, examples.x.shape[1:]) for number in numbers]  # trimming changes the shape
        if keys and all(key in self._kept for key in keys):
            return np.array([self._kept[key] for key in keys])
        answers = self._read(self._digital(examples))
        with self._lock:
            for key, row in zip(keys, answers, strict=False):
                if key not in self._kept and row.nbytes <= self._room:
                    self._kept[key], self._room = row.copy(), self._room - row.nbytes
        return answers


class Divergence(DecisionMetric):
    """The Kullback-Leibler divergence KL(digital || chip), in nats per decision or token."""

    better, needs_labels = -1, False

    def __init__(
        self,
        where: str,
        network: Network,
        digital: DigitalNetwork,
        output: OutputKey = None,
        class_axis: ClassAxis | None = None,
    ) -> None:
        super().__init__(where, network.head, output, class_axis)
        self._answers = _Answers(digital, self._log_probabilities)

    def labels_of(self, examples: Examples) -> Labels:
        return self._answers(examples)

    def settle(self, outputs: Outputs, few: Examples, studied: Examples) -> None:
        self.check(outputs, None)
        self._count(outputs.blank_for(studied))

    def check(self, outputs: Outputs, labels: Labels) -> None:
        decisions = self._settled = self._find(outputs, None)
        self._count(outputs)
        self.notes = [
            f"{self.where} compares the output {outputs.describe(decisions.output)} with the "
            f"digital network's, and scores {decisions.describe(outputs)}."
        ]

    def values(self, outputs: Outputs, labels: Labels) -> np.ndarray:
        wanted = self._need(labels)
        gaps = self._log_probabilities(outputs)
        np.subtract(wanted, gaps, out=gaps)
        terms = np.multiply(gaps, np.exp(wanted), out=gaps).sum(axis=2)
        return self._per_example(terms, self._counted(outputs, labels))

    def slopes(self, outputs: Outputs, labels: Labels, temperature: float) -> np.ndarray:
        decisions, counted = self._decisions(outputs, None), self._counted(outputs, labels)
        by_logit = softmax(decisions.logits(outputs), axis=1)
        by_logit -= np.exp(self._need(labels)).reshape(by_logit.shape)
        by_logit *= counted.reshape(-1, 1) / self._divisor(counted)
        return decisions.back(outputs, by_logit)

    def _count(self, outputs: Outputs) -> None:
        self._mean_terms = self._mean_real = self._terms_per_example(self._counted(outputs, None))

    def _counted(self, outputs: Outputs, labels: Labels) -> np.ndarray:
        return self._decisions(outputs, None).real(outputs)

    def _log_probabilities(self, outputs: Outputs) -> np.ndarray:
        """Return the log-probabilities (examples, decisions per example, classes)."""
        decisions: Decisions = self._decisions(outputs, None)
        logs = log_softmax(decisions.logits(outputs), axis=1)
        return logs.reshape(len(outputs), -1, logs.shape[1])


class Cosine(Metric):
    """The cosine between an example's embedding and the one that the digital network gives it.

    Of an output with a vector per token, the embedding is the mean over the real tokens.
    """

    better, needs_labels = 1, False

    def __init__(
        self, where: str, network: Network, digital: DigitalNetwork, output: OutputKey = None
    ) -> None:
        super().__init__(where, network.head)
        self._output, self._name, self._is_pooled = output, "", False
        self._answers = _Answers(digital, lambda outputs: self._embeddings(outputs)[0])

    def labels_of(self, examples: Examples) -> Labels:
        return self._answers(examples)

    def settle(self, outputs: Outputs, few: Examples, studied: Examples) -> None:
        self.check(outputs, None)

    def check(self, outputs: Outputs, labels: Labels) -> None:
        if self._output is None:
            usual = (name for name in EMBEDDINGS if name in outputs.shapes)
            self._name = next(usual, next(iter(outputs.shapes)))
        else:
            self._name = outputs.find(self._output, self.where)
        has_two_axes = len(outputs.shapes[self._name]) == 2
        is_per_token = outputs.is_sequence(self._name) or self._name == TOKEN_VECTORS
        self._is_pooled = has_two_axes and is_per_token
        if self.probe_width(outputs) < 2:
            raise InputError(
                f"{self.where}: the output {outputs.describe(self._name)} is one number, which "
                "has no direction. Choose an embedding with 'output', or use another metric."
            )
        pooled = ", averaged over the real tokens," if self._is_pooled else ""
        self.notes = [
            f"{self.where} compares the output {outputs.describe(self._name)}{pooled} with the "
            "digital network's."
        ]

    def values(self, outputs: Outputs, labels: Labels) -> np.ndarray:
        return (self._embeddings(outputs)[0] * self._need(labels)).sum(axis=1)

    def slopes(self, outputs: Outputs, labels: Labels, temperature: float) -> np.ndarray:
        return self._back(outputs, self._need(labels))

    def probe_width(self, outputs: Outputs) -> int:
        shape = outputs.shapes[self._name]
        return shape[-1] if self._is_pooled else int(np.prod(shape))

    def probe(self, outputs: Outputs, signs: np.ndarray) -> np.ndarray:
        """One less the cosine is half the squared change in the normalized embedding."""
        return self._back(outputs, signs)

    def _shares(self, outputs: Outputs) -> np.ndarray:
        """Each token's part in the mean, (examples, tokens, 1)."""
        real = outputs.real(self._name, 0 if outputs.is_sequence(self._name) else None)[..., :1]
        return (real / np.maximum(real.sum(axis=1, keepdims=True), 1)).astype(outputs.joined.dtype)

    def _embeddings(self, outputs: Outputs) -> tuple[np.ndarray, np.ndarray]:
        """Return the normalized embeddings (examples, width) and their lengths (examples, 1)."""
        vectors = self._outputs(outputs.joined)[:, outputs.span(self._name)]
        if self._is_pooled:
            vectors = (vectors.reshape(outputs[self._name].shape) * self._shares(outputs)).sum(1)
        lengths = np.linalg.norm(vectors.astype(float), axis=1, keepdims=True) + _TINY
        return vectors / lengths, lengths

    def _back(self, outputs: Outputs, by_normalized: np.ndarray) -> np.ndarray:
        """Turn a derivative by the normalized embeddings into one by the raw outputs."""
        units, lengths = self._embeddings(outputs)
        along = (by_normalized * units).sum(axis=1, keepdims=True)
        by_vector = np.where(lengths > _TINY, (by_normalized - along * units) / lengths, 0)
        by_output = np.zeros_like(outputs.joined)
        if self._is_pooled:
            by_vector = by_vector[:, None].astype(outputs.joined.dtype) * self._shares(outputs)
        by_output[:, outputs.span(self._name)] = by_vector.reshape(len(outputs), -1)
        return self._back_through_head(outputs.joined, by_output)
