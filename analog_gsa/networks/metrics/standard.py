"""The built-in metrics. `metric.py` says what each must give."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np
from scipy.special import expit

from ...data.examples import IGNORED_LABEL, Examples
from ...errors import InputError
from ..network import Head
from ..outputs import TOKEN_VECTORS, Outputs
from .decisions import ClassAxis, DecisionFinder, Decisions, Truth
from .metric import Labels, Metric

OutputKey = str | int | None
"""A metric's key `output`."""

_CLEARLY_BETTER = 0.2
"""The gain in accuracy, beyond chance, at which another output casts doubt on the first."""


def _places(logits: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Count the classes that are ahead of the true one. A tie goes to the first, as in argmax."""
    truth = classes[:, None]
    true_logit = np.take_along_axis(logits, truth, axis=1)
    ahead = (logits > true_logit) | ((logits == true_logit) & (np.arange(logits.shape[1]) < truth))
    return ahead.sum(axis=1)


def _softmax(logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's probabilities and log-sum-exp. This makes fewer copies than SciPy."""
    largest = logits.max(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):  # outputs that are not finite are refused later
        p = logits - largest
    sums = np.exp(p, out=p).sum(axis=1, keepdims=True)
    p /= sums
    return p, (largest + np.log(sums))[:, 0]


class DecisionMetric(Metric):
    """A mean over decisions between classes, of which `decisions.py` describes the kinds."""

    def __init__(
        self, where: str, head: Head, output: OutputKey = None, class_axis: ClassAxis | None = None
    ) -> None:
        super().__init__(where, head)
        self._output, self._class_axis = output, class_axis
        self._settled: Decisions | None = None
        self._mean_real: float | None = None

    def probe_width(self, outputs: Outputs) -> int:
        decisions = self._decisions(outputs, None)
        return decisions.real(outputs).shape[1] * decisions.classes(outputs)

    def probe(self, outputs: Outputs, signs: np.ndarray) -> np.ndarray:
        decisions = self._decisions(outputs, None)
        (roots, _), real = _softmax(decisions.logits(outputs)), decisions.real(outputs)
        # With r = sqrt(p), this is r * (signs - r * (r . signs)). A language model's logits are
        # many, so it is worked out in place.
        signs, roots = signs.reshape(roots.shape), np.sqrt(roots, out=roots)
        by_logit = roots * -np.einsum("dc,dc->d", roots, signs)[:, None]
        by_logit += signs
        by_logit *= roots
        scale = real.reshape(-1, 1) / np.sqrt(self._mean_real or real.shape[1])
        by_logit *= scale.astype(by_logit.dtype)
        return decisions.back(outputs, by_logit)

    def _decisions(self, outputs: Outputs, labels: Labels) -> Decisions:
        return self._settled or self._find(outputs, labels)

    def _find(self, outputs: Outputs, labels: Labels) -> Decisions:
        if self._output is None:
            name = outputs.named_logits(self.where) or next(iter(outputs.shapes))
            if name == TOKEN_VECTORS:
                raise InputError(
                    f"{self.where}: the model has no head, so it returns {outputs.listing()} and "
                    "no logits. Use the metric 'cosine', or load the model with its head."
                )
        else:
            name = outputs.find(self._output, self.where)
        return DecisionFinder(self.where, self.head, outputs, name).find(labels, self._class_axis)


class ClassMetric(DecisionMetric):
    """A metric that scores each decision against its label."""

    _next_token = _reads_labels = False

    def predict_next_tokens(self, with_labels: bool) -> None:
        """Score each position against the next token, as a causal language model is scored.

        Without labels, the input's own tokens serve.
        """
        self._next_token, self._reads_labels, self.needs_labels = True, with_labels, False
        self._class_axis = self._class_axis or "last"

    def labels_of(self, examples: Examples) -> Labels:
        if not self._next_token:
            return examples.labels
        given = examples.labels if self._reads_labels else None
        labels = examples.tokens if given is None else given
        assert labels is not None
        shifted = np.full(labels.shape, IGNORED_LABEL, np.promote_types(labels.dtype, np.int8))
        shifted[:, :-1] = labels[:, 1:]
        return shifted

    @abstractmethod
    def _terms(self, logits: np.ndarray, truth: Truth) -> np.ndarray:
        """Return one term for each decision."""

    @abstractmethod
    def _term_slopes(self, logits: np.ndarray, truth: Truth, temperature: float) -> np.ndarray:
        """Return the terms' derivatives with respect to the logits, (decisions, classes)."""

    def check(self, outputs: Outputs, labels: Labels) -> None:
        labels = self._need(labels)
        decisions = self._settled = self._find(outputs, labels)
        self._recount(outputs, labels)
        if self._output is None and not outputs.named_logits(self.where):
            self._refuse_a_better_output(outputs, labels, decisions)

    def values(self, outputs: Outputs, labels: Labels) -> np.ndarray:
        decisions = self._decisions(outputs, labels)
        truth = decisions.truth(outputs, self._need(labels))
        terms = self._terms(decisions.logits(outputs), truth)
        is_plain = len(terms) == len(outputs) and self._divisor(truth.counted) == 1
        if is_plain and truth.counted.all():
            return terms
        return self._per_example(terms, truth.counted)

    def slopes(self, outputs: Outputs, labels: Labels, temperature: float) -> np.ndarray:
        decisions = self._decisions(outputs, labels)
        truth = decisions.truth(outputs, self._need(labels))
        by_logit = self._term_slopes(decisions.logits(outputs), truth, temperature)
        by_logit *= truth.counted.reshape(-1, 1) / self._divisor(truth.counted)
        return decisions.back(outputs, by_logit)

    def own_labels(self, outputs: Outputs) -> Labels:
        if self._next_token:
            return None
        decisions = self._decisions(outputs, None)
        if decisions.class_axis is None:  # so that `check` cannot mistake the tags for one-hot rows
            self._class_axis = "none"
        best = decisions.logits(outputs).argmax(axis=1)
        labels = np.where(decisions.real(outputs).ravel(), best, IGNORED_LABEL)
        shape = decisions.shape(outputs)
        return labels if shape == (1,) else labels.reshape(len(outputs), *shape)

    def _counted(self, outputs: Outputs, labels: Labels) -> np.ndarray:
        return self._decisions(outputs, labels).truth(outputs, self._need(labels)).counted

    def _recount(self, blank: Outputs, labels: Labels) -> None:
        decisions = self._decisions(blank, labels)
        truth = decisions.truth(blank, self._need(labels))
        self._mean_terms = self._terms_per_example(truth.counted)
        self._mean_real = self._terms_per_example(decisions.real(blank))
        self.notes = self._notes(blank, decisions, truth)

    def _find(self, outputs: Outputs, labels: Labels) -> Decisions:
        return replace(super()._find(outputs, labels), next_token=self._next_token)

    def _refuse_a_better_output(
        self, outputs: Outputs, labels: np.ndarray, first: Decisions
    ) -> None:
        """Refuse to take the first output if a later one fits the labels clearly better."""

        def accuracy(decisions: Decisions) -> float:
            truth = decisions.truth(outputs, labels)
            right = decisions.logits(outputs).argmax(axis=1) == truth.classes
            return right[truth.counted.ravel()].mean()

        chance = 2 / len(outputs) ** 0.5  # about three standard errors of a difference, or more
        for name in list(outputs.shapes)[1:]:
            try:
                finder = DecisionFinder(self.where, self.head, outputs, name)
                other = accuracy(finder.find(labels, self._class_axis))
            except InputError:  # it does not suit the labels, so it is no rival
                continue
            if other > accuracy(first) + max(_CLEARLY_BETTER, chance):
                raise InputError(
                    f"{self.where}: it is unclear which output holds the logits. The first, "
                    f"{outputs.describe(first.output)}, gets {accuracy(first):.0%} of the labels "
                    f"right, and {outputs.describe(name)} gets {other:.0%}. Choose one, as in "
                    f"'output: {name}'."
                )

    def _notes(self, outputs: Outputs, decisions: Decisions, truth: Truth) -> list[str]:
        notes, several = [], len(outputs.shapes) > 1
        if several or truth.counted.shape[1] > 1:
            notes.append(
                f"{self.where} takes the output {outputs.describe(decisions.output)}, and scores "
                f"{decisions.describe(outputs)}."
                + several
                * f" The key 'output' chooses among {outputs.listing()}."
            )
        if truth.shares is not None and not np.isin(truth.shares, (0, 1)).all():
            notes.append(
                f"{self.where} has soft labels. Cross-entropy uses their probabilities, and "
                "accuracy their likeliest class."
            )
        real = np.count_nonzero(decisions.real(outputs))
        if ignored := real - np.count_nonzero(truth.counted):
            notes.append(
                f"{self.where} leaves out the {ignored:,} of {real:,} labels that are "
                f"{IGNORED_LABEL}."
            )
        return notes


class TopK(ClassMetric):
    """The share of decisions whose true class is among the k best. Accuracy is k = 1."""

    smoothed, better = True, 1

    def __init__(
        self,
        where: str,
        head: Head,
        k: int,
        output: OutputKey = None,
        class_axis: ClassAxis | None = None,
    ) -> None:
        super().__init__(where, head, output, class_axis)
        self.k = k

    def check(self, outputs: Outputs, labels: Labels) -> None:
        super().check(outputs, labels)
        decisions = self._decisions(outputs, labels)
        if self.k > 1 and decisions.class_axis is None:
            raise InputError(f"{self.where}: each label is a yes or no. Use accuracy, not top_k.")
        if self.k >= (classes := decisions.classes(outputs)):
            raise InputError(f"{self.where}: k must be below the {classes} classes.")

    def _terms(self, logits: np.ndarray, truth: Truth) -> np.ndarray:
        return _places(logits, truth.classes) < self.k

    def _term_slopes(self, logits: np.ndarray, truth: Truth, temperature: float) -> np.ndarray:
        """Differentiate `sigmoid(margin / temperature)`, for the margin over the k-th rival."""
        rows, correct = np.arange(len(logits)), truth.classes
        others = logits.copy()
        others[rows, correct] = -np.inf
        if self.k == 1:  # which spares sorting a whole vocabulary
            rival = others.argmax(axis=1)
        else:
            rival = np.argsort(-others, axis=1, kind="stable")[:, self.k - 1]
        margin = (logits[rows, correct] - logits[rows, rival]) / temperature
        steepness = expit(margin) * expit(-margin) / temperature
        by_logit = np.zeros_like(logits)
        by_logit[rows, correct], by_logit[rows, rival] = steepness, -steepness
        return by_logit


class CrossEntropy(ClassMetric):
    better = -1

    def _terms(self, logits: np.ndarray, truth: Truth) -> np.ndarray:
        _, log_sums = _softmax(logits)
        if truth.shares is None:
            return log_sums - logits[np.arange(len(logits)), truth.classes]
        return (truth.shares.astype(logits.dtype) * (log_sums[:, None] - logits)).sum(axis=1)

    def _term_slopes(self, logits: np.ndarray, truth: Truth, temperature: float) -> np.ndarray:
        p, _ = _softmax(logits)
        if truth.shares is None:
            p[np.arange(len(logits)), truth.classes] -= 1
            return p
        shares = truth.shares.astype(logits.dtype)
        return p * shares.sum(axis=1, keepdims=True) - shares


class MeanOutput(Metric):
    """The mean of all outputs, of a named one, or of the column of `raw` with a given number."""

    is_plain_mean = True

    def __init__(self, where: str, head: Head, output: OutputKey) -> None:
        super().__init__(where, head)
        self._output = output
        self._sequences: list[str] | None = None

    def check(self, outputs: Outputs, labels: Labels) -> None:
        self._settle(outputs, None)

    def values(self, outputs: Outputs, labels: Labels) -> np.ndarray:
        return self._mean(self._read(outputs), self._counted(outputs, labels))

    def slopes(self, outputs: Outputs, labels: Labels, temperature: float) -> np.ndarray:
        return self._slopes_of_mean(outputs, 1.0, self._counted(outputs, labels))

    def probe_width(self, outputs: Outputs) -> int:
        return outputs.joined[:, self._columns(outputs)].shape[1]

    def probe(self, outputs: Outputs, signs: np.ndarray) -> np.ndarray:
        real = self._real(outputs)
        return self._back(outputs, signs if real is None else signs * real)

    def _settle(self, outputs: Outputs, labels: Labels) -> None:
        """Settle which numbers are read. `labels`, if given, have an entry for each of them."""
        if not self.probe_width(outputs):
            last = outputs.joined.shape[1] - 1
            raise InputError(f"{self.where}.output: choose from 0 to {last}, or give a name.")
        names = self._names(outputs)
        own_labels = labels if len(names) == 1 else None
        self._sequences = [name for name in names if outputs.is_sequence(name, own_labels)]
        counted = self._counted(outputs, labels)
        self._mean_terms = None if counted is None else self._terms_per_example(counted)
        self.notes = []
        if len(outputs.shapes) > 1:
            taken = f"column {self._output} of all outputs, flattened and joined"
            if names:
                taken = f"the output {outputs.describe(names[0])}"
            if len(names) > 1:
                taken = "all outputs"
            self.notes.append(
                f"{self.where} takes {taken}. A name under 'output' chooses among "
                f"{outputs.listing()}."
            )
        if self._sequences:
            self.notes.append(f"{self.where} leaves out the padding.")

    def _names(self, outputs: Outputs) -> list[str]:
        """The outputs that are read whole."""
        if isinstance(self._output, str):
            return [outputs.find(self._output, self.where)]
        return list(outputs.shapes) if self._output is None else []

    def _columns(self, outputs: Outputs) -> slice:
        if isinstance(self._output, str):
            return outputs.span(outputs.find(self._output, self.where))
        return slice(None) if self._output is None else slice(self._output, self._output + 1)

    def _read(self, outputs: Outputs) -> np.ndarray:
        return self._outputs(outputs.joined)[:, self._columns(outputs)]

    def _real(self, outputs: Outputs) -> np.ndarray | None:
        """Which of the numbers that are read are not padding; None if none can be."""
        names, sequences = self._names(outputs), self._sequences
        if sequences is None:
            sequences = list(filter(outputs.is_sequence, names))
        if not sequences:
            return None
        parts = [outputs.real(name, 0 if name in sequences else None) for name in names]
        return np.hstack([part.reshape(len(outputs), -1) for part in parts])

    def _counted(self, outputs: Outputs, labels: Labels) -> np.ndarray | None:
        return self._real(outputs)

    def _mean(self, terms: np.ndarray, counted: np.ndarray | None) -> np.ndarray:
        if counted is None or (counted.all() and self._divisor(counted) == counted.shape[1]):
            return terms.mean(axis=1)
        return self._per_example(terms, counted)

    def _slopes_of_mean(
        self, outputs: Outputs, by_term: np.ndarray | float, counted: np.ndarray | None
    ) -> np.ndarray:
        """Return the slopes of a mean over the numbers that are read, given those of its terms."""
        if counted is None:
            return self._back(outputs, by_term / self.probe_width(outputs))
        return self._back(outputs, by_term * counted / self._divisor(counted))

    def _back(self, outputs: Outputs, by_read: np.ndarray | float) -> np.ndarray:
        by_output = np.zeros_like(outputs.joined)
        by_output[:, self._columns(outputs)] = by_read
        return self._back_through_head(outputs.joined, by_output)


class SquaredError(MeanOutput):
    """The mean squared error. Labels cover the numbers that are read, or all that are returned."""

    is_plain_mean, better = False, -1

    def check(self, outputs: Outputs, labels: Labels) -> None:
        width, total = self._need(labels)[:1].size, outputs.joined.shape[1]
        if self._output is None and width != total:
            self._output = self._output_of_width(outputs, width)
        if (read := self.probe_width(outputs)) and width not in (total, read):
            raise InputError(
                f"{self.where}: the labels have {width} column(s) and the model has {total} "
                f"outputs, in {outputs.listing()}. Give a column for each, or choose with 'output'."
            )
        self._settle(outputs, self._wanted(outputs, labels))

    def values(self, outputs: Outputs, labels: Labels) -> np.ndarray:
        errors = self._read(outputs) - self._wanted(outputs, labels)
        return self._mean(errors**2, self._counted(outputs, labels))

    def slopes(self, outputs: Outputs, labels: Labels, temperature: float) -> np.ndarray:
        errors = self._read(outputs) - self._wanted(outputs, labels)
        return self._slopes_of_mean(outputs, 2 * errors, self._counted(outputs, labels))

    def own_labels(self, outputs: Outputs) -> Labels:
        return self._read(outputs)

    def _output_of_width(self, outputs: Outputs, width: int) -> str | None:
        """The only output that has as many numbers as a label, if there is just one."""
        fitting = [name for name in outputs.shapes if outputs[name][:1].size == width]
        return fitting[0] if len(fitting) == 1 else None

    def _wanted(self, outputs: Outputs, labels: Labels) -> np.ndarray:
        rows = self._need(labels).reshape(len(outputs), -1)
        return rows[:, self._columns(outputs)] if rows.shape == outputs.joined.shape else rows

    def _counted(self, outputs: Outputs, labels: Labels) -> np.ndarray | None:
        """Leave out labels of -100, but only in a sequence. Elsewhere that is a plain value."""
        real = self._real(outputs)
        return None if real is None else real & (self._wanted(outputs, labels) != IGNORED_LABEL)
