"""From an estimator's result to what is reported: the list, the summary and the figures' data."""

import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._store import FORMAT_VERSION, to_json
from ..hardware.layout import spans
from ..report.ranking import best_first, shorten
from ..report.results import Run
from ..sobol.gradient import GradientSobol
from ..sobol.result import SobolResult
from ..sobol.screen import Screen
from .checkpoint import Checkpoint
from .schema import ScreenSection

DETAILED = 4
"""How many of the top inputs have their main effect drawn."""

_COLUMNS = ("first_order", "standard_error", "ci_low", "ci_high", "p_value")
_RULE_FIGURES = ("threshold", "retained_sum", "expected_false")


def both_screens(result: SobolResult, section: ScreenSection) -> dict[str, Screen]:
    with warnings.catch_warnings(action="ignore"):  # the notes are reported instead
        sigmas = result.screen(4 if section.sigmas is None else section.sigmas)
    return {"sigmas": sigmas, "fdr": result.screen(fdr=section.fdr or 0.05)}


def screened(
    result: SobolResult,
    section: ScreenSection,
    effect: Callable[[int, int], dict[str, np.ndarray]],
    histograms: list[tuple[np.ndarray, np.ndarray]],
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Per output: its entry in the summary, and its arrays. `effect` takes (input, output)."""
    screens = both_screens(result, section)
    rule, sigmas = "fdr" if section.sigmas is None else "sigmas", screens["sigmas"]
    levels = {"sigmas": 4 if rule == "fdr" else section.sigmas, "fdr": section.fdr or 0.05}
    limits = section.model_dump(exclude={"sigmas", "fdr"}, exclude_none=True)
    entries, arrays = {}, []
    for k, name in enumerate(result.output_names or ()):
        index, passed = result.first_order[:, k], screens[rule].retained[:, k]
        chosen, short = shorten(index, passed, **limits)
        retained = np.zeros(len(index), bool)
        retained[chosen] = True
        threshold = screens[rule].threshold[k]
        if limits:
            cut = len(chosen) and limits.keys() != {"min_index"}
            threshold = (
                index[chosen[-1]] if cut else np.fmax(threshold, section.min_index or np.nan)
            )
        false = screens[rule].expected_false[k]
        if limits:  # no more than the inert inputs that could have so small a p-value
            false = min(false, len(chosen), len(index) * result.p_value[chosen, k].max(initial=0))
        entries[name] = {
            "mean": result.mean[k],
            "std": np.sqrt(result.variance[k]),
            "skewness": result.skewness[k],
            "threshold": threshold,
            "retained": len(chosen),
            "retained_sum": index[chosen].sum(),
            "expected_false": false,
            "rule": rule,
            "limits": limits,
            "sigma": sigmas.sigma[k],
            "sigma_source": sigmas.sigma_source[k],
            "retained_sums": {str(n): sums[k] for n, sums in sigmas.retained_sums.items()},
            "screens": {
                key: {"level": levels[key], "retained": screen.retained[:, k].sum()}
                | {figure: getattr(screen, figure)[k] for figure in _RULE_FIGURES}
                for key, screen in screens.items()
            },
            "warnings": [n for n in sigmas.notes if n.startswith(f"Output '{name}'")] + short,
        }
        columns = {column: getattr(result, column)[:, k] for column in _COLUMNS}
        arrays.append(
            {
                "columns": columns,
                "significant": passed,
                "retained": retained,
                "histogram": dict(zip(("counts", "edges"), histograms[k], strict=True)),
                "effects": {str(i): effect(i, k) for i in best_first(index)[:DETAILED]},
            }
        )
    return entries, arrays


def histogram(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Counts and edges. Values on a lattice, such as accuracies, get whole steps to a bin."""
    levels = np.unique(values)
    if not 1 < len(levels) <= min(1000, len(values) / 2):
        return np.histogram(values, 50)
    step = np.diff(levels).min()
    width = step * np.ceil(np.ptp(levels) / step / 50)
    return np.histogram(values, np.arange(levels[0] - step / 2, levels[-1] + width, width))


def _effect_source(checkpoint: Checkpoint, result: SobolResult) -> Callable[[int, int], dict]:
    estimator = checkpoint.tally.estimator
    if not isinstance(estimator, GradientSobol):
        return lambda i, k: vars(estimator._main_effect(i, k))
    fit, drawn = estimator.fit(), current_check(checkpoint).get("conductances", {})

    def effect(i: int, k: int) -> dict[str, np.ndarray]:
        seen = drawn.get(str(i), fit.mean[i] + 2.5 * np.sqrt(fit.m2[i]) * np.array([-1, 1]))
        counts, edges = np.histogram(np.asarray(seen, np.float64), 20)
        z = (edges[:-1] + edges[1:]) / 2 - fit.mean[i]
        curve = result.mean[k] + fit.a[k, i] * z + fit.b[k, i] * (z * z - fit.m2[i]) / 2
        share = counts / counts.sum() * (str(i) in drawn)
        return {"left": edges[:-1], "right": edges[1:], "share": share, "mean": curve}

    return effect


def current_check(checkpoint: Checkpoint) -> dict[str, Any]:
    """The gradient method's self-check, if it was made on the present samples."""
    check = checkpoint.gradient.get("check", {})
    return check if check.get("samples") == checkpoint.tally.count else {}


def _add_gradient_figures(
    checkpoint: Checkpoint, result: SobolResult, entries: dict, arrays: list[dict]
) -> None:
    squares = checkpoint.tally.estimator.mean_square(result.variance)
    check = current_check(checkpoint)
    for k, (name, entry) in enumerate(entries.items()):
        arrays[k]["columns"]["mean_square_gradient"] = squares[:, k]
        arrays[k]["columns"]["bounds_total_index"] = checkpoint.gradient["bounds"][:, k]
        if not check:
            entry["warnings"].append(f"Output '{name}' has no self-check until the run ends.")
            continue
        entry["check"] = verdict = json.loads(check["verdicts"])[k]
        arrays[k]["check"] = {key: check[key][:, k] for key in ("predicted", "actual")}
        if not verdict["passed"]:
            entry["warnings"].append(
                f"The self-check of output '{name}' failed: slope {verdict['slope']:.2f} ± "
                f"{verdict['slope_error']:.2f} (should be 1), R² {verdict['r_squared']:.2f} "
                f"(should be {verdict['index_sum']:.2f}). Do not rely on these indices: take more "
                "samples, or use 'method: binned'."
            )


def snapshot(result: SobolResult, section: ScreenSection) -> list[dict[str, Any]]:
    """One point per output of the curve of threshold against samples."""
    screens = both_screens(result, section)
    return [
        {
            "samples": result.samples,
            "threshold": screens["sigmas"].threshold[k],
            "retained_sigmas": screens["sigmas"].retained[:, k].sum(),
            "retained_fdr": screens["fdr"].retained[:, k].sum(),
        }
        for k in range(len(result.mean))
    ]


def conclude(checkpoint: Checkpoint, folder: Path) -> Run:
    experiment, facts, tally = checkpoint.experiment, checkpoint.facts, checkpoint.tally
    result = tally.result(checkpoint.names)
    histograms = [histogram(values) for values in tally.records["y"].T]
    effect = _effect_source(checkpoint, result)
    entries, arrays = screened(result, experiment.screen, effect, histograms)
    history = [points for points in facts["snapshots"] if points[0]["samples"] < tally.count]
    history.append(snapshot(result, experiment.screen))
    for k, entry in enumerate(entries.values()):
        index, retained = result.first_order[:, k], arrays[k]["retained"]
        entry["nominal"] = facts["nominal"][k]
        if not entry["std"]:
            entry["warnings"] = [
                f"Output '{checkpoint.names[k]}' does not vary with the programming errors, or not "
                "beyond the noise of its subsets, so it has no indices. They are shown as 0."
            ]
        entry["history"] = [points[k] for points in history]
        entry["layers"] = [
            {
                "layer": crossbar.number,
                "layer_name": crossbar.name,
                "weights": crossbar.kernel.size,
                "retained": retained[span].sum(),
                "retained_sum": index[span][retained[span]].sum(),
            }
            for crossbar, span in zip(
                checkpoint.crossbars, spans(checkpoint.crossbars), strict=True
            )
        ]
    if experiment.method == "gradient":
        _add_gradient_figures(checkpoint, result, entries, arrays)
    summary = {
        "format_version": FORMAT_VERSION,
        "name": experiment.name,
        "method": experiment.method,
        "samples": tally.count,
        "complete": tally.count >= experiment.samples,
        "inputs": len(result.first_order),
        **{key: facts[key] for key in ("simulator", "inference", "images", "seconds", "versions")},
        "outputs": entries,
        "settings": experiment.settings(),
    }
    targets = checkpoint.targets
    siemens = {name: getattr(targets, name) * targets.g_max for name in ("g_plus", "g_minus")}
    return Run(folder, json.loads(to_json(summary)), arrays, checkpoint.crossbars, siemens)
