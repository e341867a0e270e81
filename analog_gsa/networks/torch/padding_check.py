"""An example must give a `transformers` model the same outputs alone as with its padding."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...data.examples import (
    DECODER_MASK_NAME,
    DECODER_TOKENS_NAME,
    IGNORED_LABEL,
    MASK_NAME,
    TOKENS_NAME,
    Examples,
)
from ...data.padding import marked_padding, order_for, per_token, reordered, unmarked_padding
from ...errors import InputError
from ..metrics.standard import OutputKey
from .trials import ModelTrial, logits_in, read_among


class PaddingCheck:
    """Checks that padding changes no output. `key` names the examples in errors.

    With `all_by_labels`, no metric counts a position whose label is ignored. `read` has each
    metric's key `output`: other outputs, such as a recurrent state, may depend on the padding.
    """

    def __init__(self, trial: ModelTrial, all_by_labels: bool, read: Sequence[OutputKey]) -> None:
        self._trial, self._all_by_labels, self._read = trial, all_by_labels, read
        self.notes: list[str] = []

    def harmless(self, examples: Examples, key: str) -> Examples:
        """Return the examples, padded on another side or with another token if need be."""
        tokens, labels = examples.tokens, examples.labels
        assert tokens is not None
        if MASK_NAME not in examples.names:
            self._refuse_unmarked(examples, key)
            return examples
        padding = marked_padding(examples)
        matters, has_tokens = self._try_padding(examples, padding)
        if not matters:
            return examples
        fillers = dict.fromkeys([*self._trial.stated("pad_token_id"), int(tokens[padding][0])])
        for left, filler in itertools.product((False, True), fillers):
            order = order_for(padding, left)
            inputs = examples.by_name | {TOKENS_NAME: np.where(padding, filler, tokens)}
            moved = examples.with_inputs(
                {name: reordered(inputs[name], order) for name in per_token(examples)}
            )
            matters, has_tokens = self._try_padding(moved, reordered(padding, order))
            if matters:
                continue
            self.notes.append(
                f"The sequences are padded on the {'left' if left else 'right'} with token "
                f"{filler}, so that each gives the outputs that it gives alone."
            )
            if has_tokens and labels is not None and labels.shape[:2] == tokens.shape:
                return replace(moved, labels=reordered(labels, order))
            return moved
        raise InputError(
            f"{key}: the model gives an example other outputs with padding than alone, on either "
            f"side and in spite of its '{MASK_NAME}'. If it looks for a padding token, set "
            "pad_token_id in its configuration. Otherwise give sequences of one length."
        )

    def _try_padding(self, examples: Examples, padding: np.ndarray) -> tuple[bool, bool]:
        """Whether the padding changes an example's outputs, and whether they have one per token.

        The example that shows it best is tried, for each side on which there is padding.
        """
        telling = np.minimum(padding.sum(axis=1), (~padding).sum(axis=1))
        has_tokens = False
        for side in (padding[:, 0], padding[:, -1]):
            row = int(np.argmax(telling * side))
            if not telling[row] * side[row]:
                continue
            alone = self._trial.outputs(self._trial.alone(examples, row, padding))
            if alone is None:
                continue
            inputs, is_padding = self._trial.short_example(examples, row, padding)
            if (padded := self._trial.outputs(inputs)) is None:
                return True, has_tokens
            has_tokens = logits_in(padded).shape != logits_in(alone).shape
            for name in read_among(alone, self._read):
                found, expected = padded[name], alone[name]
                for axis, lengths in enumerate(zip(found.shape, expected.shape, strict=False)):
                    if lengths == (len(is_padding), (~is_padding).sum()):
                        found = found.compress(~is_padding, axis)
                if found.shape == expected.shape and not self._trial.agree(found, expected):
                    return True, has_tokens
        return False, has_tokens

    def _unmarked(self, tokens: np.ndarray) -> np.ndarray | None:
        special = self._trial.stated("eos_token_id", "bos_token_id")
        return unmarked_padding(tokens, self._trial.padding_token, special)

    def _refuse_unmarked(self, examples: Examples, key: str) -> None:
        tokens, labels = examples.tokens, examples.labels
        assert tokens is not None
        if (padding := self._unmarked(tokens)) is None:
            return
        matters, has_tokens = self._try_padding(examples, padding)
        if self._all_by_labels and labels is not None and labels.shape == tokens.shape:
            repeats = padding & np.roll(padding, 1, axis=1)  # the first may be a real end token
            is_end = np.isin(tokens, self._trial.stated("eos_token_id"))
            has_tokens &= bool((labels[repeats | (padding & ~is_end)] != IGNORED_LABEL).any())
        if matters or has_tokens:
            raise InputError(
                f"{key}: {_padded_example(examples, tokens, padding)}, and there is no "
                f"'{MASK_NAME}', so the padding would count. Give the tokenizer's mask with the "
                "tokens, or a mask of ones if they are all real."
            )

    def refuse_in_decoder(self, examples: Examples, labels: np.ndarray | None, key: str) -> None:
        """Refuse padding that would be scored, in the `labels` or else in the decoder's inputs."""
        if labels is None and self._all_by_labels:
            return
        targets = examples.by_name[DECODER_TOKENS_NAME][:, 1:] if labels is None else labels
        if (padding := self._unmarked(targets)) is None:
            return
        if examples.mask is not None:
            padding &= examples.mask[:, -targets.shape[1] :]
        if padding[:, -1].any():
            raise InputError(
                f"{key}: in the decoder's tokens, {_padded_example(examples, targets, padding)}, "
                f"which would count. Give labels with {IGNORED_LABEL} in place of the padding, or "
                f"a '{DECODER_MASK_NAME}'."
            )


def _padded_example(examples: Examples, tokens: np.ndarray, padding: np.ndarray) -> str:
    row = padding.sum(axis=1).argmax()
    return (
        f"example {examples.place(row)} seems to have {padding[row].sum():,} positions of padding "
        f"(token {tokens[padding][0]})"
    )
