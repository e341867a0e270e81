"""Finding the rows and layers that calibration examples say nothing about.

A fit would take their errors to be free, and trade them for the others'. Other data may drive
them, so they are taken to matter as much as the layer's other rows do.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..crossbar import Crossbar
from ..data.examples import Examples
from ..networks.layer_inputs import watch_inputs
from ..networks.network import Network

_SILENT = 1e-8
"""A row with less than this share of the median row's curvature counts as never driven."""
_CONSTANT = 1e-3
"""An input that varies by less than this share of its size counts as constant."""
_USUAL_DEAD = 0.25
"""A trained network may have this share of a layer's ReLU inputs dead on any data."""
_RARELY_DRIVEN = 0.05
"""Other examples may wake this share of the rows without showing a gap."""
_MOST_NAMED = 8
_WITNESSES = 256
"""So many other examples are asked whether a ReLU is dead."""


@dataclass(frozen=True, eq=False)
class Coverage:
    """What the calibration examples show of one layer. The masks are (rows,)."""

    layer: Crossbar
    silent: np.ndarray
    """Rows whose input is 0 whenever the layer's output matters."""
    constant: np.ndarray
    """Rows whose input always has the same other value."""
    follows_relu: bool

    @classmethod
    def of(cls, layer: Crossbar, curvature: np.ndarray, inputs: np.ndarray | None) -> "Coverage":
        """`curvature` (rows,) is summed over the columns. `inputs` (n, rows) is a sample."""
        driven = curvature[curvature > 0]
        silent = curvature <= (_SILENT * np.median(driven) if len(driven) else 0)
        if inputs is None or len(inputs) < 2:
            return cls(layer, silent, np.zeros_like(silent), follows_relu=layer.number > 0)
        constant = np.ptp(inputs, axis=0) < _CONSTANT * np.abs(inputs[0])
        # A convolution's padding varies a constant channel everywhere but at the window's centre.
        positions = len(layer.weights)
        constant = constant.reshape(-1, positions).any(axis=1).repeat(positions)
        return cls(layer, silent, constant & ~silent, layer.number > 0 and inputs.min() >= 0)

    @property
    def unseen(self) -> np.ndarray:
        return self.silent | self.constant

    @property
    def gap(self) -> float:
        """The share of the rows that are unseen, or 0 if they are the usual few dead ReLUs."""
        share = float(self.unseen.mean())
        return 0.0 if self.follows_relu and share <= _USUAL_DEAD else share


def without_dead_relus(
    coverages: Sequence[Coverage], network: Network, others: Examples | None
) -> list[Coverage]:
    """Close the gaps that are ReLUs which the `others`, the examples to score on, leave dead too.

    The fit still does not rely on those rows. `coverages` has all of the network's layers.
    """
    driven = {
        k: np.zeros_like(found.silent)
        for k, found in enumerate(coverages)
        if found.follows_relu and 0 < found.gap < 1
    }
    if others is None or not driven:
        return list(coverages)

    def watch(k: int, inputs: np.ndarray) -> None:
        if k in driven:
            driven[k][inputs.any(axis=(0, 1))] = True

    watch_inputs(network, None, others[:: max(1, len(others) // _WITNESSES)], watch)
    checked = list(coverages)
    for k, is_driven in driven.items():
        missed = checked[k].silent & is_driven
        if missed.mean() <= _RARELY_DRIVEN:
            checked[k] = replace(checked[k], silent=missed)
    return checked


def with_varied_inputs(
    examples: Examples, first: Crossbar, first_inputs: np.ndarray
) -> tuple[Examples, list[str]]:
    """Return the examples with noise like the other values in place of their constant ones.

    Constant inputs also narrow what all later layers see, which no one layer can tell. Every second
    example keeps a constant that is a usual value, in case it is real. Nothing is changed if the
    `first` layer's inputs (n, rows) all vary, as a convolution's do within a blank border.
    """
    if len(first_inputs) < 2 or np.ptp(first_inputs, axis=0).all():
        return examples, []
    rng, inputs, count = np.random.default_rng(0), list(examples.inputs), 0
    for k, values in enumerate(inputs):
        if values.dtype.kind != "f" or values.ndim < 2 or examples.mask is not None:
            continue
        constant = np.ptp(values, axis=0) <= _CONSTANT * np.abs(values[0])
        if constant.all() or not constant.any():
            continue
        means, spreads = values.mean(axis=0)[~constant], values.std(axis=0)[~constant]
        given, spread = values[:, constant], np.median(spreads)
        noise = spread * rng.standard_normal(given.shape)
        is_usual = np.abs(given[0] - given[0].clip(means.min(), means.max())) < spread / 2
        given[1::2] += np.sqrt(2) * noise[1::2]
        inputs[k] = values.copy()
        inputs[k][:, constant] = np.where(is_usual, given, np.median(means) + noise)
        count += int(constant.sum())
    warning = (
        f"{count:,} of the network's input values are the same in all calibration examples, which "
        f"affects layer {first.number} ({first.name}) and all that follow it. The fit varied them "
        "like the others. If real data varies them, add such examples to plan.source or "
        "`calibration`."
    )
    return replace(examples, x=inputs[0], more=tuple(inputs[1:])), [warning] if count else []


def coverage_warnings(coverages: Sequence[Coverage], consequence: str) -> list[str]:
    """Return a warning that names the layers with gaps, the widest first, if there are any."""
    gaps = sorted((found for found in coverages if found.gap), key=lambda found: -found.gap)
    if not gaps:
        return []
    places = [
        f"layer {found.layer.number} ({found.layer.name}) "
        + (
            "is hardly reached, or its inputs never vary"
            if found.gap == 1
            else f"has {found.unseen.sum():,} of {len(found.unseen):,} input rows that never vary"
        )
        for found in gaps[:_MOST_NAMED]
    ]
    if others := [str(found.layer.number) for found in gaps[_MOST_NAMED:]]:
        places.append(f"the other layers affected are {', '.join(others)}")
    return [
        f"The calibration examples do not cover the network: {'; '.join(places)}. {consequence} "
        "If real data drives those rows, add such examples to plan.source or `calibration`."
    ]
