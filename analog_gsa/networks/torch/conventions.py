"""How a `transformers` model takes its padding and its labels, found by trying it.

Two checks come before any work. An example must give the same outputs alone as with its padding,
and its cross-entropy must be the model's own loss. Each takes a few passes over one short example.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...data.examples import (
    DECODER_MASK_NAME,
    DECODER_TOKENS_NAME,
    IGNORED_LABEL,
    TOKENS_NAME,
    Examples,
)
from ...data.padding import marked_padding, order_for, reordered
from ...errors import InputError
from .backend import nn, torch
from .hugging_face import TextSettings
from .loss_check import LossCheck
from .missing_parts import MissingParts
from .padding_check import PaddingCheck
from .trials import ModelTrial

_LIMIT_KEYS = ("max_position_embeddings", "max_encoder_position_embeddings", "max_seq_len")


@dataclass(frozen=True)
class Scored:
    """What the experiment's metrics need of the outputs and the labels."""

    outputs: list[str | int | None]
    """Each metric's key `output`."""
    some_by_labels: bool
    all_by_labels: bool
    """Whether every metric reads labels, so that padding with ignored labels needs no mask."""
    as_own_loss: bool
    """Whether a metric should equal the model's own loss, or its exponential."""


class Conventions:
    """Fits examples to `model`, or refuses them. It must get the studied examples first."""

    def __init__(
        self, model: nn.Module, scored: Scored, settings: TextSettings, missing: MissingParts | None
    ) -> None:
        self._scored, self._settings, self._missing = scored, settings, missing
        self._trial = trial = ModelTrial(model)
        self._padding = PaddingCheck(trial, scored.all_by_labels, scored.outputs)
        self._loss = LossCheck(trial, scored.as_own_loss)
        self._is_tried = self._made_decoder_tokens = False
        self.main_input: str = trial.model.main_input_name
        self.needs_names = self.main_input == TOKENS_NAME or trial.has_decoder
        self.notes, self.warnings = self._padding.notes, self._loss.warnings
        """The checks add to these lists."""

    @property
    def predicts_next_token(self) -> bool:
        return self._loss.predicts_next_token

    @cached_property
    def most_tokens(self) -> int | None:
        """The lowest limit on tokens that the configuration or the table of positions sets."""
        limits = [*self._trial.stated(*_LIMIT_KEYS), self._trial.table_positions]
        return min((limit for limit in limits if limit), default=None)

    def completed(self, examples: Examples, were_texts: bool = False) -> Examples:
        """Name a lone input, and add the decoder's inputs that the model makes from labels."""
        if self.needs_names and not examples.names and not examples.more:
            examples = replace(examples, names=(self.main_input,))
        if self._settings.prompt and not were_texts:
            self.warnings.append(
                f"The model's folder puts the prompt {self._settings.prompt!r} before every text. "
                "The data are tokens, which are taken to begin with it. If not, give the texts."
            )
        labels = self._targets(examples)
        if labels is None:
            return examples
        added = {}
        if not examples.has_decoder_inputs:
            added[DECODER_TOKENS_NAME] = self._decoder_tokens(labels)
            self._made_decoder_tokens = True
        needs_mask = bool(added) or not self._scored.all_by_labels
        if needs_mask and DECODER_MASK_NAME in self._trial.arguments.keys() - examples.names:
            counted_later = np.logical_or.accumulate(labels[:, ::-1] != IGNORED_LABEL, axis=1)
            added[DECODER_MASK_NAME] = counted_later[:, ::-1].astype(np.int64)
        return examples.with_inputs(added)

    def followed(self, examples: Examples, key: str) -> Examples:
        """Check the examples, and pad them as the model needs. `key` names them in errors."""
        is_first, self._is_tried = not self._is_tried, True
        if is_first and self._missing:
            self.notes += self._missing.leave_out(self._trial.short_example(examples)[0])
        if examples.tokens is not None:
            self._check_length(examples, key)
            examples = self._padding.harmless(examples, key)
            self._check_start(examples)
        elif TOKENS_NAME in examples.names and examples.x.ndim == 1:
            raise InputError(
                f"{key}: each example is a single token. Give an array with a row per sequence, "
                "or what the tokenizer returns."
            )
        if examples.has_decoder_inputs:
            self._check_targets(examples, key)
        if is_first and self._scored.some_by_labels:
            if self._targets(examples) is None:
                self._loss.compare(examples, key)
            else:
                self._loss.compare_decoder(examples, self._made_decoder_tokens, key)
        if self.predicts_next_token and examples.labels is not None:
            self._loss.check_unshifted(examples, key)
        return examples

    def _targets(self, examples: Examples) -> np.ndarray | None:
        """The labels, if they are the tokens that a decoder is to give."""
        labels = examples.labels
        if not self._trial.has_decoder or not examples.names or labels is None or labels.ndim != 2:
            return None
        writes_tokens = self._trial.model.get_output_embeddings() is not None
        return labels if writes_tokens and labels.dtype.kind in "iu" else None

    def _decoder_tokens(self, labels: np.ndarray) -> np.ndarray:
        """Make the decoder's inputs from the labels, by the model's rule or else the usual one."""
        labels = labels.astype(np.int64)
        if rule := getattr(self._trial.model, "prepare_decoder_input_ids_from_labels", None):
            with suppress(Exception):  # which leaves the usual rule, or the refusal below
                return rule(labels=torch.tensor(labels)).numpy()
        if not (start := self._trial.stated("decoder_start_token_id")):
            raise InputError(
                "network.model: its configuration has no decoder_start_token_id, so the decoder's "
                f"inputs cannot be made from the labels. Give '{DECODER_TOKENS_NAME}' with them."
            )
        shifted = np.pad(labels[:, :-1], [(0, 0), (1, 0)], constant_values=start[0])
        return np.where(shifted == IGNORED_LABEL, self._trial.padding_token or 0, shifted)

    def _check_length(self, examples: Examples, key: str) -> None:
        assert examples.tokens is not None
        width = examples.tokens.shape[1]
        fix = "Let the tokenizer truncate them, or give the texts."
        if self._trial.table_positions and width > self._trial.table_positions:
            raise InputError(
                f"{key}: the sequences have {width:,} tokens, and the model has positions for "
                f"{self._trial.table_positions:,}. {fix}"
            )
        longest = (~marked_padding(examples)).sum(axis=1).max()
        limits = [limit for limit in (self.most_tokens, self._settings.most_tokens) if limit]
        if limits and longest > min(limits):
            self.warnings.append(
                f"The longest sequence has {longest:,} tokens, beyond the limit of {min(limits):,} "
                f"that the model or its folder states. {fix}"
            )

    def _check_start(self, examples: Examples) -> None:
        """Warn if the start token is doubled. It is not removed, as the user chose the tokens."""
        assert examples.tokens is not None
        firsts = reordered(examples.tokens, order_for(marked_padding(examples), False)[:, :2])
        is_start = np.isin(firsts, self._trial.stated("bos_token_id", "cls_token_id"))
        twice = is_start.all(axis=1) & (firsts[:, 0] == firsts[:, -1])
        if firsts.shape[1] == 2 and twice.mean() > 0.5:
            self.warnings.append(
                f"The sequences begin with the start token (bos, {firsts[twice][0, 0]}) twice. If "
                "the texts have it already, tokenize them with add_special_tokens=False."
            )

    def _check_targets(self, examples: Examples, key: str) -> None:
        tokens, labels = examples.by_name[DECODER_TOKENS_NAME], self._targets(examples)
        if tokens.ndim != 2:
            return
        if labels is not None and labels.shape != tokens.shape:
            raise InputError(
                f"{key}: the labels have {labels.shape[1]:,} tokens and '{DECODER_TOKENS_NAME}' "
                f"has {tokens.shape[1]:,}. Give the labels alone."
            )
        self._padding.refuse_in_decoder(examples, labels, key)
        if labels is None:
            return
        counted = labels != IGNORED_LABEL
        if self._scored.some_by_labels and (labels == tokens)[counted].mean() > 0.99:
            raise InputError(
                f"{key}: '{DECODER_TOKENS_NAME}' are the labels themselves, not shifted, so the "
                "decoder sees each token that it is to predict. Give the labels alone."
            )
        if tokens.shape[1] > 1 and (tokens[:, 0] == tokens[:, 1]).all():
            self.warnings.append(
                "The decoder gets its start token twice: the labels begin with it, and the model "
                "puts another before them. Take it off the labels."
            )
