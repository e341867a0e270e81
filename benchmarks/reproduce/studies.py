"""The two studies. Each gives its tables by the names of their blocks in docs/reproduction.md."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from analog_gsa.results.lists import best_first

from ..publish import table
from .columns import Column, side_by_side, with_range
from .noise import AccuracySubsets, BinnedStudy
from .references import PAPER, papers_layer, recorded
from .runs import Finished, Runner


@dataclass(frozen=True)
class Sizes:
    """How large the runs are. The defaults take minutes."""

    full: bool = False
    scenes: int = 500
    satellite_binned: int = PAPER["satellite"].realizations
    satellite_gradient: int = 4000
    cifar10_images: int = PAPER["cifar10"].images
    cifar10_gradient: int = 1800
    cifar10_binned: int = PAPER["cifar10"].realizations
    """This run is made only at full size."""
    cifar10_subset: int = 32
    check_samples: int = 120


SHORT = Sizes()
FULL = Sizes(full=True, scenes=PAPER["satellite"].images)


@dataclass(frozen=True)
class Outcome:
    tables: dict[str, str]
    full_runs: dict[str, Column] = field(default_factory=dict)
    """The full-size runs that were made, by their study."""


def satellite_gradient(
    runner: Runner, sizes: Sizes, name: str, overrides: Mapping[str, object]
) -> Finished:
    """It takes no subsets, whose noise would drown the variance of a steady network."""
    settings = {
        "data.count": sizes.scenes,
        "data.subset": None,
        "samples": sizes.satellite_gradient,
        "gradient.check_samples": sizes.check_samples,
    }
    folder = f"{name}-gradient-{sizes.scenes}-scenes"
    return runner.run("satellite-gradient", folder, {**settings, **overrides})


def satellite_binned(
    runner: Runner, sizes: Sizes, name: str, overrides: Mapping[str, object]
) -> Finished:
    settings = {"data.count": sizes.scenes, "samples": sizes.satellite_binned}
    folder = f"{name}-binned-{sizes.scenes}-scenes"
    return runner.run("satellite", folder, {**settings, **overrides})


def satellite(runner: Runner, sizes: Sizes) -> Outcome:
    layer = papers_layer("satellite")
    binned = satellite_binned(runner, sizes, "satellite", {})
    gradient = satellite_gradient(runner, sizes, "satellite", {})
    measured = binned.measured("Full size" if sizes.full else "Fewer scenes", layer)
    predicted = gradient.predicted("Predicted", BinnedStudy(sizes.satellite_binned), layer)
    ours = [measured] if sizes.full else [recorded("satellite"), measured]
    tables = {"satellite": side_by_side([PAPER["satellite"], *ours, predicted], layer)}
    return Outcome(tables, {"satellite": measured} if sizes.full else {})


def cifar10(runner: Runner, sizes: Sizes) -> Outcome:
    layer, paper = papers_layer("cifar10"), PAPER["cifar10"]
    images = {"data.count": sizes.cifar10_images}
    settings = {"samples": sizes.cifar10_gradient, "gradient.check_samples": sizes.check_samples}
    gradient = runner.run("cifar10-gradient", "cifar10-gradient", images | settings)
    tables, full_runs = {}, {}
    if sizes.full:
        settings = {"samples": sizes.cifar10_binned, "data.subset": sizes.cifar10_subset}
        binned = runner.run("cifar10-subsets", "cifar10-subsets", images | settings)
        ours = full_runs["cifar10"] = binned.measured("Full size", layer)
        tables["cifar10-agreement"] = _agreement(binned, gradient)
    else:
        ours = recorded("cifar10")

    assert ours.subset is not None
    output = gradient.output
    subsets = AccuracySubsets(output.mean, output.std, ours.subset, ours.images)
    like_papers = BinnedStudy(paper.realizations)
    like_ours = BinnedStudy(ours.realizations, subsets.variance_factor)
    columns = [
        paper,
        gradient.predicted("Predicted for the paper", like_papers, layer),
        _without_subsets_skew(ours),
        replace(gradient.predicted("Predicted for ours", like_ours, layer), subset=ours.subset),
    ]
    spread = _noise_alone(gradient, {"The paper's": like_papers, "Ours": like_ours})
    tables = {"cifar10": side_by_side(columns, layer), "cifar10-noise": spread} | tables
    return Outcome(tables, full_runs)


def _without_subsets_skew(run: Column) -> Column:
    """The run with the skewness that it would have had on all images, as its deviation is."""
    assert run.mean and run.std and run.subset and run.skewness is not None
    subsets = AccuracySubsets(run.mean, run.std, run.subset, run.images)
    return replace(run, skewness=subsets.skewness_on_all_images(run.skewness))


def _noise_alone(gradient: Finished, studies: Mapping[str, BinnedStudy]) -> str:
    """How far repeats of a binned study would differ, were the gradient indices exact."""
    rows = []
    for name, study in studies.items():
        lists = study.predict(gradient.indices, gradient.layers, papers_layer("cifar10"))
        sums = [with_range(lists, f"sum_at_{k}", ".3f") for k in (3, 4, 5)]
        count = with_range(lists, "listed", ",.0f")
        rows.append([name, f"{study.variance_factor:.2f}", count, *sums])
    headings = ["Repeats of a run like", "Variance factor", "Weights listed"]
    return table([*headings, *(f"Sum at {k} sigma" for k in (3, 4, 5))], rows)


def _agreement(binned: Finished, gradient: Finished) -> str:
    """The gradient run chooses the weights, so the binned run's sums hold none of its own luck."""
    joint_error = np.hypot(binned.errors, gradient.errors)
    agreeing = abs(binned.indices - gradient.indices) < 1.96 * joint_error
    rows = []
    for count in (10, 100, 1000):
        top = best_first(gradient.indices)[:count]
        shared = len(np.intersect1d(top, best_first(binned.indices)[:count]))
        sums = [f"{run.indices[top].sum():.3f}" for run in (gradient, binned)]
        rows.append([f"{count:,}", shared, agreeing[top].sum(), *sums])
    headings = (
        "The gradient run's top",
        "Also in the binned run's",
        "Indices that agree within their joint 95% error",
        "Their sum, by gradients",
        "By bins",
    )
    return table(headings, rows)
