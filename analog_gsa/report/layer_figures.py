"""Figures of why a network is sensitive: its layers, and its devices."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..hardware.measured.curve import TAIL, MeasuredCurve
from ..results.explanation import Explanation
from .style import GREY, literal, new_figure

_MICRO = 1e6


def layer_indices(explanation: Explanation) -> Figure:
    figure = new_figure(10, 2.9)
    left, right = figure.subplots(1, 2)
    layers = explanation.layers
    numbers = np.array([layer.layer for layer in layers])
    bars = {
        "closed": (-0.2, [(layer.closed, *layer.closed_interval) for layer in layers]),
        "total": (0.2, [(layer.total, *layer.total_interval) for layer in layers]),
    }
    for label, (offset, estimates) in bars.items():
        value, low, high = np.transpose(estimates)
        errors = [value - low, high - value]
        left.bar(numbers + offset, value, 0.4, yerr=errors, error_kw={"lw": 1}, label=label)
    left.set(ylabel="share of the variance")
    left.legend()
    right.bar(numbers, [layer.peak_over_rms for layer in layers], color=GREY)
    right.set(ylabel="largest weight / root mean square")
    for axes in (left, right):
        axes.xaxis.set_major_locator(MaxNLocator(17, integer=True, min_n_ticks=1))
        axes.set(xlabel="layer", xlim=(numbers[0] - 0.6, numbers[-1] + 0.6))
    return figure


def measured_devices(curves: Sequence[MeasuredCurve]) -> Figure:
    figure = new_figure(10, 2.9)
    left, right, tails = figure.subplots(1, 3, sharex=True)
    for curve in curves:
        target, bias, spread = _MICRO * np.array([curve.target, curve.bias, curve.spread])
        error = 1.96 * spread / np.sqrt(curve.count)
        left.errorbar(target, bias, error, fmt="o-", ms=3, lw=1, label=literal(curve.name))
        right.plot(target, spread, "o-", ms=3, lw=1)
        if curve.low and curve.high:  # older runs have not stored them
            reach = _MICRO * np.array([curve.low, curve.high]) - bias
            (line, _) = tails.plot(target, reach.T, lw=1, color=right.lines[-1].get_color())
            normal = NormalDist().inv_cdf(TAIL) * np.outer(spread, [1, -1])
            tails.plot(target, normal, ":", lw=1, color=line.get_color())
    tails.set(xlabel="target (µS)", ylabel=f"lowest and highest {TAIL:.0%} (µS)")
    tails.set_title("dotted: if errors were normal", fontsize="small")
    left.axhline(0, color=GREY, lw=0.6)
    left.set(xlabel="target (µS)", ylabel="bias (µS)")
    right.set(xlabel="target (µS)", ylabel="standard deviation (µS)", ylim=(0, None))
    left.legend()
    return figure
