"""What passes through the analog layers for a batch of examples."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .outputs import Outputs


class NoSignals(InputError):
    """A layer's weights are used in a way that shows neither its inputs nor its outputs."""


@dataclass(frozen=True, eq=False)
class LayerSignals:
    """One analog layer's signals, in float32. Rows and columns are those of its crossbar.

    A layer computes several products for one example: one per window of a convolution, per token,
    per step of a recurrent cell, and per call of a layer that runs twice. The gradient of one
    example's weights is `inputs[n].T @ slopes[probe, n]`.
    """

    inputs: np.ndarray
    """The vectors that it multiplies, (examples, products, rows)."""
    slopes: np.ndarray
    """The gradients at its outputs, (probes, examples, products, columns)."""


@dataclass(frozen=True, eq=False)
class Signals:
    outputs: Outputs
    layers: list[LayerSignals]
    """The layers' signals, in the order asked for, or else in that of `Network.layers`."""
