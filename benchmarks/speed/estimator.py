"""The binned update, against the paper's way and SALib."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.stats import binned_statistic

from analog_gsa import StreamingSobol

from .timing import Row, race

_PEER_INPUTS = 100  # the peers take one input at a time, so a few give their rate


def _ours(
    x: np.ndarray, y: np.ndarray, batch: int, partition: str, bins: int = 50
) -> Callable[[], None]:
    estimator = StreamingSobol(bins=bins, partition=partition, initial_samples=500)
    estimator.update(x[:500], y[:500])

    def update() -> None:
        for start in range(0, len(x), batch):
            estimator.update(x[start : start + batch], y[start : start + batch])

    return update


def _scipy(x: np.ndarray, y: np.ndarray, batch: int) -> None:
    """Count, mean and spread per input, without the paper's further work of combining them."""
    edges = np.r_[-np.inf, np.linspace(-3, 3, 49), np.inf]
    for start in range(0, len(x), batch):
        for column in x[start : start + batch, :_PEER_INPUTS].T:
            outputs = y[start : start + batch]
            np.unique(binned_statistic(column, outputs, "mean", edges)[2], return_counts=True)
            binned_statistic(column, outputs, "std", edges)


def rows() -> Iterator[Row]:
    from SALib.analyze import delta, rbd_fast  # the other parts run without it

    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((5000, 10_696), np.float32), rng.standard_normal(5000)
    wide, double = rng.standard_normal((500, 174_128), np.float32), x.astype(float)
    few, problem = x[:, :_PEER_INPUTS], {"num_vars": _PEER_INPUTS, "names": [*map(str, range(100))]}
    cuts = np.linspace(0, len(y), 51)
    seconds = race(
        7,
        ours=_ours(x, y, 500, "equidistant"),
        small=_ours(x, y, 50, "equidistant"),
        double=_ours(double, y, 500, "equidistant"),
        quantile=_ours(x, y, 500, "quantile"),
        adaptive=_ours(x, y, 500, "adaptive"),
        fine=_ours(x, y, 500, "equidistant", bins=200),
        wide=_ours(wide, y[:500], 500, "equidistant"),
        scipy=lambda: _scipy(x, y, 5000),
        scipy_small=lambda: _scipy(x, y, 500),
        rbd=lambda: rbd_fast.analyze(problem, few, y, num_resamples=2),
        delta=lambda: [delta.sobol_first(y, column, cuts) for column in few.T],
    )
    values = dict.fromkeys(("ours", "small", "double", "quantile", "adaptive", "fine"), x.size)
    values["wide"] = wide.size
    rate = {name: values.get(name, few.size) / s / 1e6 for name, s in seconds.items()}
    scipy = "SciPy per input, batches of 5,000"
    cases = [
        ("Update, 10,696 inputs, batches of 500", "ours", scipy, "scipy"),
        ("", "ours", "SciPy per input, batches of 500", "scipy_small"),
        ("", "ours", "SALib `rbd_fast`", "rbd"),
        ("", "ours", "SALib `delta.sobol_first`", "delta"),
        ("Update, 174,128 inputs", "wide", scipy, "scipy"),
        ("Update, batches of 50", "small", "our batches of 500", "ours"),
        ("Update, float64", "double", "our float32", "ours"),
        ("Update, 50 uneven bins (`quantile`)", "quantile", "our 50 equidistant bins", "ours"),
        ("Update, 200 uneven bins (`adaptive`)", "adaptive", "our 200 equidistant bins", "fine"),
        ("", "adaptive", "our 50 equidistant bins", "ours"),
    ]
    for work, ours, label, other in cases:
        ratio = rate[ours] / rate[other]
        yield (
            work,
            f"{rate[ours]:.0f} M values/s",
            f"{label}: {rate[other]:.3g}",
            f"{ratio:.3g}×",
        )
