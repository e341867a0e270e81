"""How a model takes its examples."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...data.examples import Examples
from ...errors import InputError
from .backend import Tensor, nn, torch

_MOST_ATTEMPTS = 64


@dataclass(frozen=True)
class Feed:
    """One way to hand examples to a model."""

    dtypes: tuple[type, ...]
    names: tuple[str, ...] = ()
    """The inputs' names, or none if they go by position."""
    together: bool = False
    """Whether all inputs are one argument: a tuple, or with `names` a dict."""
    channels_last_shape: tuple[int, ...] | None = None
    """First inputs of this shape have their last axis moved to the front."""
    no_channel_shape: tuple[int, ...] | None = None
    """First inputs of this shape gain a channel axis."""

    def in_order(self, examples: Examples) -> Examples:
        """Put the named inputs in the order of `names`, if they are the same inputs."""
        return examples.in_order(self.names) if set(examples.names) == set(self.names) else examples

    def arrange(self, examples: Examples) -> Examples:
        """Give the examples the model's order, shapes and types. Doing it twice is harmless."""
        examples = self.in_order(examples)
        x = examples.x
        if x.shape[1:] == self.channels_last_shape:
            x = np.moveaxis(x, -1, 1)
        elif x.shape[1:] == self.no_channel_shape:
            x = x[:, None]
        pairs = zip((x, *examples.more), self.dtypes, strict=True)
        inputs: list[np.ndarray] = [np.ascontiguousarray(values, dtype) for values, dtype in pairs]
        return replace(examples, x=inputs[0], more=tuple(inputs[1:]))

    def tensors(self, examples: Examples, device: torch.device) -> list[Tensor]:
        """Copy the inputs to tensors, because a model may overwrite its input."""
        return [torch.tensor(values, device=device) for values in self.arrange(examples).inputs]

    def call(self, model: nn.Module, inputs: Sequence[Tensor]) -> object:
        if self.names:
            by_name = dict(zip(self.names, inputs, strict=True))
            return model(by_name) if self.together else model(**by_name)
        return model(tuple(inputs)) if self.together else model(*inputs)


def is_whole(values: np.ndarray) -> bool:
    if values.dtype.kind != "f":
        return True
    return all(np.array_equal(part, np.rint(part)) for part in (values[:1], values))


def _dtypes(values: np.ndarray) -> list[type]:
    """List the types to try, the likeliest first. Bytes are mostly pixels, and integers tokens."""
    if values.dtype == bool:
        return [np.bool_, np.float32, np.int64]
    if values.dtype.kind in "iu" and values.dtype != np.uint8:
        return [np.int64, np.float32]
    return [np.float32, np.int64] if is_whole(values) else [np.float32]


def _feeds(examples: Examples, model: nn.Module) -> Iterator[Feed]:
    shape = examples.x.shape[1:]
    forms: list[tuple[tuple[str, ...], bool]] = [((), False)]
    if examples.names:  # not by position if there are several: their order may be any
        forms = [(examples.names, False), (examples.names, True)] + forms * (not examples.more)
    elif examples.more:
        forms.append(((), True))
    every_type = itertools.product(*map(_dtypes, examples.inputs))
    as_given = [
        Feed(dtypes, names, together)
        for dtypes in itertools.islice(every_type, _MOST_ATTEMPTS)
        for names, together in forms
    ]
    yield from as_given
    kinds = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
    convolutions = [module for module in model.modules() if isinstance(module, kinds)]
    takes = {(len(conv.kernel_size), conv.in_channels) for conv in convolutions[:1]}
    if len(shape) == 3 and (2, shape[-1]) in takes:
        yield from (replace(feed, channels_last_shape=shape) for feed in as_given)
    if (len(shape), 1) in takes:
        yield from (replace(feed, no_channel_shape=shape) for feed in as_given)


def first(examples: Examples, count: int) -> Examples:
    """Return the first `count` examples, repeated if there are too few."""
    return examples[np.arange(count) % len(examples)]


def describe(examples: Examples) -> str:
    names = examples.names or [""] * len(examples.inputs)
    pairs = zip(names, examples.inputs, strict=True)
    return ", ".join(f"{name} {values.dtype} {values.shape[1:]}".strip() for name, values in pairs)


def find_feed(
    model: nn.Module, examples: Examples, attempt: Callable[[Feed], object], source: str
) -> Feed:
    """Find the first way to feed the examples on which `attempt` succeeds. As given comes first."""
    errors = []
    for feed in _feeds(examples, model):
        try:
            attempt(feed)
        except InputError as error:
            raise InputError(f"{source}: {error}.") from None
        except Exception as error:  # the user's own code
            errors.append(error)
        else:
            return feed
    raise InputError(
        f"{source}: the model fails on examples of {describe(examples)}, with "
        f"{type(errors[0]).__name__}: {str(errors[0]).rstrip('.')}. Give the data in the shape "
        "that it takes, one example per row, in batches of any size."
    ) from errors[0]
