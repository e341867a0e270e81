"""From a run's checkpoint to its results."""

from dataclasses import replace

import numpy as np

from ..crossbar import spans
from ..results.grain import with_grain
from ..results.results import CheckPoints, Histogram, OutputArrays, Results
from ..results.summary import CheckFigures, LayerFigures, OutputSummary, Summary
from ..sobol.fit import Agreement
from ..sobol.result import MainEffect
from .checkpoint import Checkpoint
from .list_warnings import with_list_warnings
from .screening import Screening

_BINS = 50


def summarize(checkpoint: Checkpoint) -> Results:
    experiment, provenance, tally = checkpoint.experiment, checkpoint.provenance, checkpoint.tally
    result = checkpoint.result()
    screening = Screening(result, experiment.screen)
    mean_squares = tally.estimator.mean_square(result.variance, result.standard_error.dtype.type)
    summaries, outputs = {}, []
    for k, name in enumerate(checkpoint.output_names):
        entry, arrays = _screened(checkpoint, screening, k)
        if mean_squares is not None:
            entry, arrays = _with_gradient_figures(checkpoint, k, mean_squares[:, k], entry, arrays)
        summaries[name] = entry
        outputs.append(arrays)
    errorless = ", ".join(provenance.errorless_layers)
    notes = [f"These layers have no programming error: {errorless}."] if errorless else []
    summary = Summary(
        name=experiment.name,
        method=experiment.method,
        samples=tally.count,
        complete=tally.count >= experiment.samples,
        inputs=len(result.first_order),
        digital=provenance.digital,
        digital_metrics=provenance.digital_metrics,
        simulator=provenance.simulator,
        inference=provenance.inference,
        images=provenance.images,
        seconds=checkpoint.seconds,
        versions=provenance.versions,
        notes=[*notes, *provenance.notes] or None,
        warnings=provenance.cautions or None,
        outputs=summaries,
        settings=experiment.settings(),
    )
    results = Results(
        summary,
        outputs,
        checkpoint.layers,
        checkpoint.conductances,
        provenance.tilings,
        provenance.measured,
        mappings=checkpoint.mappings,
    )
    return with_grain(with_list_warnings(results))


def _screened(
    checkpoint: Checkpoint, screening: Screening, k: int
) -> tuple[OutputSummary, OutputArrays]:
    tally, check = checkpoint.tally, checkpoint.current_check

    def effect_of(i: int, k: int) -> MainEffect:
        return tally.estimator.main_effect(i, k, check.conductances.get(i) if check else None)

    entry, arrays = screening.output(k, effect_of, histogram(tally.records.y[:, k]))
    index, retained = arrays.columns.first_order, arrays.retained
    layers = [
        LayerFigures(
            layer=layer.number,
            layer_name=layer.name,
            weights=layer.size,
            retained=int(retained[span].sum()),
            retained_sum=float(index[span][retained[span]].sum()),
        )
        for layer, span in zip(checkpoint.layers, spans(checkpoint.layers), strict=True)
    ]
    earlier = [points[k] for points in checkpoint.snapshots if points[k].samples < tally.count]
    entry = replace(
        entry,
        nominal=checkpoint.provenance.nominal[k],
        history=[*earlier, screening.history_point(k)],
        layers=layers,
    )
    if not entry.std:
        constant = (
            f"Output '{checkpoint.output_names[k]}' does not vary with the programming errors, or "
            "not beyond the noise of its subsets, so it has no indices. They are shown as 0."
        )
        entry = replace(entry, warnings=[constant])
    return entry, arrays


def _with_gradient_figures(
    checkpoint: Checkpoint,
    k: int,
    mean_square: np.ndarray,
    entry: OutputSummary,
    arrays: OutputArrays,
) -> tuple[OutputSummary, OutputArrays]:
    name, check = checkpoint.output_names[k], checkpoint.current_check
    assert checkpoint.bounds_total_index is not None
    bounds = checkpoint.bounds_total_index[:, k]
    columns = replace(arrays.columns, mean_square_gradient=mean_square, bounds_total_index=bounds)
    if check is None:
        waiting = f"Output '{name}' has no self-check until the run ends."
        return replace(entry, warnings=[*entry.warnings, waiting]), replace(arrays, columns=columns)
    verdict = check.verdicts[k]
    errors = check.sum_errors
    entry = replace(
        entry,
        retained_sum_interval=errors.interval(k, entry.retained, entry.retained_sum)
        if errors
        else None,
        check=replace(
            CheckFigures(**vars(verdict)), weak=verdict.weak or None, images=check.subset
        ),
        warnings=entry.warnings + _check_warnings(name, verdict),
    )
    points = CheckPoints(check.predicted[:, k], check.actual[:, k])
    return entry, replace(arrays, columns=columns, check=points)


def _check_warnings(name: str, verdict: Agreement) -> list[str]:
    if verdict.passed:
        return []
    if verdict.weak:
        return [
            f"The self-check of output '{name}' explains next to nothing: R² "
            f"{verdict.r_squared:.2f}. Single weights cause little of this variance, or the run is "
            "too short to find them, so their list may buy little. Take more samples, and measure "
            "it with `analog-gsa verify`."
        ]
    return [
        f"The self-check of output '{name}' failed: slope {verdict.slope:.2f} ± "
        f"{verdict.slope_error:.2f} (should be 1), R² {verdict.r_squared:.2f} "
        f"(should be {verdict.index_sum:.2f}). Do not rely on these indices: take more "
        "samples, or use 'method: binned'."
    ]


def histogram(values: np.ndarray) -> Histogram:
    """Values on a lattice, such as accuracies, get whole steps to a bin."""
    levels = np.unique(values)
    if not 1 < len(levels) <= min(1000, len(values) / 2):
        return Histogram(*np.histogram(values, _BINS))
    step = np.diff(levels).min()
    width = step * np.ceil(np.ptp(levels) / step / _BINS)
    edges = np.arange(levels[0] - step / 2, levels[-1] + width, width)
    return Histogram(*np.histogram(values, edges))
