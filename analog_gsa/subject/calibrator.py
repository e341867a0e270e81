"""The usual calibration of a column in closed form, as if it took unlimited products.

It regresses a column's ideal output on its actual one. With m and C the mean and covariance of
the inputs, u the ideal weights and w those that the chip holds:

    gain = u' C w / w' C w        offset = m' (u - gain w)
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..crossbar import Crossbar, WeightBlock, column_spans, spans
from ..data.examples import Examples
from ..errors import InputError
from ..networks.layer_inputs import sample_inputs
from ..networks.network import Network
from ..networks.signals import NoSignals

Kind = Literal["offset", "gain"]

_EXAMPLES, _VECTORS = 512, 4096
"""The moments are those of up to so many input vectors per layer, from so many examples."""
_NO_SPREAD = 1e-20


class _Stack:
    """Blocks of one shape that lie side by side, such as the groups of a convolution.

    Its tables are (blocks, depth, width), and what it has per column is (blocks, 1, width).
    """

    def __init__(
        self,
        layer: Crossbar,
        blocks: Sequence[WeightBlock],
        place: tuple[slice, slice],
        inputs: np.ndarray,
        kind: Kind,
    ) -> None:
        first, last = blocks[0], blocks[-1]
        self._span, columns = place
        self._count, self._stride = len(blocks), first.stride
        self._part = first.part[0], slice(first.part[1].start, last.part[1].stop)
        self.columns = slice(columns.start + first.columns.start, columns.start + last.columns.stop)
        ideal = self._table(layer.weights.ravel())
        by_row = inputs.T[np.array([block.rows for block in blocks])]
        count = max(len(inputs), 1)
        self.mean = (by_row.sum(axis=2, keepdims=True, dtype=float) / count).astype(np.float32)
        self.ideal_output = _dot(self.mean, ideal)
        self.covariance = None
        if kind == "gain":
            by_row -= self.mean
            self.covariance = by_row @ by_row.swapaxes(1, 2) / np.float32(count)
            self.with_ideal = self.covariance @ ideal

    def of(self, values: np.ndarray) -> np.ndarray:
        """A view of its part of `values` (all weights,)."""
        return self._table(values[self._span])

    def _table(self, values: np.ndarray) -> np.ndarray:
        blocks = values.reshape(-1, self._stride)[self._part]
        return blocks.reshape(len(blocks), self._count, -1).swapaxes(0, 1)

    def gains(self, held: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Each column's, and its derivatives by the `held` weights. A constant output keeps 1."""
        if self.covariance is None:
            return None
        with_held = self.covariance @ held
        variance = _dot(held, with_held)
        varies = variance > _NO_SPREAD
        inverse = np.divide(1, variance, out=np.zeros_like(variance), where=varies)
        gain = np.where(varies, _dot(held, self.with_ideal) * inverse, 1)
        return gain, (self.with_ideal - 2 * gain * with_held) * inverse


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("bdw,bdw->bw", first, second)[:, None]


@dataclass(frozen=True, eq=False)
class CalibratedWeights:
    """One realization after its calibration, as `Network.outputs` takes it."""

    weights: np.ndarray
    offsets: np.ndarray
    _held: np.ndarray
    _gains: list[tuple[_Stack, tuple[np.ndarray, np.ndarray] | None]]

    def by_held_weight(self, by_weight: np.ndarray, by_offset: np.ndarray) -> np.ndarray:
        """Carry gradients back through the calibration, to the weights that the chip holds.

        `by_weight` and `by_offset` are with respect to `weights` and `offsets`, a row per metric.
        """
        result = np.array(by_weight, order="C")
        for row, offset_row in zip(result, by_offset, strict=True):
            for stack, gains in self._gains:
                slope = stack.of(row)
                slope -= stack.mean * offset_row[stack.columns].reshape(len(slope), 1, -1)
                if gains:
                    gain, slopes = gains
                    by_gain = _dot(slope, stack.of(self._held))
                    slope *= gain
                    slope += by_gain * slopes
        return result


class Calibrator:
    """Calibrates any realization of some layers. `inputs` has each one's vectors (n, rows)."""

    def __init__(
        self, layers: Sequence[Crossbar], inputs: Sequence[np.ndarray], kind: Kind
    ) -> None:
        places = zip(spans(layers), column_spans(layers), strict=True)
        self._columns = sum(layer.shape[1] for layer in layers)
        self._stacks = [
            _Stack(layer, blocks, place, vectors, kind)
            for layer, place, vectors in zip(layers, places, inputs, strict=True)
            for blocks in ([[block] for block in layer.blocks] if layer.gru else [layer.blocks])
        ]

    @classmethod
    def of(
        cls, network: Network, weights: np.ndarray | None, examples: Examples, kind: Kind
    ) -> "Calibrator":
        """Make one for the inputs that the layers get on `examples`, with error-free `weights`."""
        rng = np.random.default_rng(0)
        try:
            sampled = sample_inputs(network, weights, examples[:_EXAMPLES], _VECTORS, rng)
        except NoSignals as error:
            raise NoSignals(f"Calibration needs each layer's inputs. {error}") from None
        for layer, sample in zip(network.layers, sampled, strict=True):
            if not np.isfinite(sample.vectors).all():
                raise InputError(
                    f"On the calibration examples, the inputs of layer '{layer.name}' are not "
                    "finite. Check those examples."
                )
        return cls(network.layers, [sample.vectors for sample in sampled], kind)

    def calibrated(self, held: np.ndarray) -> CalibratedWeights:
        """`held` (weights,) are the weights as the chip holds them, in float32."""
        weights, offsets = held.copy(), np.empty(self._columns, np.float32)
        found = []
        for stack in self._stacks:
            blocks = stack.of(weights)
            if gains := stack.gains(blocks):
                blocks *= gains[0]
            offsets[stack.columns] = (stack.ideal_output - _dot(stack.mean, blocks)).ravel()
            found.append((stack, gains))
        return CalibratedWeights(weights, offsets, held, found)
