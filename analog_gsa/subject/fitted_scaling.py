"""`scaling: fitted` and `row_scaling`: fitting them to a network on calibration examples."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache

import numpy as np
from threadpoolctl import threadpool_limits

from ..crossbar import spans
from ..errors import InputError
from ..hardware.device import Device
from ..hardware.fitting import ErrorCurve, with_column_limits, with_row_gains
from ..networks.data import Examples
from ..networks.fisher import shared_fishers
from ..networks.layer_inputs import sample_inputs
from ..networks.layers import AnalogLayer
from ..networks.metric import Metric
from ..networks.network import Network
from .contents import without_repeats
from .coverage import Coverage, coverage_warnings, with_varied_inputs

_EXAMPLES = 512
_VECTORS = 128
"""So many input vectors per layer show which of its rows are constant."""


def needs_fit(device: Device) -> bool:
    return device.scaling == "fitted" or bool(device.row_scaling)


def weight_curvature(
    network: Network,
    metrics: Sequence[Metric],
    examples: Examples,
    warn: Callable[[list[str]], None] = lambda _: None,
) -> np.ndarray:
    """The loss's second derivative for each weight (weights,), with every metric counting alike.

    It does not depend on the experiment's seed, so that all seeds study the same mapping.
    `warn` hears of the layers that the examples do not cover.
    """
    layers, examples = network.layers, without_repeats(examples)[:_EXAMPLES]
    weights = np.concatenate([layer.weights.ravel() for layer in layers])
    no_gains = [(np.ones(layer.shape[0]), np.ones(layer.shape[1])) for layer in layers]
    total, own = np.zeros((2, len(weights)))
    with _fitting():
        rng = np.random.default_rng(0)
        inputs = sample_inputs(network, weights, examples[:_VECTORS], _VECTORS, rng)
    examples, varied = with_varied_inputs(examples, layers[0], inputs[0].vectors)
    for metric in metrics:
        with _fitting():
            rng = np.random.default_rng(0)
            fishers = shared_fishers(
                network, metric, weights, examples, no_gains, rng, only_diagonal=True
            )
        for layer, span, of_blocks in zip(layers, spans(layers), fishers, strict=True):
            for block, fisher in zip(layer.blocks, of_blocks, strict=True):
                block.of(own[span])[:] = fisher.diagonal
        total += own / (own @ weights**2 or 1)
    if not np.isfinite(total).all():
        raise InputError(
            "device: 'scaling: fitted' and row_scaling need gradients, and those on the "
            "calibration examples are not finite. Check the examples, or use 'scaling: column'."
        )
    count = len(examples) if examples.mask is None else int(examples.mask.sum())
    coverages = [
        _fill_gaps(layer, total[span], sample.vectors, count)
        for layer, span, sample in zip(layers, spans(layers), inputs, strict=True)
    ]
    consequence = "The fitted scaling takes them to be like the other rows."
    warn([*varied, *coverage_warnings(coverages, consequence)])
    return total


@contextmanager
def _fitting() -> Iterator[None]:
    try:
        with threadpool_limits(1, user_api="blas"):
            yield
    except InputError as error:
        raise InputError(
            "device: 'scaling: fitted' and row_scaling need each layer's inputs and "
            f"gradients. {error} Otherwise use 'scaling: column' alone."
        ) from None


def _fill_gaps(
    layer: AnalogLayer, curvature: np.ndarray, inputs: np.ndarray, count: int
) -> Coverage:
    """In place, give the rows that `count` examples never vary their columns' usual `curvature`.

    The other rows get as much of that as one more example would add, since a row that few
    examples hardly drive may be driven by the next.
    """
    by_row = np.zeros(layer.shape[0])
    for block in layer.blocks:
        by_row[block.rows] += block.of(curvature).sum(axis=1)
    coverage = Coverage.of(layer, by_row, inputs)
    for block in layer.blocks:
        table, unseen = block.of(curvature), coverage.unseen[block.rows]
        if unseen.all():
            table[:] = table.mean(axis=0)
            continue
        usual = table.mean(axis=0, where=~unseen[:, None])
        table[unseen] = usual
        np.maximum(table, usual / count, out=table)
    return coverage


def fitted_layers(
    layers: Sequence[AnalogLayer], devices: Sequence[Device], simulator: str, curvature: np.ndarray
) -> list[AnalogLayer]:
    """Each layer with the row gains and column limits that its device asks for."""
    errors_of = cache(lambda device: ErrorCurve.of(device, simulator))
    fitted = []
    for layer, device, span in zip(layers, devices, spans(layers), strict=True):
        own = layer
        if device.row_scaling:
            by_column = device.scaling in ("column", "fitted")
            clips = device.scaling == "fitted" or (device.weight_percentile or 100) < 100
            own = with_row_gains(own, curvature[span], by_column, clips)
        if device.scaling == "fitted":
            own = with_column_limits(own, curvature[span], errors_of(device))
        fitted.append(own)
    return fitted


def with_stored_fits(
    layers: Sequence[AnalogLayer], devices: Sequence[Device], stored: Sequence[AnalogLayer]
) -> list[AnalogLayer] | None:
    """Give the layers the gains and limits that were fitted to the `stored` ones.

    Returns None if those are of another network or mapping, which their folder then refuses.
    """
    by_name, found = {layer.name: layer for layer in stored}, []
    for layer, device in zip(layers, devices, strict=True):
        old = by_name.get(layer.name)
        if old is None or old.weights.shape != layer.weights.shape or old.shape != layer.shape:
            return None
        has = old.row_gains is not None, old.column_limits is not None
        if has != (bool(device.row_scaling), device.scaling == "fitted"):
            return None
        found.append(replace(layer, row_gains=old.row_gains, column_limits=old.column_limits))
    return found
