"""What a network returns for a batch of examples."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..data.examples import IGNORED_LABEL, Examples
from ..errors import InputError

TOKEN_VECTORS = "last_hidden_state"
"""What a `transformers` model without a head calls its vector per token."""
_MOST_LISTED = 6

Shapes = Mapping[str, tuple[int, ...]]
"""Each output's shape for one example, by name, in the order in which the model returns them."""


@dataclass(frozen=True, eq=False)
class Outputs:
    """Named arrays with their own shapes, and a row per example.

    An output has the name that the model gives it: a key, a field or a Keras output's name. One
    that has no name is called by its position, from "0".
    """

    joined: np.ndarray
    """The memory that the arrays share, float32 (examples, values): each flattened, in order."""
    shapes: Shapes
    mask: np.ndarray | None = None
    """For padded sequences, which positions (examples, positions) hold a real token."""

    def __len__(self) -> int:
        return len(self.joined)

    def __getitem__(self, name: str) -> np.ndarray:
        """One output, (examples, *its shape). Writing to it writes to `joined`."""
        return self.joined[:, self.span(name)].reshape(len(self), *self.shapes[name])

    def span(self, name: str) -> slice:
        """The columns of `joined` that hold one output."""
        start = 0
        for other, shape in self.shapes.items():
            if other == name:
                return slice(start, start + math.prod(shape))
            start += math.prod(shape)
        raise KeyError(name)

    def blank_for(self, examples: Examples) -> "Outputs":
        """Return zero outputs for more examples of the same length. They take no memory."""
        zeros = np.broadcast_to(np.float32(0), (len(examples), self.joined.shape[1]))
        return Outputs(zeros, self.shapes, examples.mask)

    def is_sequence(self, name: str, labels: np.ndarray | None = None) -> bool:
        """Whether an output's first axis runs over the tokens that `mask` describes.

        An output with one axis may be as long as the mask by chance. It is taken for a sequence
        only if it has `labels` of its own shape, and these are blank on all the padding.
        """
        shape = self.shapes[name]
        if self.mask is None or shape[:1] != self.mask.shape[1:]:
            return False
        if len(shape) > 1:
            return True
        if labels is None or labels.size != self.mask.size:
            return False
        on_padding = labels.reshape(self.mask.shape)[~self.mask]
        return bool(on_padding.size and np.isin(on_padding, (0, IGNORED_LABEL)).all())

    def real(self, name: str, token_axis: int | None) -> np.ndarray:
        """Which numbers of an output are not padding, as a read-only array of its shape.

        `token_axis` is the axis of one example that `mask` runs along, if any does.
        """
        shape = self.shapes[name]
        if token_axis is None or self.mask is None:
            return np.broadcast_to(True, (len(self), *shape))
        lengths = [-1 if axis == token_axis else 1 for axis in range(len(shape))]
        return np.broadcast_to(self.mask.reshape(len(self), *lengths), (len(self), *shape))

    def describe(self, name: str) -> str:
        """One output's name and shape, for messages."""
        return f"'{name}' {self.shapes[name]}"

    def listing(self) -> str:
        """All names and shapes, for messages. A long list is cut short."""
        names = list(self.shapes)
        more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
        return ", ".join(map(self.describe, names[:_MOST_LISTED])) + more

    def find(self, key: str | int, where: str) -> str:
        """The name of the output that `key` stands for: a name, 1, or "position 1".

        `where` is the metric's place in the experiment, for errors.
        """
        if isinstance(key, str) and key in self.shapes:
            return key
        position, names = str(key).removeprefix("position "), list(self.shapes)
        if position.isdecimal() and int(position) < len(names):
            return names[int(position)]
        raise InputError(
            f"{where}.output: the model has no output {key!r}. It returns {self.listing()}. Give "
            "one of these names, or a position counted from 0."
        )

    def named_logits(self, where: str) -> str | None:
        """The output whose name says that it holds the logits, if there is one."""
        exact = [name for name in self.shapes if name.lower() == "logits"]
        near = [n for n in self.shapes if "logit" in n.lower() and "aux" not in n.lower()]
        found = exact or near
        if len(found) > 1:
            raise InputError(
                f"{where}: the model returns several logits: {', '.join(found)}. Choose one, as "
                f"in 'output: {found[0]}'."
            )
        return found[0] if found else None
