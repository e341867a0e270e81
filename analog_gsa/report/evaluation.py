"""An evaluation as a few lines, and as a file and a plot."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._support._durations import DAY, in_words
from ..results.atomic import replacing, write_text
from ..results.evaluation import ChipEvaluation, EvaluationFiles, MetricAtAge
from ..results.records import to_json
from .style import BLUE, GREY, literal, new_figure, png, styled


def evaluation_lines(found: ChipEvaluation) -> list[str]:
    chips = "1 simulated chip" if found.chips == 1 else f"{found.chips:,} simulated chips"
    lines = [
        f"{found.name}: {found.weights:,} analog weights on {chips}, scored on "
        f"{found.examples:,} examples."
    ]
    for output, digital in found.digital.items():
        lines.append(
            f"{output} is {digital:.4g} in the digital network, and {found.nominal[output]:.4g} "
            "on a chip without errors."
        )
        lines += [f"  {_when(row)}: {_figures(row)}" for row in _rows_of(found, output)]
    return [*lines, *found.notes, *(f"Warning: {warning}" for warning in found.warnings)]


def write_evaluation(files: EvaluationFiles, found: ChipEvaluation) -> None:
    with styled():
        plot = png(evaluation_figure(found))
    write_text(files.record, to_json(found))
    with replacing(files.plot) as file:
        file.write(plot)


def evaluation_figure(found: ChipEvaluation) -> Figure:
    """A panel for each metric, with each chip as a point."""
    figure = new_figure(6.0, 0.6 + 2.6 * len(found.digital))
    panels = figure.subplots(len(found.digital), squeeze=False)[:, 0]
    for axes, output in zip(panels, found.digital, strict=True):
        axes.axhline(found.digital[output], color="black", ls="--", lw=1, label="digital")
        axes.axhline(found.nominal[output], color=GREY, ls=":", label="without errors")
        _draw_ages(axes, _rows_of(found, output))
        axes.set(ylabel=literal(output))
    panels[-1].set(xlabel="time since programming")
    panels[0].set(title=f"{literal(found.name)}, drift compensation: {found.drift_compensation}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _draw_ages(axes: Axes, rows: list[MetricAtAge]) -> None:
    """Time is logarithmic. An age of 0 stands a decade before the next."""
    rows = sorted(rows, key=lambda row: row.days or 0)
    start = min((row.days for row in rows if row.days), default=1) / 10
    places = np.array([row.days or start for row in rows])
    values = np.array([row.values for row in rows], float)
    means = np.array([row.mean for row in rows], float)
    upper_ends = np.array([row.mean_interval and row.mean_interval[1] for row in rows], float)
    axes.set_xscale("log")
    axes.plot(places.repeat(values.shape[1]), values.ravel(), ".", c=GREY, alpha=0.4, label="chips")
    label = "mean" if values.shape[1] == 1 else "mean, 95% interval"
    axes.errorbar(places, means, upper_ends - means, fmt="o-", c=BLUE, ms=4, capsize=3, label=label)
    step = len(rows) // 8 + 1
    ages = ["as set" if row.days is None else in_words(row.days * DAY) for row in rows]
    axes.set_xticks(places[::step], ages[::step])
    axes.minorticks_off()


def _rows_of(found: ChipEvaluation, output: str) -> list[MetricAtAge]:
    return [row for row in found.results if row.output == output]


def _when(row: MetricAtAge) -> str:
    if row.days is None:
        return "At the age in the settings"
    return f"After {in_words(row.days * DAY)}" if row.days else "As programmed"


def _figures(row: MetricAtAge) -> str:
    if row.mean_interval is None:
        return "no figure" if row.mean is None else f"{row.mean:.4g}"
    low, high = row.mean_interval
    return (
        f"mean {row.mean:.4g} (95% interval {low:.4g} to {high:.4g}), standard deviation "
        f"{row.std:.2g}"
    )
