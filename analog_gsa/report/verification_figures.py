"""Figures of what lists and plans buy. `rows` are one output's curves, without its searches."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from ..programming.rankings import PLAN
from ..results.verification import ALL_WEIGHTS, NO_WEIGHTS, Measurement
from .style import GREY, literal, new_figure
from .wording import STATISTICS, percent

_BOUNDS = {NO_WEIGHTS: ":", ALL_WEIGHTS: "--"}


def _draw(
    axes: Axes,
    rows: Sequence[Measurement],
    statistic: str,
    position: Callable[[Measurement], float | None],
) -> None:
    for ranking in dict.fromkeys(row.ranking for row in rows if row.ranking not in _BOUNDS):
        own = [row for row in rows if row.ranking == ranking and position(row)]
        places = np.array([position(row) for row in own], float)
        values = [row.value(statistic) for row in own]
        colour = "black" if ranking == PLAN else None
        (line,) = axes.semilogx(places, values, "o-", ms=3, label=ranking, color=colour)
        low, high = np.reshape([row.interval(statistic) for row in own], (-1, 2)).T
        axes.fill_between(places, low, high, color=line.get_color(), alpha=0.13, lw=0)
    for row in rows:
        if row.ranking in _BOUNDS:
            dashes = _BOUNDS[row.ranking]
            axes.axhline(row.value(statistic), color=GREY, ls=dashes, label=row.ranking)
    axes.autoscale(axis="y")  # so that those lines keep a margin


def _add_legend(figure: Figure) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 8))


def verification_curves(name: str, rows: Sequence[Measurement]) -> Figure:
    figure = new_figure(10, 3.2)
    for axes, (statistic, label) in zip(figure.subplots(1, 3), STATISTICS.items(), strict=True):
        _draw(axes, rows, statistic, lambda row: row.weights)
        axes.set(xlabel="weights programmed precisely", title=f"{label} of {literal(name, 18)}")
    _add_legend(figure)
    return figure


def cost_curves(name: str, rows: Sequence[Measurement], statistic: str) -> Figure:
    figure = new_figure(10, 3.2)
    left, right = figure.subplots(1, 2, sharey=True)
    _draw(left, rows, statistic, lambda row: row.cost.write_share if row.cost else None)
    _draw(right, rows, statistic, lambda row: row.cost.share if row.cost else None)
    left.set(ylabel=f"{STATISTICS[statistic]} of {literal(name, 18)}")
    left.set(xlabel="writes, as a share of verifying every cell")
    right.set(xlabel="writes and reads, as a share of verifying every cell")
    for axes in (left, right):
        axes.xaxis.set_major_formatter(FuncFormatter(lambda share, _: percent(share)))
    _add_legend(figure)
    return figure
