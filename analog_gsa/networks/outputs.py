"""What a network returns for a batch of examples."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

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

    def zeros(self) -> "Outputs":
        """Arrays of the same names and shapes, to fill with a derivative."""
        return replace(self, joined=np.zeros_like(self.joined))
