"""A network's layers, and the map from each crossbar back to the framework's own arrays."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..crossbar import Crossbar


@dataclass(frozen=True)
class Parameter:
    """One of the framework's arrays, or a stretch of it, as it lies on a crossbar.

    The array's values from `start` on, reshaped to `split` and transposed by `axes`, are in the
    crossbar's order. For a PyTorch convolution, `split` is (outputs, inputs, window positions) and
    `axes` is (2, 1, 0).
    """

    name: str
    """What exports call the array: its `layer_name`, and the key of its mask."""
    shape: tuple[int, ...]
    """The shape of the whole array."""
    split: tuple[int, ...]
    axes: tuple[int, ...]
    start: int = 0

    @classmethod
    def in_order(cls, name: str, shape: tuple[int, ...]) -> "Parameter":
        """A whole array that is in the crossbar's order already."""
        return cls(name, shape, (math.prod(shape),), (0,))

    @property
    def size(self) -> int:
        return math.prod(self.split)

    def places(self, which: np.ndarray | None = None) -> np.ndarray:
        """Where its weights, or those numbered in `which`, are in the flattened array."""
        which = np.arange(self.size) if which is None else which
        transposed = np.unravel_index(which, [self.split[axis] for axis in self.axes])
        original = tuple(transposed[k] for k in np.argsort(self.axes))
        return self.start + np.ravel_multi_index(original, self.split)


@dataclass(frozen=True, eq=False)
class AnalogLayer(Crossbar):
    """A crossbar, and the arrays that its weights come from, one after the other."""

    parameters: tuple[Parameter, ...] = field(kw_only=True)


@dataclass(frozen=True)
class LayerNote:
    """A layer that has weights: whether it is analog, and if not, why. `check` prints these."""

    number: int | None
    """The layer's number, or None if no crossbar could hold it."""
    name: str
    kind: str
    weights: int
    in_matrices: int
    """How many of its weights are in kernels, matrices or tables, not in biases or scales."""
    analog: bool
    note: str = ""
