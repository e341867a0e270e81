"""Fitting a layer's converters and circuit solver to the signals that it sees."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from simulator import CrossSimParameters

from ..device import Device
from .arrays import Layout
from .cores import choice_in
from .settings import has_calibrated_adc


class LayerRange(Protocol):
    """What one analog layer sees without errors, in the network's own units."""

    @property
    def least_input(self) -> float: ...

    @property
    def peak_input(self) -> float: ...

    @property
    def peak_output(self) -> float: ...


class PeakMeter:
    """Takes an ADC's place, passes its inputs on unchanged, and notes the largest."""

    def __init__(self) -> None:
        self.peak = 0.0

    def convert(self, currents: np.ndarray) -> np.ndarray:
        self.peak = max(self.peak, float(np.abs(currents).max()))
        return currents


def slice_limits(peaks: Sequence[float]) -> list[float]:
    """ADC ranges that span each slice's peak, and differ by powers of 2 as shifts and adds need."""
    top = max(peaks) or 1.0
    return [top * 2.0 ** math.ceil(math.log2(peak / top)) if peak else top for peak in peaks]


def suits(peak: float, limit: float) -> bool:
    """Whether a range up to `limit` neither wastes over two bits nor cuts off half the peak."""
    return limit / 4 <= peak <= 2 * limit


def input_unit(params: CrossSimParameters, signal: LayerRange) -> float:
    """The input, in the network's units, that drives a row at the full read voltage."""
    inputs = params.core.mapping.inputs.mvm
    if inputs.percentile:
        return signal.peak_input
    return inputs.range / (2 if params.xbar.dac.mvm.signed else 1)


def dac_suits(params: CrossSimParameters, signal: LayerRange) -> bool:
    """Whether the DAC, if there is one with a fixed range, can carry the layer's inputs."""
    inputs = params.core.mapping.inputs.mvm
    if not params.xbar.dac.mvm.bits or inputs.percentile or not signal.peak_input:
        return True
    loses_signs = inputs.min >= 0 and signal.least_input < -signal.peak_input / 4
    return suits(signal.peak_input, max(-inputs.min, inputs.max)) and not loses_signs


def fit_dac(params: CrossSimParameters, device: Device, signal: LayerRange) -> None:
    """Span the layer's inputs. A DAC has no sign bit unless they, or its file, call for one."""
    inputs, dac = params.core.mapping.inputs.mvm, params.xbar.dac.mvm
    adc = params.xbar.adc.mvm
    # On an offset core, an ADC's range that follows from the array has a sign only if the DAC has.
    follows_dac = adc.bits and not has_calibrated_adc(params) and choice_in(params).has_offset
    if device.dac_bits or signal.least_input < 0:
        dac.signed = bool(signal.least_input < 0 or (follows_dac and adc.signed))
        dac.model = "SignMagnitudeDAC" if dac.signed else "QuantizerDAC"
    inputs.percentile, inputs.max = None, float(signal.peak_input) or 1.0
    inputs.min = -inputs.max if dac.signed else 0.0


def adc_sees_outputs(params: CrossSimParameters, rows: int) -> bool:
    """Whether each conversion is of a whole output at a fixed scale, and not of a part of one."""
    return (
        params.core.style.name == "BALANCED"
        and params.core.balanced.subtract_current_in_xbar
        and not params.xbar.adc.mvm.adc_per_ibit
        and not params.core.mapping.inputs.mvm.percentile
        and not 0 < params.core.rows_max < rows
    )


def fit_solver(layout: Layout, signal: LayerRange) -> None:
    """Make the parasitics solver's tolerance small beside the voltage that the wires drop.

    It is absolute, and CrossSim takes a drop below it for none at all.
    """
    params = layout.params
    wires, simulation = params.xbar.array.parasitics, params.simulation
    if not signal.peak_input:
        return
    columns, rows = layout.matrix.shape
    rows = min(rows, params.core.rows_max or rows)
    columns = min(columns, params.core.cols_max or columns)
    along_column = rows * (wires.Rp_col * rows / 2 + wires.Rp_col_terminal)
    along_row = columns * (wires.Rp_row * columns / 2 + wires.Rp_row_terminal)
    mean_siemens = float(layout.ideal.mean()) / params.xbar.device.Rmin
    share_dropped = (along_column + along_row) * mean_siemens
    voltage = signal.peak_input / input_unit(params, signal)
    if params.xbar.dac.mvm.bits:
        voltage = min(voltage, 1)
    if voltage * share_dropped < 30 * simulation.Verr_th_mvm:
        float32_limit = 1e-6
        tolerance = voltage * max(share_dropped / 300, float32_limit)
        simulation.Verr_th_mvm = min(tolerance, simulation.Verr_th_mvm)
