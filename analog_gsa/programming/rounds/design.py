"""Designing a plan of rounds, layer by layer, and one order of the cells worth precision."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..._support import _memory, _threads
from ..._support._progress import counting, say
from ...errors import InputError
from ...networks.curvature.curvature import Curvature, layer_groups, shared_values
from ...results.hdf5 import load_tree, save_tree
from ...results.plan import LARGE_ARRAYS, StoredPlan
from ...results.records import plain, rebuild
from ..planning.design import DAMPINGS, Design, PlanInputs, Request
from ..planning.gaps import loss_in_gaps
from .layer_plan import Candidates, LayerPlan, LayerPlanner

_SPARE_SHARE, _MOST_SPARE = 0.01, 2**18
"""The order of precise cells goes on to this share of the weights, or to so many cells."""


def design_by_rounds(blank: StoredPlan, given: PlanInputs, request: Request, budget: int) -> Design:
    layers, size = blank.layers, blank.layout.size
    spare = min(round(_SPARE_SHARE * size), _MOST_SPARE)
    longest = max(budget, size // 10 if request.target else spare)
    files = [given.drafts / f"layer-{layer.number}.h5" for layer in layers]
    _plan_layers(blank, given, request, longest, files)
    candidates, planned = Candidates.none(), []
    lazily = frozenset() if blank.layout.is_small else LARGE_ARRAYS
    for file in files:
        layer = rebuild(LayerPlan, load_tree(file, lazily=lazily), file)
        candidates = candidates.merged(layer.candidates, longest)
        planned.append(replace(layer, candidates=Candidates.none()))
    order, falls = candidates.cells, np.r_[0, candidates.unseen_gains.cumsum(dtype=float)]
    loss, rounds = sum(layer.unseen_loss for layer in planned), [layer.rounds for layer in planned]
    coverages = given.real_gaps(list(map(LayerPlan.coverage, planned, layers)))
    judged = [plan for plan, coverage in zip(planned, coverages, strict=True) if coverage.gap < 1]
    losses_without = [layer.unseen_loss_without for layer in planned]
    return Design(
        replace(blank, order=order, stops=np.arange(len(order) + 1), rounds=rounds),
        sum(losses_without),
        lambda length: float(loss - falls[length]),
        float(np.median([layer.damping for layer in judged] or DAMPINGS[-1:])),
        coverages,
        loss_in_gaps(coverages, losses_without),
    )


def _plan_layers(
    blank: StoredPlan, given: PlanInputs, request: Request, most_candidates: int, files: list[Path]
) -> None:
    """Write each layer's file, unless an earlier call has. A group of layers shares a pass."""
    subject, layers = given.chip_model.subject, blank.layers
    gains = [(mapped.row_gain, mapped.column_gain) for mapped in blank.layout.mapped]
    missing = [k for k, file in enumerate(files) if not _is_whole(file)]
    if done := len(layers) - len(missing):
        say(f"Going on with the {done:,} of {len(layers):,} layers that are planned.", given.shown)
    samples = zip((given.fitting, given.held_back), given.rng.integers(2**63, size=2), strict=True)
    curvatures = [Curvature(subject.network, subject.metrics[given.output], *s) for s in samples]
    with counting("Layers planned", len(missing), given.shown) as advance:

        def plan_group(group: list[int]) -> None:
            fitting, held_back = (dict(each.shared(gains, group)) for each in curvatures)

            def plan_layer(k: int) -> None:
                fishers = fitting.pop(k), held_back.pop(k)
                planner = LayerPlanner(blank, k, fishers, given.held_back_share)
                save_tree(files[k], plain(planner.plan(request, most_candidates)))
                advance(1)

            # The deepest layers take longest, so starting there leaves no thread to end alone.
            _threads.mapped(plan_layer, sorted(group, key=lambda k: -shared_values(layers[k])))

        for group in layer_groups(layers, lambda layer: 2 * shared_values(layer), missing):
            plan_group(group)
            _memory.release(blank.layout.size)


def _is_whole(file: Path) -> bool:
    try:
        return file.is_file() and bool(load_tree(file))
    except InputError:
        return False
