"""Where a large network's variance lies, as the page, the notebook and the terminal say it."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..results.summary import Grain, LayersSum, LeadingLines, Summary
from .wording import percent


@dataclass(frozen=True)
class Listing:
    """A table of text. Its first column names things, and the others are figures."""

    headings: tuple[str, ...]
    rows: list[tuple[str, ...]]


def where_lines(summary: Summary, output: str) -> list[str]:
    """Say where a large network's variance lies. The first sentence is the headline."""
    entry = summary.outputs.get(output)
    if entry is None or (grain := entry.grain) is None:
        return []
    total, layer = grain.first_order_sum, grain.layers[0]
    columns, rows = grain.columns, grain.rows
    lines = [
        f"1% of the columns hold {percent(columns.leading_sum / total)} of the first-order "
        f"variance of {output}, and 1% of the rows {percent(rows.leading_sum / total)}; "
        f"{layer.name} leads the layers with {percent(layer.first_order_sum / total)}.",
        f"Those {columns.leading:,} columns have {columns.leading_weights:,} weights, and those "
        f"{rows.leading:,} rows have {rows.leading_weights:,}.",
    ]
    if len(grain.kinds) > 1:
        kind = grain.kinds[0]
        lines.append(
            f"Of the repeated layers, the {len(kind.layers)} named {kind.name} hold most, "
            f"{percent(kind.first_order_sum / total)}."
        )
    counted = "the listed weights' indices" if grain.listed_only else "all first-order indices"
    return [
        *lines,
        f"Shares are of the sum of {counted}, {total:.2f}, which leaves out interactions.",
    ]


def where_listings(grain: Grain | None, most: int) -> list[Listing]:
    """The leading layers, kinds of layer, blocks, columns and rows: at `most` so many of each."""
    if grain is None:
        return []
    total = grain.first_order_sum

    def of_layers(title: str, groups: Sequence[LayersSum]) -> Listing:
        rows = [(g.name, f"{g.weights:,}", percent(g.first_order_sum / total)) for g in groups]
        return Listing((title, "Weights", "Share"), [*rows[:most]])

    def of_lines(title: str, lines: LeadingLines) -> Listing:
        rows = [
            (line.layer_name, str(line.number), percent(line.first_order_sum / total))
            for line in lines.top
        ]
        return Listing(("Layer", title, "Share"), [*rows[:most]])

    listings = [
        of_layers("Layer", grain.layers),
        of_layers("Repeated layer", grain.kinds),
        of_lines("Column", grain.columns),
        of_lines("Row", grain.rows),
        of_layers("Block", grain.blocks),
    ]
    return [listing for listing in listings if listing.rows]
