"""Whether the stated error rates hold."""

import itertools
import warnings

import numpy as np
from scipy import stats

from analog_gsa import StreamingSobol

from ..publish import publish, table
from .analytic import Problem, standard_problems
from .paper import PAGE, estimate

INPUTS, ACTIVE = 20_000, 100


def _inputs(kind: str, n: int, rng: np.random.Generator) -> np.ndarray:
    x = rng.standard_normal((n, INPUTS), np.float32)
    return x if kind == "normal" else (x + 1) * rng.integers(0, 2, x.shape, np.uint8)


def _output(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Near normal. Each of the first `ACTIVE` inputs has a linear effect, with index 0.005."""
    signal = x[:, :ACTIVE].sum(axis=1, dtype=float)
    return (signal - signal.mean()) / signal.std() + rng.standard_normal(len(x))


def _mean_and_error(values: list[float]) -> str:
    return f"{np.mean(values):.1%} ± {stats.sem(values):.1%}"


def false_discoveries() -> None:
    """Replicates share the inputs, and draw the output anew from other active ones."""
    n, count, rng, rows = 5000, 40, np.random.default_rng(2), []
    for kind in ("normal", "spike-slab"):
        x = _inputs(kind, n, rng)
        for skewed in (False, True):
            shares, found, passed, tails = [], [], [], []
            for k in range(count):
                active = slice(k * ACTIVE, (k + 1) * ACTIVE)
                y = _output(x[:, active], rng)
                if skewed:
                    y = stats.gamma.isf(stats.norm.sf(y / y.std()), 0.1)
                result, inert = estimate(x, y), np.ones(INPUTS, bool)
                inert[active] = False
                kept = result.screen(fdr=0.05).retained
                shares.append(kept[inert].sum() / max(kept.sum(), 1))
                found.append(kept[active].sum())
                with warnings.catch_warnings(action="ignore"):
                    passed.append(result.screen(sigmas=4).retained[inert].sum())
                tails.append([np.mean(result.p_value[inert] <= p) / p for p in (1e-3, 1e-4)])
            ratios = ", ".join(f"{ratio:.2f}" for ratio in np.mean(tails, axis=0))
            cells = (f"{np.mean(found):.0f}", ratios, f"{np.mean(passed):.0f}")
            rows.append((kind, 6.3 * skewed or 0, _mean_and_error(shares), *cells))
    headings = ("Inputs", "Output skewness", "Realized FDR", "True inputs found")
    more = ("Inert with p ≤ 0.001 and 0.0001, over nominal", "Inert that pass 4 sigma")
    publish(PAGE, "fdr", table((*headings, *more), rows))


def power() -> None:
    sizes, count, rows = (2000, 4000, 8000, 16_000), 4, []
    for number, kind in enumerate(("normal", "spike-slab")):
        rng, found = np.random.default_rng([3, number]), np.empty((count, len(sizes), 4))
        for k in range(count):
            estimator = StreamingSobol()
            for j, n in enumerate(sizes):
                while estimator.samples < n:
                    x = _inputs(kind, 2000, rng)
                    estimator.update(x, _output(x, rng))
                result = estimator.result()
                masks = (result.screen(fdr=0.05).retained, result.screen(sigmas=4).retained)
                found[k, j] = [part.sum() for m in masks for part in np.split(m, [ACTIVE])]
        for n, means in zip(sizes, found.mean(axis=0), strict=True):
            rows.append((kind, f"{n:,}", *(f"{value:.0f}" for value in means)))
    headings = ("Inputs", "N", "FDR 5%: true", "false", "4 sigma: true", "false")
    publish(PAGE, "power", table(headings, rows))


def interval_coverage(problem: Problem, n: int, count: int, reference: int) -> np.ndarray:
    """Per input, how often the interval holds the index that `reference` samples give."""
    rng, pilot = np.random.default_rng(4), StreamingSobol()
    while pilot.samples < reference:
        pilot.update(*problem.sample(10**6, rng))
    truth = np.where(problem.first_order > 1e-6, pilot.result().first_order, 0)
    results = (estimate(*problem.sample(n, rng), edges=pilot.edges) for _ in range(count))
    return np.mean([(r.ci_low <= truth) & (truth <= r.ci_high) for r in results], axis=0)


def coverage() -> None:
    rows = []
    for problem in standard_problems():
        shares = (interval_coverage(problem, n, 1000, 2 * 10**7) for n in (2000, 20_000))
        rows.append((problem.name, *(f"{s:.1%}" for s in itertools.chain(*shares))))
    headings = ("Function", "N = 2,000: S1", "S2", "S3", "N = 20,000: S1", "S2", "S3")
    publish(PAGE, "coverage", table(headings, rows))


def adaptive_nulls() -> None:
    n, rng, rows = 5000, np.random.default_rng(5), []
    x = _inputs("normal", n, rng)
    for label, y in (("0", rng.standard_normal(n)), ("6.3", rng.gamma(0.1, size=n))):
        both = (n * estimate(x, y, partition=p).first_order for p in ("equidistant", "adaptive"))
        rows.append(
            (label, *(f"{v.mean():+.2f} ± {stats.sem(v):.2f}; {v.std():.1f}" for v in both))
        )
    publish(PAGE, "adaptive-nulls", table(("Output skewness", "equidistant", "adaptive"), rows))


STUDIES = (false_discoveries, power, coverage, adaptive_nulls)
