"""Running CrossSim on batches of any size, within a bounded memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from simulator import AnalogCore, CrossSimParameters
from simulator.algorithms.dnn.analog_layer import AnalogLayer

from .device_models import is_active

_VALUES_AT_ONCE = 2**24


def _values_per_vector(params: CrossSimParameters, columns: int, rows: int) -> int:
    """About how many numbers CrossSim holds for each input vector."""
    device, adc, dac = params.xbar.device, params.xbar.adc.mvm, params.xbar.dac.mvm
    sizes = [rows * (dac.bits if dac.input_bitslicing else 1), columns]
    has_own_matrix = is_active(device.read_noise) or device.nonlinear_IV.enable
    if has_own_matrix or params.xbar.array.parasitics.enable:
        sizes.append(rows * columns)
    if adc.model == "RampADC":
        sizes.append(columns * 2**adc.bits)
    elif adc.model in ("PipelineADC", "CyclicADC"):
        sizes.append(columns * adc.bits**2)
    return max(sizes)


@dataclass(frozen=True, eq=False)
class DigitalSteps:
    """What is computed around a layer's circuits. Each is left out where it is None."""

    input_gains: np.ndarray | None = None
    """(rows,), before the DAC."""
    gains: np.ndarray | None = None
    """(columns,), after the ADCs."""
    offsets: np.ndarray | None = None
    """(columns,), after the gains."""


class PiecewiseCore(AnalogCore):
    """Takes its input vectors as the columns of a matrix, so many at a time.

    CrossSim's ramp, SAR, pipeline and cyclic ADCs take no more dimensions than that.
    """

    digital = DigitalSteps()

    def matvec(self, vec: np.ndarray) -> np.ndarray:
        return self.matmat(vec.reshape(-1, 1))[:, 0]

    def matmat(self, mat: np.ndarray) -> np.ndarray:
        """The layer's outputs (..., columns, n) for its inputs (..., rows, n)."""
        steps = self.digital
        if steps.input_gains is not None:
            mat = mat * steps.input_gains[:, None]
        products = self.analog_products(mat)
        if steps.gains is not None:
            products *= steps.gains[:, None]
        if steps.offsets is not None:
            products += steps.offsets[:, None]
        return products

    def analog_products(self, mat: np.ndarray) -> np.ndarray:
        """As `matmat`, from the DAC to the ADCs alone."""
        columns, rows = self.shape
        inputs = self.params.core.mapping.inputs.mvm
        if inputs.clipping and not inputs.percentile:  # CrossSim itself clips only in a DAC
            mat = mat.clip(inputs.min, inputs.max)
        batch_last = np.moveaxis(mat, (-2, -1), (0, 1))
        vectors = batch_last.reshape(rows, -1)
        products = np.empty((columns, vectors.shape[1]), np.float32)
        step = max(1, _VALUES_AT_ONCE // _values_per_vector(self.params, columns, rows))
        for start in range(0, vectors.shape[1], step):
            products[:, start : start + step] = super().matmat(vectors[:, start : start + step])
        return np.moveaxis(products.reshape(columns, *batch_last.shape[1:]), (0, 1), (-2, -1))


def in_batches(layer: AnalogLayer) -> Callable[..., np.ndarray]:
    """`layer.apply`, on so many examples at a time: a convolution copies out every window."""
    apply = layer.apply
    window = getattr(layer, "kernel_size", ())
    batched_dimensions = 2 + len(window)

    def run(*tensors: object) -> np.ndarray:
        arrays = [np.asarray(tensor, np.float32) for tensor in tensors]
        first = arrays[0]
        if first.ndim < batched_dimensions:
            return np.ascontiguousarray(apply(*arrays))
        step = max(1, _VALUES_AT_ONCE // (math.prod(first.shape[1:]) * math.prod(window)))
        outputs = [
            apply(*(array[start : start + step] for array in arrays))
            for start in range(0, len(first), step)
        ]
        return np.ascontiguousarray(np.concatenate(outputs))

    return run
