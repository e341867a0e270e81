"""How often the intervals of `explain --quick` hold the truth, on made-up skewed remedies."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import stats

from analog_gsa.explain.contest import chips_needed, level_for
from analog_gsa.programming.verify.statistics import mean_interval, spread

from ..publish import publish, table

_LOSSES = np.array([1, 0.5, 0.3, 0.14, 0.11, 0.1])
"""The mean loss with no change, and with five remedies, of which the best three are close."""
_CHIPS = 40
_FIGURES = ("Mean", "Gain", "Standard deviation", "5th percentile")


@dataclass(frozen=True)
class Coverage:
    """Each array has the share of intervals that hold the truth, for each of `_FIGURES`."""

    whole: np.ndarray
    quick: np.ndarray
    stopped: np.ndarray
    """Among the remedies that were stopped early."""
    share_of_chips: float


def _needed(losses: np.ndarray) -> list[int]:
    return chips_needed(lambda remedy, chips: losses[remedy, :chips], [True] * len(losses), _CHIPS)


def _holds(losses: np.ndarray, remedy: int, chips: int, shape: float) -> list[bool]:
    level, size = level_for(chips, _CHIPS), _LOSSES[remedy]
    found = spread(-losses[remedy, :chips], level)
    gain = mean_interval((losses[0] - losses[remedy])[:chips], level)
    pairs = (
        (found.mean_interval, -size),
        (gain, _LOSSES[0] - size),
        (found.std_interval, size / np.sqrt(shape)),
        (found.p5_interval, -size * stats.gamma.ppf(0.95, shape) / shape),
    )
    return [low <= truth <= high for (low, high), truth in pairs]


def coverage(skewness: float, replicates: int) -> Coverage:
    """A loss has a gamma distribution. Half of it comes from the chip, and half from the remedy."""
    rng, shape = np.random.default_rng(0), 4 / skewness**2
    whole, quick, counts = [], [], []
    for _ in range(replicates):
        of_chip, *of_remedies = rng.gamma(shape / 2, 1 / shape, (1 + len(_LOSSES), _CHIPS))
        losses = _LOSSES[:, None] * (of_chip + np.array(of_remedies))
        needed = _needed(losses)
        for remedy in range(1, len(losses)):
            whole.append(_holds(losses, remedy, _CHIPS, shape))
            quick.append(_holds(losses, remedy, needed[remedy], shape))
            counts.append(needed[remedy])
    stopped = np.array(quick)[np.array(counts) < _CHIPS]
    return Coverage(
        whole=np.mean(whole, axis=0),
        quick=np.mean(quick, axis=0),
        stopped=stopped.mean(axis=0),
        share_of_chips=float(np.mean(counts)) / _CHIPS,
    )


def _rows() -> Iterator[list[str]]:
    for skewness in (1, 2):
        found = coverage(skewness, replicates=2000)
        for label, shares in (
            ("Without `--quick`", found.whole),
            (f"With it, on {found.share_of_chips:.0%} of the chips", found.quick),
            ("Of those, the stopped remedies", found.stopped),
        ):
            yield [f"−{skewness}", label, *(f"{share:.1%}" for share in shares)]


if __name__ == "__main__":
    publish("explain.md", "quick-coverage", table(("Skewness", "Remedies", *_FIGURES), _rows()))
