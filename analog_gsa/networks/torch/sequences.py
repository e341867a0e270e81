"""What is known of a `transformers` model that takes tokens, and lets it run faster."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._support import _threads
from ...data.examples import MASK_NAME, TOKENS_NAME, Examples
from ...errors import InputError
from ..metrics.evaluation import require_each
from ..outputs import Outputs
from .backend import nn
from .hugging_face import transformer_in

_TRACED_TOKENS, _TRACED_LOGITS = 32, 2**22
_TOKENS_PER_CHUNK = 256
"""With fewer, reading the weights takes longer than multiplying them."""
_BYTES_PER_LOGIT = 40
"""A logit, its probability, its slope and what lies between them."""


@dataclass(frozen=True)
class TokenModel:
    """A transformer whose `attention_mask` marks the padding, and that never writes to weights."""

    padding_token: int | None
    known_tokens: int | None
    logits_per_token: int
    """The size of the vocabulary for a language model, and otherwise 0."""

    @classmethod
    def of(cls, model: nn.Module, examples: Examples) -> "TokenModel | None":
        transformer = transformer_in(model)
        if transformer is None or examples.tokens is None:
            return None
        head = transformer.get_output_embeddings()
        try:
            known = getattr(transformer.get_input_embeddings(), "num_embeddings", None)
        except NotImplementedError:
            known = None
        padding = getattr(transformer.config, "pad_token_id", None)
        is_known = isinstance(padding, int) and 0 <= padding < (known or 0)
        return cls(padding if is_known else None, known, getattr(head, "out_features", 0))

    def checked(self, examples: Examples, source: str) -> Examples:
        """Check the tokens, and pad with the model's padding token where zeros were added."""
        tokens, mask = examples.tokens, examples.mask
        if tokens is None:
            return examples
        if self.known_tokens and not 0 <= tokens.min() <= tokens.max() < self.known_tokens:
            raise InputError(
                f"{source}: the tokens run from {tokens.min()} to {tokens.max()}, and the model "
                f"knows those from 0 to {self.known_tokens - 1}. Use its own tokenizer."
            )
        require_each(
            _BYTES_PER_LOGIT * self.logits_per_token * _threads.count(),
            tokens.shape[1],
            f"The logits of sequences of {tokens.shape[1]:,} tokens",
            "Cut the sequences to {:,} tokens (for texts, with data.max_tokens)",
        )
        if not self.padding_token or mask is None or examples.has_decoder_inputs:
            return examples
        if tokens[~mask].any():
            return examples
        return examples.with_inputs({TOKENS_NAME: np.where(mask, tokens, self.padding_token)})

    def to_trace(self, examples: Examples) -> Examples:
        """Return the first few examples, cut short if they would give very many logits."""
        few, length = examples[:5], examples.x.shape[1]
        if length * self.logits_per_token <= _TRACED_LOGITS or few.has_decoder_inputs:
            return few
        pads_left = few.mask is not None and not few.mask[:, 0].all()
        kept = slice(-_TRACED_TOKENS, None) if pads_left else slice(_TRACED_TOKENS)
        x, *more = (v[:, kept] if v.shape[1:2] == (length,) else v for v in few.inputs)
        return Examples(x, None, tuple(more), few.names)

    def tokens_per_chunk(self, chunk: int, traced: Examples) -> int:
        """Return the tokens for one pass, given that `chunk` traced examples suit the cache."""
        return max(chunk * traced.x.shape[1], _TOKENS_PER_CHUNK)

    def ignores_padding(self, run: Callable[[Examples], Outputs], traced: Examples) -> bool:
        """Whether the padding at the end may be cut off, as tried on these examples.

        Each output must stay as it is, or else have a vector per token and only get shorter.
        """
        if traced.mask is None or traced.x.shape[1] < 2 or traced.has_decoder_inputs:
            return False
        length = traced.x.shape[1] - 1
        inputs = {name: values[:2].copy() for name, values in traced.by_name.items()}
        inputs[MASK_NAME][:, length:] = 0
        inputs[TOKENS_NAME][:, length:] = self.padding_token or 0
        x, *more = inputs.values()
        padded = Examples(x, None, tuple(more), traced.names, may_trim=True)
        trimmed = padded.trimmed()
        try:
            whole, cut = run(padded), run(trimmed)
        except InputError:
            return False
        for name, shape in whole.shapes.items():
            expected, found = whole[name], cut[name]
            if shape != cut.shapes[name]:
                if len(shape) != 2 or cut.shapes[name] != (trimmed.x.shape[1], shape[1]):
                    return False
                expected, found = expected[padded.mask], found[trimmed.mask]
            if not np.allclose(
                found, expected, rtol=0, atol=1e-4 * np.abs(expected).max(initial=0)
            ):
                return False
        return True
