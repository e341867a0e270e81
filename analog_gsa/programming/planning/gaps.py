"""Keeping a plan from relying on rows that its calibration examples never vary."""

from collections.abc import Sequence

import numpy as np

from ...crossbar import Crossbar
from ...mapping.coverage import Coverage
from ...networks.curvature.fisher import SharedFisher
from ..readback.columns import Blocks


def drop_unseen_rows(
    layer: Crossbar, inputs: np.ndarray, *samples: Sequence[SharedFisher]
) -> Coverage:
    """In place, make the rows that none of the `samples` varies exactly constant in all of them.

    Each sample has a Fisher matrix per block. The offset goes on cancelling a constant row's
    errors, but only for an input within the range of the other rows' means.
    """
    by_block = list(zip(layer.blocks, zip(*samples, strict=True), strict=True))
    curvature = np.zeros(layer.shape[0])
    for block, fishers in by_block:
        curvature[block.rows] += sum(fisher.matrix.diagonal()[:-1] for fisher in fishers)
    coverage = Coverage.of(layer, curvature, inputs)
    for block, fishers in by_block:
        unseen = coverage.unseen[block.rows]
        offset_row = np.sum([fisher.matrix[-1] for fisher in fishers], axis=0)
        means, rows = offset_row[:-1] / (offset_row[-1] or 1), np.flatnonzero(unseen)
        constants = means[rows].clip(means[~unseen].min(initial=0), means[~unseen].max(initial=0))
        for fisher in fishers:
            fisher.matrix[rows] = np.outer(constants, fisher.matrix[-1])
            fisher.matrix[:, rows] = np.outer(fisher.matrix[:, -1], constants)
            fisher.diagonal[rows] = 0
    return coverage


def drop_unseen_cells(
    layer: Crossbar, span: slice, inputs: np.ndarray | None, blocks: Sequence[Blocks]
) -> Coverage:
    """In place, take the unseen rows out of a layer's `blocks`: none is chosen or cancelled.

    `span` is the layer's place among all weights.
    """
    rows = [layer.cells(patch.cells[0] - span.start)[0] for patch in blocks]
    curvature = np.zeros(layer.shape[0])
    for patch, patch_rows in zip(blocks, rows, strict=True):
        curvature[patch_rows] += (patch.scale**2).sum(axis=0)
    coverage = Coverage.of(layer, curvature, inputs)
    for patch, patch_rows in zip(blocks, rows, strict=True):
        patch.scale[:, coverage.unseen[patch_rows]] = 0
    return coverage


def loss_in_gaps(coverages: Sequence[Coverage], losses: Sequence[float]) -> float:
    """Guess the rise in loss from unseen rows, on data that drives them. No plan lowers it.

    `losses` are those of each layer's other rows, without a plan. An unseen row counts like those,
    and a layer with no others like the rest of the network.
    """
    sizes = np.array([found.layer.size for found in coverages])
    gaps = np.array([found.gap for found in coverages])
    seen = sizes * (1 - gaps)
    per_weight = np.full(len(sizes), sum(losses) / max(seen.sum(), 1))
    np.divide(losses, seen, out=per_weight, where=np.array(losses) * seen > 0)
    return float(per_weight @ (sizes * gaps))
