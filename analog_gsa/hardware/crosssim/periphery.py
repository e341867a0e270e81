"""Reading a layer's `Periphery` off CrossSim's circuits."""

import numpy as np
from simulator import AnalogCore, CrossSimParameters

from ..periphery import Periphery, product_slopes
from ..targets import Targets
from .cores import choice_in
from .sampler import Layer
from .signals import LayerRange, input_unit
from .tiles import tiles

_DEVICES_DRAWN = 2**14
"""At least so many cells show how large the read noise is, to about 1%."""


def input_range(params: CrossSimParameters, signal: LayerRange) -> tuple[float, bool]:
    """The largest input that the circuit takes with either sign, or with one; and if only one."""
    inputs, dac = params.core.mapping.inputs.mvm, params.xbar.dac.mvm
    if inputs.percentile or not (dac.bits or inputs.clipping):
        return signal.peak_input or 1.0, bool(dac.bits and not dac.signed)
    if inputs.min >= 0 or (dac.bits and not dac.signed):
        return float(inputs.max), True
    return float(min(-inputs.min, inputs.max)), False


def periphery_of(layer: Layer, core: AnalogCore, targets: Targets, signal: LayerRange) -> Periphery:
    """For a `core` whose ranges have been fitted. Call it within `seeded`."""
    params = core.params
    full_scale, unsigned = input_range(params, signal)
    dac_bits, adc_bits = params.xbar.dac.mvm.bits, params.xbar.adc.mvm.bits
    mixes, limits, adc_range = np.empty((0, len(targets.conductances))), np.empty(0), None
    if adc_bits:
        mixes, ends = _conversions(core)
        ends = ends * (input_unit(params, signal) / full_scale)
        limits = np.where(ends[:, 0] < 0, np.abs(ends).min(axis=1), ends[:, 1])
        slopes = product_slopes(mixes, targets, layer.span.start)
        conversions = 2 if choice_in(params).has_unit_column else 1
        adc_range = float(np.linalg.norm(slopes * np.ptp(ends, axis=1) / 2) * conversions**0.5)
    noise = _read_noise(layer, targets)
    return Periphery(full_scale, unsigned, dac_bits, adc_bits, mixes, limits, adc_range, noise)


def _conversions(core: AnalogCore) -> tuple[np.ndarray, np.ndarray]:
    """`Periphery.mixes`, and the (low, high) of each current's ADC in CrossSim's units."""
    tile = tiles(core)[0]
    alone, mixes, ends = iter(np.eye(len(tile.arrays))), [], []
    for arrays, adc in tile.slices:
        currents = [next(alone) for _ in arrays]
        if len(currents) == 2 and core.params.core.balanced.subtract_current_in_xbar:
            currents = [currents[0] - currents[1]]
        mixes += currents
        ends += [(adc.mvm.min, adc.mvm.max)] * len(currents)
    return np.array(mixes), np.array(ends, float)


def _read_noise(layer: Layer, targets: Targets) -> float:
    """It is 0 for a layer without programming errors, of which probes have nothing to find."""
    cells = np.arange(layer.span.start, layer.span.stop)
    cells = np.resize(cells, max(len(cells), _DEVICES_DRAWN))
    wanted = targets.conductances[:, cells]
    exact = targets.effective_of(wanted, cells)
    noise, error = (
        float(np.std(targets.effective_of(drawn, cells) - exact))
        for drawn in (layer.model.read_noise(wanted.copy()), layer.program(wanted.copy()))
    )
    return noise / error if error > 1e-6 else 0.0
