"""Running a `transformers` model on one short example, to see how it behaves."""

import inspect
import itertools
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from ...data.examples import DECODER_TOKENS_NAME, TOKENS_NAME, Examples
from ...data.padding import marked_padding, per_token
from ..metrics.agreement import EMBEDDINGS
from ..metrics.standard import OutputKey
from . import copies, returned
from .backend import Tensor, nn, torch
from .calls import Call
from .settings import own_settings
from .trace import Plain

Arrays = Mapping[str, np.ndarray]
"""Inputs or outputs by name, each with a first axis for the one example."""

_LOOKUP_TOKENS = 5
_TRIED_TOKENS, _TRIED_PADDING = 6, 4
"""A trial keeps so many of each at either end of its example."""


class _Watching(Plain):
    """Computes in float32, an array at a time, and keeps what is looked up in embeddings."""

    def __init__(self) -> None:
        super().__init__(in_float32=True)
        self.lookups: list[tuple[Tensor, int]] = []
        """Each lookup's indices, and the length of its table."""

    def handle(self, call: Call) -> object:
        args = call.args
        if call.function is nn.functional.embedding:
            self.lookups.append((args[0], len(args[1])))
        else:
            args = tuple(map(_in_float32, args))
        keywords = {key: _in_float32(value) for key, value in call.kwargs.items()}
        return super().handle(Call(call.name, call.function, args, keywords))


def _in_float32(value: object) -> object:
    return value.float() if isinstance(value, Tensor) and value.is_floating_point() else value


def _dtype(name: str, values: np.ndarray) -> torch.dtype:
    if name.endswith("_ids"):  # which a file may hold as floats
        return torch.int64
    return {"f": torch.float32, "b": torch.bool}.get(values.dtype.kind, torch.int64)


def logits_in(outputs: Arrays) -> np.ndarray:
    return outputs.get("logits", next(iter(outputs.values())))


def read_among(outputs: Arrays, keys: Sequence[OutputKey]) -> set[str]:
    """The names of the `outputs` that metrics with these keys `output` may read."""
    names, read = list(outputs), []
    for key in keys:
        position = str(key).removeprefix("position ")
        if position.isdecimal():  # which also depends on the outputs before it
            read += names[: int(position) + 1]
        else:
            read += [str(key)] if key else [*names[:1], "logits", *EMBEDDINGS]
    return set(read).intersection(names)


class ModelTrial:
    """Runs `model` in eval mode. No weight is copied or changed."""

    def __init__(self, model: Any) -> None:
        self.model, self._device = model, model.device
        self.arguments = inspect.signature(model.forward).parameters
        self.has_decoder = DECODER_TOKENS_NAME in self.arguments

    def stated(self, *keys: str) -> list[int]:
        """The whole numbers under these keys, in the configuration and in its part for texts."""
        config = self.model.config
        parts = [config, config.get_text_config(), getattr(config, "text_config", None)]
        parts.append(getattr(config, "encoder", None))
        found: list[object] = []
        for part, key in itertools.product(parts, keys):
            value = getattr(part, key, None)
            found += value if isinstance(value, list) else [value]
        return [value for value in found if isinstance(value, int) and value >= 0]

    @cached_property
    def padding_token(self) -> int | None:
        return next(iter(self.stated("pad_token_id")), None)

    def short_example(
        self, examples: Examples, row: int = 0, padding: np.ndarray | None = None
    ) -> tuple[Arrays, np.ndarray]:
        """One example's inputs, and which of its tokens are padding.

        It loses the middle of its tokens and of its padding, unless they may refer to other inputs.
        """
        example = examples[row : row + 1]
        inputs = example.by_name or dict(zip(self.arguments, example.inputs, strict=False))
        if example.tokens is None:
            return inputs, np.zeros(0, bool)
        is_padding = (marked_padding(example) if padding is None else padding[row : row + 1])[0]
        along_tokens = per_token(example)
        if any(name not in along_tokens and not name.startswith("decoder_") for name in inputs):
            return inputs, is_padding
        kept = np.zeros(len(is_padding), bool)
        for part, most in ((~is_padding, _TRIED_TOKENS), (is_padding, _TRIED_PADDING)):
            positions = np.flatnonzero(part)
            kept[positions[:most]] = kept[positions[-most:]] = True
        decoder = slice(2 * _TRIED_TOKENS)
        cut = {name: x[:, kept if name in along_tokens else decoder] for name, x in inputs.items()}
        return cut, is_padding[kept]

    def alone(self, examples: Examples, row: int, padding: np.ndarray | None = None) -> Arrays:
        """The inputs of `short_example` without their padding."""
        inputs, is_padding = self.short_example(examples, row, padding)
        return {**inputs, **{name: inputs[name][:, ~is_padding] for name in per_token(examples)}}

    def outputs(self, inputs: Arrays, mode: _Watching | None = None) -> Arrays | None:
        """Return the outputs, or None if the model fails. Tracing it later reports the cause."""
        with (
            own_settings(self._device),
            torch.random.fork_rng(devices=[]),
            warnings.catch_warnings(action="ignore"),
            suppress(Exception),
        ):
            tensors = {
                name: torch.tensor(values, device=self._device, dtype=_dtype(name, values))
                for name, values in inputs.items()
            }
            twin = copies.borrowing_twin(self.model)
            with mode or _Watching():
                outputs = returned.by_name(twin.eval()(**tensors))
            return {name: output.cpu().numpy() for name, output in outputs.items()}
        return None

    def own_loss(self, inputs: Arrays, labels: np.ndarray) -> float | None:
        """The loss that the model computes for these labels, if it computes one."""
        outputs = self.outputs({**inputs, "labels": labels}) or {}
        loss = outputs.get("loss", outputs.get("0"))
        return loss.item() if loss is not None and loss.size == 1 else None

    @cached_property
    def table_positions(self) -> int | None:
        """How many tokens the model's table of positions serves, if it has one.

        That table is the one in which a repeated token looks up consecutive rows. Some models,
        such as RoBERTa, do not start at its first row.
        """
        tokens, mode = np.full((1, _LOOKUP_TOKENS), int(self.padding_token == 0)), _Watching()
        decoder = {DECODER_TOKENS_NAME: tokens[:, :1]} if self.has_decoder else {}
        self.outputs({TOKENS_NAME: tokens} | decoder, mode)
        limits = []
        for indices, table_length in mode.lookups:
            rows = indices.flatten()[:_LOOKUP_TOKENS].tolist()
            if indices.squeeze().ndim == 1 and np.diff(rows).tolist() == [1] * (_LOOKUP_TOKENS - 1):
                limits.append(table_length - rows[0])
        return min(limits, default=None)

    def agree(self, found: np.ndarray, expected: np.ndarray) -> bool:
        """Whether two outputs are the same but for rounding, which is coarser on a GPU."""
        share = 3e-4 if self._device.type == "cpu" else 5e-3
        largest = np.abs(expected[np.isfinite(expected)]).max(initial=0)
        return np.allclose(found, expected, rtol=0, atol=share * largest, equal_nan=True)
