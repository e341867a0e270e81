"""The interface behind which a framework runs a network."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from ..data.examples import Examples
from ..errors import InputError, suggest
from .layers import AnalogLayer, LayerNote
from .outputs import Outputs
from .signals import Signals

Head = Literal["softmax", "sigmoid"] | None

Directions = Callable[[Outputs], np.ndarray]
"""It maps the outputs to the directions that are sent back, (probes, *Outputs.joined.shape)."""

Forward = Callable[[Examples], Outputs]
"""The network with one set of weights."""

MetricFunction = Callable[..., object]
"""A user's `function(outputs, labels)`."""

Convert = Callable[[int, object], Callable[..., object]]
"""From an index into `Network.layers`, and the framework's own layer with those weights and no
bias or activation, to what computes its product instead. It may raise `InputError`."""


@dataclass(frozen=True)
class NetworkOptions:
    """What an experiment says about its network."""

    digital: Sequence[str] = ()
    """Layers to leave out, by name or number."""
    only: Sequence[str] | None = None
    """If given, every layer with another name stays digital too, as in a stored run."""
    fold_batch_norm: bool = True
    kernels: bool = True
    """Whether the lane kernels may stand in for the framework where they cover the network."""
    trims: bool = False
    """Whether the metrics let sequences lose the padding at their end, if the network does."""
    any_length: bool = False
    """Whether the digest must be the same for sequences of other lengths."""

    def require_stored(self, names: Sequence[str]) -> None:
        """Refuse a model whose possible analog layers, `names`, lack one of `only`."""
        if missing := [name for name in self.only or () if name not in names]:
            raise InputError(
                f"network.model: the stored run has an analog layer '{missing[0]}', and this model "
                f"has none of that name. {suggest(missing[0], names)}"
            )


@dataclass(frozen=True)
class SignalRange:
    """What one analog layer sees without errors, in the network's own units."""

    least_input: float
    peak_input: float
    peak_output: float


@dataclass(frozen=True, eq=False)
class Gradients:
    """The gradients of `(direction * outputs.joined).sum()`, for each direction sent back."""

    outputs: Outputs
    by_weight: np.ndarray
    """The gradients with respect to the weights, as float32 (directions, weights)."""
    by_offset: np.ndarray | None = None
    """Those with respect to any offsets that were given, as float32 (directions, columns)."""


class Network(Protocol):
    """A network in inference mode, whose analog weights are an argument.

    Weights are one float32 vector: each layer's `weights`, flattened, in the order of `layers`.
    None stands for the network's own. Offsets are another vector, with an entry for each column of
    each crossbar (`column_spans`); every product of that column gains it, before the layer's own
    bias. Outputs are all that the model returns, short of a last softmax or sigmoid (see `head`).
    Any method may be called from several threads at once, and gives the same numbers as from one.
    """

    @property
    def layers(self) -> Sequence[AnalogLayer]:
        """The analog layers, by rising number."""

    @property
    def notes(self) -> Sequence[LayerNote]:
        """Every layer that has weights, analog or not."""

    @property
    def head(self) -> Head: ...

    @property
    def digest(self) -> str:
        """SHA-256 of what the outputs depend on. The same model gives it in any process."""

    @property
    def engine(self) -> str:
        """What computes `outputs`: "kernels", "tensorflow" or "torch"."""

    @property
    def versions(self) -> dict[str, str]:
        """The versions of the framework's packages, by name."""

    @property
    def chunk(self) -> int:
        """The most examples that one call of `gradients` should get."""

    def find(self, key: str, where: str) -> LayerNote:
        """Find a numbered layer by its name or number. `where` names the setting in an error."""

    def conform(self, examples: Examples, source: str) -> Examples:
        """Give `examples` the shape and type that the model takes. An error names `source`."""

    def outputs(
        self, weights: np.ndarray | None, examples: Examples, offsets: np.ndarray | None = None
    ) -> list[Outputs]:
        """Run each row of `weights` (realizations, weights) with its `offsets`. None is one row."""

    def running(self, weights: np.ndarray | None, offsets: np.ndarray | None = None) -> Forward:
        """Return the network with `weights` (weights,), which go to its device only once.

        It may read them in place, so they must not change while it is in use.
        """

    def gradients(
        self,
        weights: np.ndarray | None,
        examples: Examples,
        directions: Directions,
        offsets: np.ndarray | None = None,
    ) -> Gradients:
        """Make one pass forward with `weights` (weights,), and one pass back for each direction.

        A network without gradients raises `InputError`.
        """

    def signals(
        self,
        weights: np.ndarray | None,
        examples: Examples,
        directions: Directions | None = None,
        layers: Sequence[int] | None = None,
    ) -> Signals:
        """As `gradients`, but it gives each analog layer's inputs and the slopes at its outputs.

        With `layers`, it gives only those with these places in `Network.layers`. Without
        `directions` nothing is sent back, so the network needs no gradients.
        """

    def matmul(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The product of two large float32 matrices, computed on the network's device."""

    def metric_values(
        self, function: MetricFunction, outputs: np.ndarray, labels: np.ndarray | None
    ) -> np.ndarray:
        """Call a user's metric with the kind of array that it is written for."""

    def metric_slopes(
        self, function: MetricFunction, outputs: np.ndarray, labels: np.ndarray | None
    ) -> np.ndarray:
        """The derivative (n, k) of the sum of a user's metric with respect to `outputs`."""

    def signal_ranges(self, examples: Examples) -> list[SignalRange]:
        """Return the range of each analog layer's inputs and outputs on these examples."""

    def converted(self, convert: Convert) -> Forward:
        """Return the network with the code that `convert` gives in place of its analog layers."""
