"""Figures of indices, layers and devices. `entry` is an output's summary, and `arrays` its data."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ..crossbar import Crossbar, spans
from ..hardware.measured.curve import TAIL, MeasuredCurve
from ..results.explanation import Explanation
from ..results.results import CheckPoints, Histogram, OutputArrays
from ..results.summary import Grain, OutputSummary
from ..results.tables import Table
from .style import BLUE, GREEN, GREY, ORANGE, literal, new_figure

_MOST_MAPS, _MOST_LARGE_MAPS = 16, 8
_MAP_SIDE = 96
_MICRO = 1e6


def distribution(
    name: str, entry: OutputSummary, histogram: Histogram, digital: float | None = None
) -> Figure:
    figure = new_figure()
    axes = figure.subplots()
    axes.stairs(histogram.counts, histogram.edges, fill=True)
    axes.axvline(entry.mean, color="black", lw=1, label="mean")
    if entry.nominal is not None:
        axes.axvline(entry.nominal, color=ORANGE, ls="--", label="without errors")
    if digital is not None:
        axes.axvline(digital, color="black", ls=":", label="digital network")
    axes.set(xlabel=literal(name), ylabel="samples")
    axes.legend()
    return figure


def index_histogram(entry: OutputSummary, index: np.ndarray) -> Figure:
    """Draw all indices, on an axis that is linear about zero and logarithmic beyond."""
    figure = new_figure()
    axes = figure.subplots()
    scale = max(entry.threshold or 0, entry.sigma, np.abs(index).max() * 1e-5, 1e-12)
    scale = 10 ** np.floor(np.log10(scale))
    axes.set_xscale("symlog", linthresh=scale)
    warp = axes.xaxis.get_transform()
    ends = warp.transform(np.array([min(index.min(), -scale), max(index.max(), scale)]) * 1.01)
    edges = warp.inverted().transform(np.linspace(ends[0], ends[1], 71))
    counts, _ = np.histogram(index, edges)
    axes.stairs(counts, edges, fill=True)
    if counts.max() > 20:
        axes.set_yscale("log")
    else:
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    if _is_cut(entry, index):
        assert entry.threshold is not None
        label = f"threshold {entry.threshold:.3g}"
        axes.axvline(entry.threshold, color=ORANGE, ls="--", label=label)
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1))
    axes.set(xlabel="first-order index", ylabel="inputs")
    return figure


def _is_cut(entry: OutputSummary, index: np.ndarray) -> bool:
    """Whether the list was cut at its threshold.

    Where each input has its own test, the threshold is only the smallest index that passed. It may
    be negative, and larger indices may have failed.
    """
    if entry.threshold is None or entry.threshold <= 0:
        return False
    if entry.threshold == entry.limits.get("min_index"):
        return True
    if entry.rule == "fdr" and not entry.limits:
        return False
    return int(np.count_nonzero(index > entry.threshold)) <= entry.retained


def top_indices(table: Table, labels: list[str]) -> Figure:
    figure = new_figure()
    axes = figure.subplots()
    index = table["first_order"]
    errors = np.abs([index - table["ci_low"], table["ci_high"] - index])
    axes.barh(np.arange(len(index)), index, xerr=errors, error_kw={"lw": 1, "capsize": 2})
    axes.set_yticks(np.arange(len(index)), [literal(label) for label in labels])
    axes.invert_yaxis()
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.set(xlabel="first-order index, with its 95% interval")
    return figure


def cumulative(entry: OutputSummary, arrays: OutputArrays) -> Figure:
    figure = new_figure()
    axes = figure.subplots()
    index = arrays.columns.first_order
    total = np.cumsum(np.sort(index[arrays.significant])[::-1])
    counts = np.unique(np.geomspace(1, max(len(total), 1), 400).round().astype(int))[: len(total)]
    axes.plot(counts, total[counts - 1], label="inputs that pass the screen")
    if entry.retained:
        axes.plot(entry.retained, entry.retained_sum, "o", color=ORANGE, label="the list")
    axes.set(xlim=(0.9, max(10, len(total)) * 1.1), xscale="log", ylim=(0, None))
    axes.set(xlabel="inputs chosen", ylabel="variance explained")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(loc="lower right")
    return figure


def by_layer(entry: OutputSummary) -> Figure:
    figure = new_figure(10, 2.6)
    numbers = [layer.layer for layer in entry.layers]
    panels = {
        "weights listed": [float(layer.retained) for layer in entry.layers],
        "sum of their indices": [layer.retained_sum for layer in entry.layers],
    }
    for axes, (label, heights) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        axes.bar(numbers, heights)
        axes.xaxis.set_major_locator(MaxNLocator(17, integer=True, min_n_ticks=1))
        axes.set(xlabel="layer", ylabel=label, xlim=(numbers[0] - 0.6, numbers[-1] + 0.6))
    return figure


def by_block(grain: Grain) -> Figure:
    """Draw each repeated block's share of the indices' sum, in the network's own order."""
    figure = new_figure(10, 2.8)
    axes = figure.subplots()
    blocks = sorted(grain.blocks, key=lambda block: block.layers[0])
    places = np.arange(len(blocks))
    axes.bar(places, [block.first_order_sum / grain.first_order_sum for block in blocks])
    step = -(-len(blocks) // 24)
    names = [literal(block.name, 18) for block in blocks[::step]]
    axes.set_xticks(places[::step], names, rotation=35, ha="right")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(ylabel="share of the indices' sum")
    return figure


def mapped_layers(entry: OutputSummary) -> list[int]:
    """Choose the layers that get a map: those whose listed weights have the largest sums."""
    largest_first = np.argsort([-layer.retained_sum for layer in entry.layers], kind="stable")
    most = _MOST_LARGE_MAPS if entry.grain else _MOST_MAPS
    return sorted(k for k in largest_first[:most].tolist() if entry.layers[k].retained)


def heat_maps(entry: OutputSummary, index: np.ndarray, crossbars: Sequence[Crossbar]) -> Figure:
    """Draw the indices on the crossbars. A pixel shows the largest index that it covers."""
    shown = mapped_layers(entry)
    rows, places = -(-len(shown) // 4), spans(crossbars)
    figure = new_figure(10, 2.3 * rows + 0.4)
    grid = figure.subplots(rows, min(len(shown), 4), squeeze=False).ravel()
    peak = max(index.max(), 1e-12)
    least = np.clip((entry.threshold or 0) / 2, peak * 1e-4, peak / 10)
    norm = LogNorm(least, peak, clip=True)
    for axes, k in zip(grid, shown, strict=False):
        crossbar = crossbars[k]
        (height, width), (row, column) = crossbar.shape, crossbar.cells()
        picture = np.full((min(height, 2 * _MAP_SIDE), min(width, _MAP_SIDE)), np.nan)
        pixels = (row * picture.shape[0] // height, column * picture.shape[1] // width)
        np.fmax.at(picture, pixels, index[places[k]].clip(least))
        extent = (-0.5, width - 0.5, height - 0.5, -0.5)
        image = axes.imshow(
            picture, "magma_r", norm, aspect="auto", extent=extent, interpolation="nearest"
        )
        axes.set_title(f"{crossbar.number}: {literal(crossbar.name, 22)}")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    for axes in grid[len(shown) :]:
        axes.set_axis_off()
    figure.supxlabel("column (output line)", fontsize=9)
    figure.supylabel("row (input line)", fontsize=9)
    figure.colorbar(image, ax=grid, label="first-order index", aspect=14 * rows)
    return figure


def history(entry: OutputSummary, binned: bool) -> Figure:
    figure = new_figure(10, 2.8)
    left, right = figure.subplots(1, 2)
    points = entry.history or []
    samples = np.array([point.samples for point in points], float)
    threshold = np.array([point.threshold for point in points], float)
    rule = f"{entry.screens['sigmas'].level:g} sigma"
    left.set_xscale("log")
    if (threshold > 0).any():
        left.loglog(samples, threshold, "o-", label=rule if binned else f"least index above {rule}")
        if binned:
            left.loglog(
                samples, threshold[-1] * samples[-1] / samples, ":", color=GREY, label="1/N"
            )
        left.legend()
    left.set(xlabel="samples", ylabel="threshold")
    right.semilogx(samples, [point.retained_sigmas for point in points], "o-", label=rule)
    level = entry.screens["fdr"].level
    right.semilogx(
        samples, [point.retained_fdr for point in points], "s-", color=GREEN, label=f"FDR {level:g}"
    )
    right.set(xlabel="samples", ylabel="inputs that pass")
    right.legend()
    for axes in (left, right):
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    return figure


def main_effects(name: str, arrays: OutputArrays, labels: dict[int, str], quantity: str) -> Figure:
    """Draw the main effects of a few inputs. `labels` has their names, by their numbers."""
    figure = new_figure(10, 4.2)
    grid = figure.subplots(2, len(labels), sharex="col", sharey="row", squeeze=False)
    for (above, below), (number, label) in zip(grid.T, labels.items(), strict=True):
        effect = arrays.effects[number]
        left, right, share = effect.left, effect.right, effect.share
        middle = (left + right) / 2
        if effect.error is not None:
            sure = np.isfinite(effect.error) & ((share >= 0.002) | (len(share) <= 10))
            bars = 1.96 * effect.error[sure]
            above.errorbar(middle[sure], effect.mean[sure], bars, fmt="o", ms=2.5, lw=0.8)
        else:
            above.plot(middle, effect.mean)
        # Bins differ in width, so they are shared out over equal ones, and a point mass is a spike.
        even = np.linspace(left[0], right[-1], min(len(share), 25) + 1)
        reached = np.interp(even, np.r_[left[0], right], np.r_[0, np.cumsum(share)])
        if len(share) <= 10:
            below.bar(middle, share, np.ptp(even) / 25, color=GREY)
        else:
            below.stairs(np.diff(reached), even, fill=True, color=GREY)
        above.set_title(literal(label, 24))
        below.set_xlabel(quantity)
        below.xaxis.set_major_locator(MaxNLocator(3))
        if number in arrays.categories:
            below.set_xticks(middle, [literal(c, 8) for c in arrays.categories[number]])
    grid[0, 0].set_ylabel(f"mean {literal(name, 20)}")
    grid[1, 0].set_ylabel("share of samples")
    return figure


def self_check(name: str, check: CheckPoints) -> Figure:
    figure = new_figure()
    axes = figure.subplots()
    predicted, actual = check.predicted, check.actual
    axes.plot(predicted, actual, ".", color=BLUE, alpha=0.5)
    axes.axline((predicted.mean(), actual.mean()), slope=1, color=ORANGE, label="slope 1")
    axes.set(xlabel="sum of the fitted main effects", ylabel=f"true {literal(name, 20)}")
    axes.legend()
    return figure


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
