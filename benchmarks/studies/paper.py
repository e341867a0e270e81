"""Section 4 of Portone et al."""

import warnings
from typing import TypedDict, Unpack

import numpy as np

from analog_gsa import StreamingSobol
from analog_gsa.report.style import GREY, new_figure
from analog_gsa.sobol.result import SobolResult

from ..publish import publish, save_figure, table
from .analytic import DISTRIBUTIONS, Problem, polynomial, sobol_g

PAGE = "studies.md"
SIZES = (1000, 10_000, 100_000)


class Options(TypedDict, total=False):
    """The arguments of `StreamingSobol`."""

    bins: int
    partition: str
    edges: np.ndarray | None
    initial_samples: int


def estimate(x: np.ndarray, y: np.ndarray, **options: Unpack[Options]) -> SobolResult:
    estimator = StreamingSobol(**options)
    estimator.update(x, y)
    return estimator.result()


def replicates(problem: Problem, n: int, count: int, **options: Unpack[Options]) -> np.ndarray:
    """Indices (count, inputs). Replicate k has the same samples whatever the options."""
    samples = (problem.sample(n, np.random.default_rng([n, k])) for k in range(count))
    return np.array([estimate(x, y, **options).first_order for x, y in samples])


def initialization() -> None:
    """Bin counts, and the index, from 2 and from 100 initial samples per bin."""
    bins, count, rng = 100, 50, np.random.default_rng(0)
    schemes = ("kde", "quantile", "equidistant")
    figure = new_figure(10, 8)
    grid = figure.subplots(4, 4)
    for column, (name, (draw, _)) in zip(grid.T, DISTRIBUTIONS.items(), strict=True):
        x = draw(rng, (1000 * bins, count))  # each column is a replicate
        for axes, scheme in zip(column, schemes, strict=False):
            for per_bin in (2, 100):
                estimator = StreamingSobol(bins, scheme, initial_samples=per_bin * bins)
                estimator.update(x[: per_bin * bins], x[: per_bin * bins, 0])
                edges = estimator.edges
                assert edges is not None
                found = (np.searchsorted(e, v, "right") for e, v in zip(edges, x.T, strict=True))
                counts = [np.bincount(k, minlength=bins) for k in found]
                band = np.percentile(counts, [5, 95], axis=0)
                axes.fill_between(range(bins), *band, alpha=0.5, lw=0, label=f"{per_bin} per bin")
            axes.set(title=f"{name}, {scheme}", xlabel="bin", ylim=(0, 4500))
        problem = polynomial(name)
        for offset, per_bin in ((-0.17, 2), (0.17, 50)):
            initial = per_bin * bins
            second = [
                replicates(problem, 10_000, count, bins=bins, partition=s, initial_samples=initial)[
                    :, 1
                ]
                for s in schemes
            ]
            column[3].violinplot(second, np.arange(3) + offset, widths=0.3)
        column[3].axhline(problem.first_order[1], color="black", ls="--", lw=1)
        column[3].set_xticks(range(3), schemes, fontsize=8)
    for axes in grid[:3, 0]:
        axes.set_ylabel("samples in the bin")
    grid[3, 0].set_ylabel("S2, from 2 and 50 per bin")
    grid[0, 0].legend(title="initial samples")
    save_figure("initialization", figure)


def partition_bias() -> None:
    schemes, rows = ("quantile", "equidistant", "adaptive"), []
    figure = new_figure(10, 3)
    for axes, name in zip(figure.subplots(1, 3), ("uniform", "normal", "spike-slab"), strict=True):
        problem, cells = polynomial(name), []
        for offset, scheme in zip((-0.25, 0, 0.25), schemes, strict=True):
            second = [replicates(problem, n, 100, partition=scheme)[:, 1] for n in SIZES]
            drawn = axes.violinplot(second, np.arange(3) + offset, widths=0.22)
            drawn["cbars"].set_label(scheme)
            miss = second[-1] - problem.first_order[1]
            cells.append(f"{np.sqrt(np.mean(miss**2)):.4f} ({miss.mean():+.4f})")
        rows.append((name, *cells))
        axes.axhline(problem.first_order[1], color="black", ls="--", lw=1)
        axes.set_xticks(range(3), [f"{n:,}" for n in SIZES])
        axes.set(title=f"{name} inputs", xlabel="samples", ylabel="S2")
    axes.legend()
    save_figure("partition-bias", figure)
    publish(PAGE, "partition-bias", table(("Inputs", *schemes), rows))


def inert_indices(y: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The indices of `count` uniform inputs that have nothing to do with `y`."""
    return estimate(rng.random((len(y), count), np.float32), y).first_order


def gamma_nulls() -> None:
    rng, figure = np.random.default_rng(1), new_figure(10, 6)
    for row, shape in zip(figure.subplots(3, 3), (0.1, 0.01, 0.001), strict=True):
        for axes, n in zip(row, SIZES, strict=True):
            null = [inert_indices(rng.gamma(shape, shape**-0.5, n), 20, rng) for _ in range(50)]
            axes.hist(np.ravel(null), 40)
            axes.locator_params("x", nbins=4)
            axes.set_title(f"output skewness {2 / shape**0.5:.1f}, N = {n:,}")
    figure.supxlabel("index of an inert input", fontsize=9)
    save_figure("gamma-nulls", figure)


def sobol_g_screen() -> None:
    """The threshold's fall with N, and the sums retained, on the G function of 1,000 inputs."""
    problem, seeds, sizes = sobol_g(1000), 10, (1000, 3000, 10_000, 30_000, 100_000)
    sums, sigmas = np.empty((seeds, len(sizes), 4)), np.empty((seeds, len(sizes), 2))
    for seed in range(seeds):
        rng, estimator, outputs = np.random.default_rng(seed), StreamingSobol(), []
        for j, n in enumerate(sizes):
            while estimator.samples < n:
                x, y = problem.sample(1000, rng)
                estimator.update(x, y)
                outputs.append(y)
            result = estimator.result()
            with warnings.catch_warnings(action="ignore"):  # this output is known to be skewed
                screens = [result.screen(sigmas=k) for k in (0, 3, 4, 5)]
            sums[seed, j] = [screen.retained_sum for screen in screens]
            sigmas[seed, j] = screens[0].sigma, inert_indices(np.hstack(outputs), 200, rng).std()
    figure = new_figure()
    axes = figure.subplots()
    labels = ("from the negative estimates", "true, from inert inputs")
    for values, label in zip(sigmas.mean(axis=0).T, labels, strict=True):
        axes.loglog(sizes, 4 * values, "o-", label=label)
    axes.loglog(sizes, 4 * np.sqrt(98) / np.array(sizes), ":", color=GREY, label="4 √98 / N")
    axes.set(xlabel="samples", ylabel="4 sigma")
    axes.legend()
    save_figure("threshold", figure)
    papers = ((4.37, 0.52, 0.18, 0.10), (0.68, 0.23, 0.15, 0.12), (0.36, 0.31, 0.29, 0.27))
    rows = []
    for n, published in zip(SIZES, papers, strict=True):
        ours = sums[:, sizes.index(n)].T
        pairs = zip(ours, published, strict=True)
        rows.append(
            (f"{n:,}", *(f"{v.mean():.2f} ± {v.std(ddof=1):.2f} ({p:.2f})" for v, p in pairs))
        )
    publish(PAGE, "sobol-g", table(("N", "k = 0", "k = 3", "k = 4", "k = 5"), rows))


STUDIES = (initialization, partition_bias, gamma_nulls, sobol_g_screen)
