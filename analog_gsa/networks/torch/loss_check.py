"""The cross-entropy of a `transformers` model must be its own loss, which shows how it shifts."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import log_softmax

from ...data.examples import DECODER_TOKENS_NAME, IGNORED_LABEL, TOKENS_NAME, Examples
from ...data.padding import marked_padding
from ...errors import InputError
from ..metrics.standard import CrossEntropy
from ..outputs import Outputs
from .trials import Arrays, ModelTrial, logits_in

_LOSS_TOLERANCE = 2e-3
_SAMPLED_LABELS = 1000
"""Enough to tell classes from tags."""
_GIVE_TOKENS = "Give the tokens themselves as labels, or none: they are shifted as the model would."


class LossCheck:
    """Compares our cross-entropy with the model's. `key` names the examples in errors.

    With `must_agree`, a metric is meant to be the model's own loss, or its exponential.
    """

    def __init__(self, trial: ModelTrial, must_agree: bool) -> None:
        self._trial, self._must_agree = trial, must_agree
        self.predicts_next_token = False
        self.warnings: list[str] = []

    def compare(self, examples: Examples, key: str) -> None:
        """Check a model that has no decoder, or whose labels are not the decoder's tokens."""
        row = int(np.argmax((~marked_padding(examples)).sum(axis=1)))
        inputs = self._trial.alone(examples, row)
        if (outputs := self._trial.outputs(inputs)) is not None:
            logits = logits_in(outputs)
            has_tokens = examples.tokens is not None and not examples.has_decoder_inputs
            if has_tokens and logits.ndim == 3 and logits.shape[:2] == inputs[TOKENS_NAME].shape:
                self._find_shift(examples, inputs, logits, key)
            elif logits.ndim == 2 and examples.labels is not None and self._must_agree:
                self._compare_classifier(examples, row, inputs, logits)
        elif examples.tokens is not None:
            self.warnings.append(
                "The model fails on one short example, so its own loss and its padding are not "
                "checked. Labels are not shifted: each position is scored against its own."
            )

    def check_unshifted(self, examples: Examples, key: str) -> None:
        tokens, labels = examples.tokens, examples.labels
        assert tokens is not None and labels is not None
        if labels.shape != tokens.shape:
            raise InputError(
                f"{key}: the model predicts the next token at each of {tokens.shape[1]:,} "
                f"positions, and an example's labels have shape {labels.shape[1:]}. {_GIVE_TOKENS}"
            )
        are_same, are_next = _shares(examples)
        if are_next > max(are_same, 0.5):
            raise InputError(f"{key}: the labels are the next tokens already. {_GIVE_TOKENS}")
        if are_same < 0.5:
            self.warnings.append(
                f"Only {are_same:.0%} of the labels are the tokens at their positions. The model "
                "shifts its labels by one position itself, and so they are shifted here."
            )

    def _own_shift(self, inputs: Arrays, logits: np.ndarray, key: str) -> int | None:
        """By how many positions the model's loss shifts its labels; None if it has no loss.

        The difference between two sets of labels leaves out any term that does not depend on
        them, such as a router's.
        """
        log_p = log_softmax(logits[0].astype(float), axis=1)
        contrast = log_p - log_p.mean(axis=0)
        likely, unlikely = contrast.argmax(axis=1), contrast.argmin(axis=1)
        low, high = (self._trial.own_loss(inputs, y[None]) for y in (likely, unlikely))
        if low is None or high is None:
            return None
        for shift in (0, 1):
            positions = np.arange(len(log_p) - shift)
            gaps = log_p[positions, likely[shift:]] - log_p[positions, unlikely[shift:]]
            if math.isclose(gaps.mean(), high - low, rel_tol=_LOSS_TOLERANCE, abs_tol=1e-4):
                return shift
        if self._must_agree:
            raise InputError(
                f"{key}: the model's own loss is not the cross-entropy of its logits, whether the "
                "labels are shifted or not. Use the metric 'divergence', or a function of your own."
            )
        return None

    def _find_shift(self, examples: Examples, inputs: Arrays, logits: np.ndarray, key: str) -> None:
        tokens = inputs[TOKENS_NAME]
        if tokens.shape[1] < 2:
            return
        shift = self._own_shift(inputs, logits, key)
        if shift == 1:
            self.predicts_next_token = True
            return
        if logits.shape[2] not in self._trial.stated("vocab_size"):  # a tagger, say
            return
        other = tokens.copy()
        other[0, -1] = (other[0, -1] + 1) % logits.shape[2]
        changed = self._trial.outputs({**inputs, TOKENS_NAME: other})
        # To rounding: even an untrained model that looks ahead changes by more than this.
        unchanged = {"rtol": 0, "atol": 1e-5 * np.abs(logits).max()}
        if not changed or not np.allclose(logits_in(changed)[:, :-1], logits[:, :-1], **unchanged):
            return
        self.predicts_next_token = examples.labels is None or _shares(examples)[0] > 0.5
        if self.predicts_next_token and examples.labels is not None and shift == 0:
            self.warnings.append(
                "The labels are the tokens themselves, and the model's own loss does not shift "
                "them. They are shifted here, so that each position is scored on the next token."
            )

    def compare_decoder(self, examples: Examples, made_here: bool, key: str) -> None:
        """Check a decoder's loss, and that any inputs `made_here` are those the model makes."""
        assert examples.labels is not None
        row = int(np.argmax((examples.labels != IGNORED_LABEL).sum(axis=1)))
        inputs, labels = dict(self._trial.alone(examples, row)), examples.labels[row : row + 1]
        whole = examples[row : row + 1].by_name
        inputs |= {name: x for name, x in whole.items() if name.startswith("decoder_")}
        outputs = self._trial.outputs(inputs)
        if outputs is None or logits_in(outputs).shape[:2] != labels.shape:
            return
        if labels.shape[1] > 1 and self._own_shift(inputs, logits_in(outputs), key) == 1:
            raise InputError(
                f"{key}: the model's own loss shifts the labels against the decoder's outputs, "
                "which is not followed here. Use the metric 'divergence'."
            )
        if not made_here:
            return
        bare = {name: x for name, x in inputs.items() if not name.startswith("decoder_")}
        ours, theirs = (self._trial.own_loss(given, labels) for given in (inputs, bare))
        if ours and theirs and not math.isclose(ours, theirs, rel_tol=1e-4):
            raise InputError(
                f"{key}: the model makes its decoder's inputs from the labels by a rule of its "
                f"own. Give '{DECODER_TOKENS_NAME}' with them."
            )

    def _compare_classifier(
        self, examples: Examples, row: int, inputs: Arrays, logits: np.ndarray
    ) -> None:
        """Warn if a classifier's loss differs. The user may mean that, as with soft labels."""
        assert examples.labels is not None
        metric, outputs = CrossEntropy("", None), Outputs(logits, {"logits": logits.shape[1:]})
        labels, sample = examples.labels[row : row + 1], examples.labels[:_SAMPLED_LABELS]
        try:
            metric.check(replace(outputs, joined=logits.repeat(len(sample), 0)), sample)
            ours = metric.score(outputs, labels)
        except InputError:  # which the experiment's own metric will explain
            return
        theirs = self._trial.own_loss(inputs, labels)
        if theirs is not None and not math.isclose(
            ours, theirs, rel_tol=_LOSS_TOLERANCE, abs_tol=1e-5
        ):
            self.warnings.append(
                f"The cross-entropy is not the model's own loss: on a trial they are {ours:.4g} "
                f"and {theirs:.4g}. For a multi-label model, give the metric 'class_axis: none'; "
                "for a regression, use mean_squared_error."
            )


def _shares(examples: Examples) -> tuple[float, float]:
    """The shares of the labels that are the token at their own position, and at the next."""
    tokens, labels = examples.tokens, examples.labels
    if tokens is None or labels is None or labels.shape != tokens.shape:
        return 1.0, 0.0
    real = ~marked_padding(examples)
    counted = real & (labels != IGNORED_LABEL)
    if not counted.any():
        return 1.0, 0.0
    has_next = np.pad(real[:, 1:], [(0, 0), (0, 1)])
    are_next = np.where(has_next, labels == np.roll(tokens, -1, axis=1), labels != tokens)
    return (labels == tokens)[counted].mean(), are_next[counted].mean()
