"""A table that sets studies side by side: the paper's, our runs, and predictions."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import mode

import numpy as np

from ..publish import table
from .listing import Listing


@dataclass(frozen=True, kw_only=True)
class Column:
    """One study. A figure that is not known is None."""

    title: str
    realizations: int
    images: int
    subset: int | None = None
    nominal: float | None = None
    mean: float | None = None
    std: float | None = None
    skewness: float | None = None
    listings: list[Listing]
    """A run has one, and a prediction has one for each draw of the noise."""


def scientific(value: float) -> str:
    return f"{value:.2e}".replace("e-0", "e-")


def typical(listings: Sequence[Listing], figure: str) -> float:
    """The median of one field, or the most frequent leading layer."""
    values = [getattr(listing, figure) for listing in listings]
    return mode(values) if figure == "leading_layer" else float(np.median(values))


def written(value: float | None, form: str) -> str:
    if value is None:
        return ""
    return scientific(value) if form == "e" else format(value, form)


def with_range(listings: Sequence[Listing], figure: str, form: str) -> str:
    """One field's typical value, and the range that holds 95% of its draws if they differ."""
    values = [getattr(listing, figure) for listing in listings]
    if None in values:
        return ""
    middle = written(typical(listings, figure), form)
    low, high = (written(end, form) for end in np.quantile(values, (0.025, 0.975)))
    return middle if low == high or figure == "leading_layer" else f"{middle} ({low} to {high})"


def _at_most(value: float | None, places: int) -> str:
    """No zeros are added, which would claim digits that the paper does not give."""
    return "" if value is None else f"{round(value, places):zg}"


def _images(column: Column) -> str:
    return (f"{column.subset:,} of " if column.subset else "") + f"{column.images:,}"


def side_by_side(columns: Sequence[Column], papers_layer: int) -> str:
    of_output = (
        ("Without errors", "nominal", 3),
        ("Mean", "mean", 3),
        ("Standard deviation", "std", 4),
        ("Skewness", "skewness", 2),
    )
    of_list = (
        ("Threshold", "threshold", "e"),
        ("Weights listed", "listed", ",.0f"),
        ("Sum at 3 sigma", "sum_at_3", ".2f"),
        ("Sum at 4 sigma", "sum_at_4", ".2f"),
        ("Sum at 5 sigma", "sum_at_5", ".2f"),
        ("Leading layer", "leading_layer", ".0f"),
        ("Its weights listed", "leading_listed", ",.0f"),
        ("Their sum", "leading_sum", ".2f"),
        ("Top ten: sum", "top_ten_sum", ".2f"),
        (f"Top ten: in layer {papers_layer}", "top_ten_in_layer", ".0f"),
    )
    rows = [["Images", *map(_images, columns)]]
    rows.append(["Realizations", *(f"{column.realizations:,}" for column in columns)])
    for heading, figure, places in of_output:
        rows.append([heading, *(_at_most(getattr(column, figure), places) for column in columns)])
    for heading, figure, form in of_list:
        rows.append([heading, *(with_range(column.listings, figure, form) for column in columns)])
    known = [row for row in rows if any(row[1:])]
    return table(["", *(column.title for column in columns)], known)
