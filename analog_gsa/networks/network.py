"""The interface behind which a framework runs a network."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from .data import Images
from .layers import AnalogLayer, LayerNote

Head = Literal["softmax", "sigmoid"] | None

Probes = Callable[[np.ndarray], np.ndarray]
"""From outputs (n, k) to the directions (probes, n, k) that are sent back through the network."""

MetricFunction = Callable[..., object]
"""A user's `function(outputs, labels)`."""

Convert = Callable[[int, object], Callable[..., object]]
"""From an index into `Network.layers`, and the framework's own layer with those weights and no
bias or activation, to what computes its product instead. It may raise `InputError`."""


@dataclass(frozen=True)
class Options:
    """What an experiment says about its network."""

    digital: Sequence[str] = ()
    """Layers to leave out, by name or number."""
    only: Sequence[str] | None = None
    """If given, every layer with another name stays digital too, as in a stored run."""
    fold_batch_norm: bool = True
    kernels: bool = True
    """Whether the lane kernels may stand in for the framework where they cover the network."""


@dataclass(frozen=True)
class SignalRange:
    """What one analog layer sees without errors, in the network's own units."""

    least_input: float
    peak_input: float
    peak_output: float


class Network(Protocol):
    """A network in inference mode, whose analog weights are an argument.

    Weights are one float32 vector: each layer's `weights`, flattened, in the order of `layers`.
    Outputs are float32 (images, k): all that the model returns, flattened and joined, and short
    of a last softmax or sigmoid (see `head`). Any method may be called from several threads at
    once, and gives the same numbers as from one.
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
        """Of the framework's packages."""

    @property
    def chunk(self) -> int:
        """The most images that one call of `gradients` should get."""

    def find(self, key: str, where: str) -> LayerNote:
        """The numbered layer with this name or number. `where` names the key in an error."""

    def conform(self, images: Images, source: str) -> Images:
        """`images` in the shape and type that the model takes, or an error that names `source`."""

    def outputs(self, weights: np.ndarray, images: Images) -> np.ndarray:
        """Outputs (realizations, n, k) for `weights` (realizations, weights)."""

    def gradients(
        self, weights: np.ndarray, images: Images, probes: Probes
    ) -> tuple[np.ndarray, np.ndarray]:
        """One pass forward with `weights` (weights,), and one back per probe.

        Returns the outputs (n, k), and the gradient of `(probe * outputs).sum()` for each probe:
        float32 (probes, weights). A network without gradients raises `InputError`.
        """

    def random_signs(self, shape: tuple[int, ...], seed: np.ndarray) -> np.ndarray:
        """±1 from the framework's generator and two integers. Curvature rankings rest on it."""

    def metric_values(
        self, function: MetricFunction, outputs: np.ndarray, labels: np.ndarray | None
    ) -> np.ndarray:
        """A user's metric, called with the kind of array that it is written for."""

    def metric_slopes(
        self, function: MetricFunction, outputs: np.ndarray, labels: np.ndarray | None
    ) -> np.ndarray:
        """The derivative (n, k) of the sum of a user's metric with respect to `outputs`."""

    def signal_ranges(self, images: Images) -> list[SignalRange]:
        """One per analog layer."""

    def converted(self, convert: Convert) -> Callable[[Images], np.ndarray]:
        """The network with other code for its analog layers: from images to outputs (n, k)."""
