"""The extremes of a layer's inputs and currents, against a plain calculation of them all."""

from dataclasses import astuple

import numpy as np
import pytest

from analog_gsa import crossbar
from analog_gsa.hardware.chip_sampler import ChipSampler
from analog_gsa.hardware.device import Device
from analog_gsa.mapping.ranges import RangeMeter

ROWS, COLUMNS = 24, 10


@pytest.mark.parametrize("products_last", [False, True])
@pytest.mark.parametrize("core", ["balanced", "offset"])
def test_extremes_cover_every_tile_block_and_batch(core, products_last, rng, monkeypatch):
    monkeypatch.setattr(crossbar, "_BLOCK_CELLS", 100)
    gains = rng.uniform(0.2, 1, ROWS).astype("f")
    weights = rng.normal(size=(1, ROWS, COLUMNS)).astype("f")
    layer = crossbar.Crossbar(0, "layer", weights, row_gains=gains)
    device = Device(core=core, scaling="column", row_scaling=True, rows_max=12)
    layout = ChipSampler("builtin", [layer], [device]).layout
    (mapped,) = layout.mapped
    assert (len(layout.sections), len(mapped.tiles)) == (3, 2)
    inputs = rng.normal(0.3, size=(4, 12_000, ROWS)).astype("f")
    if products_last:
        inputs = np.ascontiguousarray(inputs.swapaxes(1, 2)).swapaxes(1, 2)

    targets = mapped.targets()
    meter = RangeMeter(layout, targets.effective * mapped.gains())
    for batch in (inputs[:3], inputs[3:], inputs[:0]):
        meter.watch(0, batch)

    def largest(vectors, cells):
        table = cells.reshape(ROWS, COLUMNS)
        return max(np.abs(vectors[..., rows] @ table[rows]).max() for rows in mapped.tiles)

    applied = inputs.astype(float) * gains
    at_adc = targets.effective if core == "balanced" else targets.conductances
    expected = (
        -applied.min(),
        np.abs(applied).max(),
        largest(applied, targets.effective),
        largest(applied, at_adc),
        max(largest(part.clip(0), at_adc) for part in (applied, -applied)),
    )
    assert astuple(meter.extremes[0]) == pytest.approx(expected, rel=1e-5)
