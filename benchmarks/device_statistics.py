"""python -m benchmarks.device_statistics [RRAM_FILE]: the estimators on real devices.

The inputs are weights' errors, as the sampler draws them. The output is a sum of main effects of
the first few, and of products of pairs of the others. Those others have gradients, and a
first-order index of exactly 0. In a further case they are inert, and noise takes the place of their
products. The table goes to docs/real-devices.md.
"""

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import stats

from analog_gsa import StreamingSobol
from analog_gsa.crossbar import Crossbar
from analog_gsa.hardware.builtin import BuiltinSampler
from analog_gsa.hardware.device import Device
from analog_gsa.sobol.gradient import GradientSobol
from analog_gsa.sobol.result import SobolResult
from analog_gsa.subject.device_files.measurements import with_files_read

from .devices import NORMAL, PAGE, rram, stuck
from .publish import publish, table

INPUTS, ACTIVE, SAMPLES, REPLICATES = 1000, 20, 4000, 30
_WEIGHT = 0.3
_POOL = 2_000_000
"""Errors that are drawn once. Realizations are drawn from them, so their moments are exact."""

Effect = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From errors, as shares of Gmax, to a main effect and its slope."""

EFFECTS: dict[str, Effect] = {
    "linear": lambda e: (e, np.ones_like(e)),
    # It levels off beyond a tenth of Gmax, as an accuracy does once a column is ruined.
    "saturating": lambda e: (np.tanh(e / 0.1), (1 - np.tanh(e / 0.1) ** 2) / 0.1),
}


@dataclass(frozen=True)
class KnownIndices:
    """The `ACTIVE` main effects have equal indices, which sum to one half."""

    pool: np.ndarray
    effect: Effect
    has_products: bool

    @classmethod
    def on(cls, keys: Mapping[str, object], effect: Effect, has_products: bool) -> "KnownIndices":
        weights = np.full((1, _POOL + 1, 1), _WEIGHT, np.float32)
        weights[0, 0] = 1
        devices = with_files_read([Device.model_validate(dict(keys))])
        sampler = BuiltinSampler([Crossbar(0, "pool", weights)], devices)
        drawn = sampler.draw([np.random.SeedSequence(0)])[0, 1:].astype(float)
        return cls((drawn - drawn.mean()).astype(np.float32), effect, has_products)

    def estimates(self, samples: int, rng: np.random.Generator) -> dict[str, SobolResult]:
        x = self.pool[rng.integers(_POOL, size=(samples, INPUTS))]
        main, slope = self.effect(x[:, :ACTIVE])
        left, right = x[:, ACTIVE::2], x[:, ACTIVE + 1 :: 2]
        per_main = 1 / (self.effect(self.pool)[0].std(dtype=float) * np.sqrt(ACTIVE))
        per_pair = 1 / (self.pool.var(dtype=float) * np.sqrt(left.shape[1]))
        per_pair *= self.has_products
        rest = per_pair * (left * right).sum(axis=1) if per_pair else rng.standard_normal(samples)
        y = per_main * main.sum(axis=1) + rest
        gradient = np.empty_like(x)
        gradient[:, :ACTIVE] = per_main * slope
        gradient[:, ACTIVE::2], gradient[:, ACTIVE + 1 :: 2] = per_pair * right, per_pair * left
        by_gradient, binned = GradientSobol(np.zeros(INPUTS), 1), StreamingSobol()
        by_gradient.update(x, y[:, None], gradient[:, None])
        binned.update(x, y[:, None])
        return {"gradient": by_gradient.result(), "binned": binned.result()}


def outcome(result: SobolResult) -> list[float]:
    """The true indices' sum over its exact value; then what each screen keeps, true and false."""
    with warnings.catch_warnings(action="ignore"):
        by_fdr, by_sigmas = result.screen(fdr=0.05), result.screen(sigmas=4)
    kept, passed = by_fdr.retained.ravel(), by_sigmas.retained.ravel()
    return [
        result.first_order[:ACTIVE].sum() / 0.5,
        kept[:ACTIVE].sum(),
        kept[ACTIVE:].sum() / max(kept.sum(), 1),
        passed[ACTIVE:].sum(),
        float(np.sum(by_sigmas.expected_false)),
    ]


def _rows(name: str, keys: Mapping[str, object]) -> Iterator[list[str]]:
    for shape, has_products in (("linear", True), ("saturating", True), ("saturating", False)):
        problem, rng = KnownIndices.on(keys, EFFECTS[shape], has_products), np.random.default_rng(1)
        others = "products" if has_products else "inert"
        replicates = [problem.estimates(SAMPLES, rng) for _ in range(REPLICATES)]
        for method in ("gradient", "binned") if has_products else ("binned",):
            found = np.array([outcome(results[method]) for results in replicates])
            mean, error = found.mean(axis=0), stats.sem(found)
            ratio, fdr = f"{mean[0]:.2f} ± {error[0]:.2f}", f"{mean[2]:.1%} ± {error[2]:.1%}"
            sigmas = f"{mean[3]:.1f} ({mean[4]:.1f})"
            yield [name, shape, others, method, ratio, f"{mean[1]:.1f}", fdr, sigmas]


if __name__ == "__main__":
    devices = {"Normal": NORMAL, "1% stuck": stuck(0.01), "0.1% stuck": stuck(0.001)}
    devices["PCM, a year"] = {"model": "PCM", "drift_days": 365}
    if len(sys.argv) > 1:
        devices["RRAM, 10 ms"] = rram(sys.argv[1], "10ms")
        devices["RRAM, a day"] = rram(sys.argv[1], "10ms") | {"drift_days": "1e5 s"}
    headings = [
        "Device",
        "Main effects",
        "Others",
        "Method",
        "Indices over exact",
        "FDR 5%: true found",
    ]
    headings += ["Realized FDR", "False that pass 4 sigma (stated)"]
    rows = [row for name, keys in devices.items() for row in _rows(name, keys)]
    publish(PAGE, "statistics", table(headings, rows))
