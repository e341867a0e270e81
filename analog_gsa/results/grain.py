"""Where a large network's variance lies: in which layers, repeated blocks, columns and rows.

Among millions of weights no single one matters much, so these are what a designer can act on.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..crossbar import spans
from ..networks.layers import AnalogLayer
from .lists import leading
from .results import OutputArrays, Results
from .summary import Grain, LayersSum, LeadingLines, LineSum
from .sums import Line, Lines

LARGE_WEIGHTS, LARGE_LAYERS = 1_000_000, 32
"""A network is large from either of these on."""

_LEADING, _LEADING_SHARE = 10, 0.01

_BLOCK_NUMBER = re.compile(r"(?<![^\W_])\d+(?=[._/](?!weight$))")
"""A number that stands alone in a name, and has the name of a part after it."""


def with_grain(results: Results) -> Results:
    """`results`, with each output's `grain` if the network is large."""
    summary = results.summary
    if not results.layers or (
        summary.inputs < LARGE_WEIGHTS and len(results.layers) < LARGE_LAYERS
    ):
        return results
    # The noise of a million binned indices would swamp their sum. Gradient indices have little.
    listed_only = summary.method != "gradient"
    entries = {
        name: replace(entry, grain=entry.grain or _grain(results.layers, arrays, listed_only))
        for (name, entry), arrays in zip(summary.outputs.items(), results.outputs, strict=True)
    }
    return replace(results, summary=replace(summary, outputs=entries))


def _grain(layers: Sequence[AnalogLayer], arrays: OutputArrays, listed_only: bool) -> Grain | None:
    index = arrays.columns.first_order
    if listed_only:
        index = index * arrays.retained
    sums = [float(index[span].sum()) for span in spans(layers)]
    if sum(sums) <= 0:
        return None

    def grouped(names: Iterable[str | None]) -> list[LayersSum]:
        members: dict[str, list[int]] = {}
        for k, name in enumerate(names):
            if name is not None:
                members.setdefault(name, []).append(k)
        groups = [
            LayersSum(
                name=name,
                layers=[layers[k].number for k in places],
                weights=sum(layers[k].size for k in places),
                first_order_sum=sum(sums[k] for k in places),
            )
            for name, places in members.items()
        ]
        return sorted(groups, key=lambda group: -group.first_order_sum)

    repeats = repeated_blocks([layer.name for layer in layers])
    blocks = grouped(repeat and repeat[1] for repeat in repeats)
    return Grain(
        first_order_sum=sum(sums),
        listed_only=listed_only,
        layers=grouped(layer.name for layer in layers)[:_LEADING],
        kinds=grouped(repeat and repeat[0] for repeat in repeats),
        blocks=blocks if any(len(block.layers) > 1 for block in blocks) else [],
        columns=_leading_lines(layers, index, "column"),
        rows=_leading_lines(layers, index, "row"),
    )


def repeated_blocks(names: Sequence[str]) -> list[tuple[str, str] | None]:
    """Each layer's kind and block, such as ("h.*.mlp.c_fc", "h.3"), or None if it has no like.

    Of several numbers in a name, the block's is the one in which it differs from the most others.
    """
    readings = [
        [
            (f"{name[: number.start()]}*{name[number.end() :]}", name[: number.end()])
            for number in _BLOCK_NUMBER.finditer(name)
        ]
        for name in names
    ]
    members = Counter(kind for options in readings for kind, _ in options)
    likeliest = [max(options, key=lambda o: members[o[0]], default=None) for options in readings]
    return [option if option and members[option[0]] > 1 else None for option in likeliest]


def _leading_lines(layers: Sequence[AnalogLayer], index: np.ndarray, line: Line) -> LeadingLines:
    lines = Lines(layers, line)
    sums = lines.sums(index)
    few = leading(sums, math.ceil(_LEADING_SHARE * len(sums)))
    top = [
        LineSum(
            layer=layers[int(lines.owner[k])].number,
            layer_name=layers[int(lines.owner[k])].name,
            number=int(lines.number[k]),
            weights=int(lines.weights[k]),
            first_order_sum=float(sums[k]),
        )
        for k in leading(sums, _LEADING)
    ]
    return LeadingLines(
        count=len(sums),
        leading=len(few),
        leading_weights=int(lines.weights[few].sum()),
        leading_sum=float(sums[few].sum()),
        top=top,
    )
