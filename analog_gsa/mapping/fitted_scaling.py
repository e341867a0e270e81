"""`scaling: fitted` and `row_scaling`: fitting them to a network on calibration examples."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache

import numpy as np

from .._support import _threads
from .._support._progress import progress
from ..data.contents import without_repeats
from ..data.examples import Examples
from ..errors import InputError
from ..hardware.device import Device
from ..networks.curvature.curvature import Curvature, layer_groups
from ..networks.layer_inputs import sample_inputs
from ..networks.layers import AnalogLayer
from ..networks.metrics.metric import Metric
from ..networks.network import Network
from .coverage import Coverage, coverage_warnings, with_varied_inputs, without_dead_relus
from .fitting import ErrorCurve, with_column_limits, with_row_gains

_EXAMPLES = 512
_VECTORS = 128
"""So many input vectors per layer show which of its rows are constant."""
_MOST_KEPT = 2**23
"""The curvature of up to so many weights is kept, for fits to other devices."""
_CELLS_AT_ONCE = 2**18
"""Limits are tried on blocks of columns with so many weights, which stay in the cache."""


def needs_fit(device: Device) -> bool:
    return device.scaling == "fitted" or bool(device.row_scaling)


class FitCurvature:
    """Yields each layer's second derivatives (weights,), with every metric counting alike in it.

    They do not depend on the experiment's seed, so that all seeds study the same mapping. After
    the last layer, `warn` hears of those that the examples do not cover.
    """

    def __init__(
        self,
        network: Network,
        metrics: Sequence[Metric],
        examples: Examples,
        scored: Examples | None,
        warn: Callable[[list[str]], None] = lambda _: None,
    ) -> None:
        self._network, self._metrics, self._warn = network, metrics, warn
        self._examples = without_repeats(examples)[:_EXAMPLES]
        self._scored = scored
        self._kept: list[np.ndarray] = []

    def __iter__(self) -> Iterator[np.ndarray]:
        if sum(layer.size for layer in self._network.layers) > _MOST_KEPT:
            return self._computed()
        self._kept = self._kept or list(self._computed())
        return iter(self._kept)

    def _computed(self) -> Iterator[np.ndarray]:
        network, layers, rng = self._network, self._network.layers, np.random.default_rng(0)
        with _fitting():
            inputs = sample_inputs(network, None, self._examples[:_VECTORS], _VECTORS, rng)
        examples, varied = with_varied_inputs(self._examples, layers[0], inputs[0].vectors)
        count = len(examples) if examples.mask is None else int(examples.mask.sum())
        curvatures = [Curvature(network, metric, examples) for metric in self._metrics]
        coverages, copies = [], min(2, len(curvatures))
        for group in layer_groups(layers, lambda layer: copies * layer.size):
            totals = _summed(curvatures, group)
            for k in group:
                coverages.append(_fill_gaps(layers[k], totals[k], inputs[k].vectors, count))
                yield totals.pop(k)
        coverages = without_dead_relus(coverages, network, self._scored)
        consequence = "The fitted scaling takes them to be like the other rows."
        self._warn([*varied, *coverage_warnings(coverages, consequence)])


def _summed(curvatures: Sequence[Curvature], group: list[int]) -> dict[int, np.ndarray]:
    """Add up the metrics' diagonals, each as a share of its loss if the layer's weights were 0."""
    totals: dict[int, np.ndarray] = {}
    for curvature in curvatures:
        with _fitting():
            diagonals = dict(curvature.diagonals(group))
        for k, table in diagonals.items():
            weights = curvature.layers[k].weights.reshape(table.shape)
            loss = np.einsum("dw,dw,dw->d", table, weights, weights).sum(dtype=float)
            if not np.isfinite(loss):
                raise InputError(
                    "device: 'scaling: fitted' and row_scaling need gradients, and those on the "
                    "calibration examples are not finite. Check the examples, or use "
                    "'scaling: column'."
                )
            table /= loss or 1
            totals[k] = (
                np.add(totals[k], table.ravel(), out=totals[k]) if k in totals else table.ravel()
            )
    return totals


@contextmanager
def _fitting() -> Iterator[None]:
    try:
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
    layers: Sequence[AnalogLayer],
    devices: Sequence[Device],
    simulator: str,
    curvatures: Iterable[np.ndarray],
    shown: bool = False,
) -> list[AnalogLayer]:
    """Each layer with the row gains and column limits that its device asks for.

    `curvatures` is a `FitCurvature`. Each layer's is let go once that layer is fitted.
    """
    errors_of = cache(lambda device: ErrorCurve.of(device, simulator))
    fitted: list[AnalogLayer] = []
    with progress("Layers fitted", 0, len(layers), shown) as show:
        for curvature in curvatures:
            layer, device = layers[len(fitted)], devices[len(fitted)]
            if device.row_scaling:
                by_column = device.scaling in ("column", "fitted")
                clips = device.scaling == "fitted" or (device.weight_percentile or 100) < 100
                layer = with_row_gains(layer, curvature, by_column, clips)
            if device.scaling == "fitted":
                layer = _with_limits_by_block(layer, curvature, errors_of(device))
            del curvature  # or it would be held during the next pass
            fitted.append(layer)
            show(len(fitted))
    return fitted


def _with_limits_by_block(
    layer: AnalogLayer, curvature: np.ndarray, errors: ErrorCurve
) -> AnalogLayer:
    """As `with_column_limits`, on all threads. No column's limit depends on another column."""
    if len(layer.blocks) > 1:
        return with_column_limits(layer, curvature, errors)
    rows, columns = layer.shape
    width, limits = max(1, _CELLS_AT_ONCE // rows), np.empty(columns, np.float32)

    def fit(number: int) -> None:
        part = slice(number * width, (number + 1) * width)
        block = replace(layer, weights=layer.weights[:, :, part])
        of_block = curvature.reshape(rows, columns)[:, part].ravel()
        limits[part] = with_column_limits(block, of_block, errors).column_limits

    _threads.each(fit, -(-columns // width))
    return replace(layer, column_limits=limits)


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
