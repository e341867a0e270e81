"""Telling which example each tapped product belongs to, and gathering the products by layer.

A model may hold its examples on any axis, or flatten them together with tokens or windows. In all
such cases a tap's items are in the order (outer, examples, inner). We find `outer` by comparing
passes over a few examples with passes over each of them alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...data.examples import Examples
from ..signals import LayerSignals
from .backend import Tensor, torch
from .sites import Site
from .taps import Tap

TRIAL_EXAMPLES = 3
_TRIAL_BATCHES = ([0, 1, 2], [2, 1])
"""Two sizes and two orders, so that a model that sorts or splits its batch does not pass."""
_ROUNDING = 1e-3
"""How far a batch's inputs may be from a single example's, as a share of the largest."""


@dataclass(frozen=True)
class ItemOrder:
    """How many of a tap's items one example has, on the axes before and after the examples'."""

    site: Site
    outer: int
    inner: int

    def by_example(self, items: Tensor) -> Tensor:
        """Rearrange (items, windows, width) into (examples, products, width)."""
        return items.unflatten(0, (self.outer, -1, self.inner)).transpose(0, 1).flatten(1, 3)


def of_one_example(taps: Sequence[Tap]) -> list[ItemOrder]:
    return [ItemOrder(tap.site, 1, len(tap.inputs)) for tap in taps]


def fits(orders: Sequence[ItemOrder], taps: Sequence[Tap], count: int) -> bool:
    """Whether a pass over `count` examples made the calls that `orders` describes."""
    expected = [(order.site, order.outer * count * order.inner) for order in orders]
    return expected == [(tap.site, len(tap.inputs)) for tap in taps]


def for_other_length(
    orders: Sequence[ItemOrder], taps: Sequence[Tap], count: int
) -> list[ItemOrder]:
    """Adapt `orders` to `count` sequences of another length, where the examples come first."""
    if len(orders) != len(taps):
        return list(orders)
    return [
        ItemOrder(order.site, 1, len(tap.inputs) // count) if order.outer == 1 else order
        for order, tap in zip(orders, taps, strict=True)
    ]


def find_orders(
    taps_of: Callable[[Examples], list[Tap]], examples: Examples
) -> list[ItemOrder] | None:
    """Find each tap's order, or return None if some tap's products cannot be told by example."""
    alone = [taps_of(examples[k : k + 1]) for k in range(TRIAL_EXAMPLES)]
    batches = [taps_of(examples[np.array(rows)]) for rows in _TRIAL_BATCHES]
    counts = [1] * len(alone) + [len(rows) for rows in _TRIAL_BATCHES]
    pattern = of_one_example(alone[0])
    if not all(fits(pattern, *pair) for pair in zip(alone + batches, counts, strict=True)):
        return None
    orders = []
    for k, single in enumerate(pattern):
        singles = [taps[k].inputs.flatten(0, 1) for taps in alone]
        order = _order_of(single, torch.stack(singles), [taps[k].inputs for taps in batches])
        if order is None:
            return None
        orders.append(order)
    return orders


def _order_of(single: ItemOrder, singles: Tensor, batches: Sequence[Tensor]) -> ItemOrder | None:
    """Find the only order in which the batches' inputs are `singles`, or else return None."""
    if not singles.numel():
        return None
    tolerance = _ROUNDING * float(singles.abs().max())

    def same(first: Tensor, second: Tensor) -> bool:
        return first.shape == second.shape and float((first - second).abs().max()) <= tolerance

    if same(singles[1], singles[2]):  # then equal inputs would prove nothing
        return None
    divisors = [outer for outer in range(1, single.inner + 1) if single.inner % outer == 0]
    trials = list(zip(batches, _TRIAL_BATCHES, strict=True))
    matching = [
        order
        for order in (ItemOrder(single.site, outer, single.inner // outer) for outer in divisors)
        if all(same(order.by_example(items), singles[rows]) for items, rows in trials)
    ]
    return matching[0] if len(matching) == 1 else None


@dataclass(frozen=True, eq=False)
class Share:
    """A tap, and the examples that its pass ran on."""

    tap: Tap
    order: ItemOrder
    examples: slice


class Gathering:
    """Fills each layer's signals. An example with fewer products than another gets zeros."""

    def __init__(
        self, analog: Sequence[Site], shares: Sequence[Share], count: int, probes: int
    ) -> None:
        self._products: dict[Share, slice] = {}
        self._layers: dict[Site, LayerSignals] = {}
        by_site: dict[Site, list[Share]] = {site: [] for site in analog}
        for share in shares:
            if share.tap.inputs.numel():
                by_site[share.tap.site].append(share)
        for site in analog:
            inputs = self._inputs(site, by_site[site], count)
            slopes = np.zeros((probes, *inputs.shape[:2], site.columns), np.float32)
            self._layers[site] = LayerSignals(inputs, slopes)
        self.layers = list(self._layers.values())

    def _inputs(self, site: Site, shares: Sequence[Share], count: int) -> np.ndarray:
        parts = [share.order.by_example(share.tap.inputs).cpu().numpy() for share in shares]
        filled = np.zeros(count, int)
        for share, part in zip(shares, parts, strict=True):
            start = int(filled[share.examples.start])
            self._products[share] = slice(start, start + part.shape[1])
            filled[share.examples] += part.shape[1]
        if len(parts) == 1 and len(parts[0]) == count:
            return parts[0]
        inputs = np.zeros((count, filled.max(), site.rows), np.float32)
        for share, part in zip(shares, parts, strict=True):
            inputs[share.examples, self._products[share]] = part
        return inputs

    def put(self, probe: int, share: Share, gradient: Tensor | None) -> None:
        """Keep the gradient of a tap's `zeros`. None stands for zeros."""
        if gradient is not None and share in self._products:
            slopes = torch.from_numpy(self._layers[share.tap.site].slopes)
            found = share.order.by_example(share.tap.by_item(gradient))
            slopes[probe, share.examples, self._products[share]] = found.cpu()
