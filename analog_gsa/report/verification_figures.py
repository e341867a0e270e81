"""Figures of what procedures buy. `rows` are one output's curves, without its searches."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from .._support._durations import DAY, in_words
from ..results.verification import ALL_WEIGHTS, NO_WEIGHTS, Measurement
from .ageing import AgeCurve, age_curves
from .style import BLUE, GREEN, GREY, ORANGE, PURPLE, literal, new_figure
from .wording import STATISTICS, percent

_COLOURS = (BLUE, ORANGE, GREEN, PURPLE, "#8c6d31", "#56b4e9", "#e69f00", "black")
_BOUNDS = {NO_WEIGHTS: ":", ALL_WEIGHTS: "--"}


def _draw(
    axes: Axes,
    rows: Sequence[Measurement],
    statistic: str,
    position: Callable[[Measurement], float | None],
) -> None:
    rankings = dict.fromkeys(row.ranking for row in rows if row.ranking not in _BOUNDS)
    for number, ranking in enumerate(rankings):
        points = [row for row in rows if row.ranking == ranking and position(row)]
        places = np.array([position(row) for row in points], float)
        values = [row.value(statistic) for row in points]
        colour = _COLOURS[number % len(_COLOURS)]
        if not points:  # it has no precise cell, and so no place on this axis
            level = next(row.value(statistic) for row in rows if row.ranking == ranking)
            axes.axhline(level, color=colour, ls="-.", lw=1, label=ranking)
            continue
        style = "o-" if len(points) > 1 else "D"
        (line,) = axes.semilogx(places, values, style, ms=3.5, label=ranking, color=colour)
        low, high = np.reshape([row.interval(statistic) for row in points], (-1, 2)).T
        axes.fill_between(places, low, high, color=line.get_color(), alpha=0.13, lw=0)
    for row in rows:
        if row.ranking in _BOUNDS:
            dashes = _BOUNDS[row.ranking]
            axes.axhline(row.value(statistic), color=GREY, ls=dashes, label=row.ranking)
    axes.autoscale(axis="y")  # so that those lines keep a margin


def _add_legend(figure: Figure) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 5))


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
    right.set(xlabel="time, as a share of verifying every cell")
    for axes in (left, right):
        axes.xaxis.set_major_formatter(FuncFormatter(lambda share, _: percent(share)))
    _add_legend(figure)
    return figure


def curves_against_time(name: str, curves: Sequence[AgeCurve]) -> Figure:
    """Time is logarithmic. An age of 0 stands a decade before the next."""
    figure, titles = new_figure(10, 3.6), {False: "as programmed", True: "calibrated at that age"}
    kinds = sorted({curve.calibrated_again for curve in curves})
    panels = figure.subplots(1, len(kinds), sharey=True, squeeze=False)[0]
    ages = sorted({age.days for curve in curves for age, _ in curve.points})
    place = {days: days or min((d for d in ages if d), default=1) / 10 for days in ages}
    rankings = list(dict.fromkeys(curve.ranking for curve in curves))
    target = curves[0].points[0][0].target
    statistic = target.statistic if target else "mean"
    for curve in curves:
        axes, places = panels[int(curve.calibrated_again)], [place[a.days] for a, _ in curve.points]
        colour = (GREY, *_COLOURS)[rankings.index(curve.ranking) % (len(_COLOURS) + 1)]
        values = [row.value(statistic) for _, row in curve.points]
        axes.semilogx(places, values, "o-", ms=3.5, color=colour, label=curve.ranking)
        low, high = np.transpose([row.interval(statistic) for _, row in curve.points])
        axes.fill_between(places, low, high, color=colour, alpha=0.13, lw=0)
    marked = ages[:: len(ages) // 8 + 1]
    for axes, kind in zip(panels, kinds, strict=True):
        if target:
            axes.axhline(target.value, color="black", ls=":", lw=1, label="target")
        axes.set_xticks([place[d] for d in marked], [in_words(d * DAY) for d in marked])
        axes.minorticks_off()
        axes.set(title=titles[kind], xlabel="time since programming")
    panels[0].set(ylabel=f"{STATISTICS[statistic]} of {literal(name, 18)}")
    _add_legend(figure)
    return figure


def verification_figures(name: str, verified: list[Measurement]) -> dict[str, Figure]:
    curves = [row for row in verified if row.is_on_budget_curve and not row.again_cost]
    in_time = age_curves(verified)
    drawn = {"ages": curves_against_time(name, in_time)} if in_time else {}
    if not curves:
        return drawn
    drawn["verification"] = verification_curves(name, curves)
    bounds = {row.ranking: row for row in curves}
    none, every = bounds[NO_WEIGHTS], bounds.get(ALL_WEIGHTS)
    if every and every.cost and every.cost.share:
        low, high = none.mean_interval
        drawn["cost"] = cost_curves(name, curves, "std" if low <= every.mean <= high else "mean")
    return drawn
