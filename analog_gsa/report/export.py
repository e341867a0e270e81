"""A list of weights as CSV, Parquet, JSON or per-layer masks."""

import zipfile
from pathlib import Path

import numpy as np

from ..errors import InputError, suggest
from ..programming.procedures.lists import curvature_of
from ..programming.procedures.procedure import BudgetFamily, RunContext
from ..programming.procedures.registry import CURVATURE, PROCEDURES, SOBOL, require_known
from ..results.atomic import replacing, write_text
from ..results.folder import RunFolder
from ..results.lists import Limits, best_first, shorten
from ..results.records import FORMAT_VERSION, to_json
from ..results.results import Results
from ..results.sums import Line, Lines, sum_table
from ..results.tables import Table, index_table, is_ascii, parameter_spans

_TABLES = (".csv", ".parquet", ".json")
_SCORED = (SOBOL, CURVATURE, "magnitude", "random")
"""The rankings that give every weight a score."""


def _choose(context: RunContext, ranking: str, limits: Limits) -> np.ndarray:
    length = limits.length(context.results.summary.inputs)
    if limits.min_index or limits.variance_share:
        arrays = context.results.arrays(context.output)
        chosen, unmet = shorten(
            arrays.columns.first_order,
            arrays.significant,
            top=length,
            min_index=limits.min_index,
            variance_share=limits.variance_share,
        )
        if unmet:
            raise InputError(f"{unmet[0]} Ask for a smaller --variance-share.")
        return chosen
    family = PROCEDURES[ranking].family(context)
    return family.advised if length is None else family.order[: family.length_for(length)]


def _choose_whole(
    context: RunContext, ranking: str, limits: Limits, line: Line
) -> tuple[np.ndarray, Table]:
    """The weights of the best lines, and a column that gives the rank of each one's line."""
    if not context.results.layers:
        raise InputError(f"This analysis has no crossbars, so it has no {line}s. Leave out --by.")
    lines = Lines(context.results.layers, line)
    best = _best_lines(context, ranking, lines, limits)
    ranks = np.repeat(np.arange(len(best)) + 1, lines.weights[best])
    return lines.cells(best), {f"{line}_rank": ranks}


def _best_lines(context: RunContext, ranking: str, lines: Lines, limits: Limits) -> np.ndarray:
    """Return the chosen places in `lines`, best first, for a chip that makes whole lines precise.

    `top` counts lines. `fraction` is a budget of weights, as is the length of the ranking's own
    list if no limit is given. The list holds the best lines that fit it, and at least one.
    """
    family = PROCEDURES[ranking].family(context)
    scores = _line_scores(context, ranking, family, lines)
    order = best_first(scores)
    if ranking.partition("+")[0] not in _SCORED:
        order = order[scores[order] > 0]
    if limits.top is not None and not 1 <= limits.top <= len(order):
        raise InputError(
            f"--top is {limits.top:,}, and counts {lines.line}s here. This ranking has "
            f"{len(order):,} of them."
        )
    budget = (
        limits.length(context.results.summary.inputs) if limits != Limits() else len(family.advised)
    )
    if limits.top is not None:
        order = order[: limits.top]
    elif budget is not None:
        fitting = int(np.count_nonzero(np.cumsum(lines.weights[order]) <= budget))
        order = order[: max(fitting, 1) if budget else 0]
    if limits.min_index:
        order = order[scores[order] >= limits.min_index]
    if limits.variance_share:
        reached = np.cumsum(scores[order])
        if not (reached >= limits.variance_share).any():
            raise InputError(
                f"These {lines.line}s explain {reached.max(initial=0):.1%} of the variance, short "
                f"of the {limits.variance_share:.1%} asked for. Ask for a smaller --variance-share."
            )
        order = order[: (reached >= limits.variance_share).argmax() + 1]
    return order


def _line_scores(
    context: RunContext, ranking: str, family: BudgetFamily, lines: Lines
) -> np.ndarray:
    """A ranking that gives no score to single weights counts the cells that it makes precise."""
    results, scored_by = context.results, ranking.partition("+")[0]
    if scored_by == SOBOL:
        return lines.sums(results.arrays(context.output).columns.first_order)
    if scored_by == CURVATURE:
        return lines.sums(curvature_of(context, then_calibrated="+" in ranking))
    if scored_by == "magnitude":
        weights = np.concatenate([layer.weights.ravel() for layer in results.layers])
        return lines.sums(np.abs(weights)) / lines.weights
    if scored_by == "random":
        return np.random.default_rng(results.experiment.seed).random(len(lines.weights))
    is_precise = np.zeros(results.summary.inputs, bool)
    is_precise[family.advised] = True
    return lines.sums(is_precise)


def _write_masks(results: Results, path: Path, chosen: np.ndarray) -> None:
    if not results.layers:
        raise InputError("This analysis has no layers to make masks for. Export .csv or .json.")
    is_chosen = np.zeros(results.summary.inputs, bool)
    is_chosen[chosen] = True
    masks: dict[str, np.ndarray] = {}
    for parameter, span in parameter_spans(results.layers):  # an array may lie on several crossbars
        mask = masks.setdefault(parameter.name, np.zeros(parameter.shape, bool))
        mask.flat[parameter.places(np.flatnonzero(is_chosen[span]))] = True
    _write_arrays(path, masks)


def _write_arrays(path: Path, arrays: dict[str, np.ndarray]) -> None:
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.comment = f"format_version {FORMAT_VERSION}".encode()
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, array)


def _unknown_format(path: Path) -> InputError:
    return InputError(
        f"Cannot tell a format from '{path}'. End it in .parquet, .csv, .json or .npz."
    )


def as_rows(table: Table) -> list[dict[str, object]]:
    rows = zip(*(column.tolist() for column in table.values()), strict=True)
    return [dict(zip(table, row, strict=True)) for row in rows]


def export(context: RunContext, path: Path, ranking: str, limits: Limits, by: str = "cell") -> int:
    """Write a list in the format of `path`'s suffix. Returns how many weights it has."""
    results, suffix = context.results, path.suffix.lower()
    if suffix not in (*_TABLES, ".npz"):
        raise _unknown_format(path)
    context.folder.require_not_own(path)
    require_known(ranking, results)
    if (limits.min_index or limits.variance_share) and ranking != SOBOL:
        raise InputError("--min-index and --variance-share apply to the sobol ranking alone.")
    header = {"output": context.output, "ranking": ranking}
    match by:
        case "cell":
            chosen, ranks = _choose(context, ranking, limits), Table()
        case "column" | "row":
            chosen, ranks = _choose_whole(context, ranking, limits, by)
            header["by"] = by
        case _:
            raise InputError(f"--by is '{by}'. {suggest(by, ('cell', 'column', 'row'))}")
    if suffix == ".npz":
        _write_masks(results, path, chosen)
    else:
        table = index_table(results, context.output, chosen) | ranks
        _write_rows(path, table, header, "priority", is_ascii(results))
    return len(chosen)


def export_sums(context: RunContext, path: Path, part: str, ranking: str, limits: Limits) -> int:
    """Write the indices' sums by crossbar row, column, tile or layer. Returns how many."""
    if ranking != SOBOL or limits != Limits(top=limits.top):
        raise InputError("--sum-by adds up all Sobol' indices, so it takes no limit but --top.")
    if path.suffix.lower() not in _TABLES:
        raise InputError(f"Sums are a table, so end '{path}' in .parquet, .csv or .json.")
    context.folder.require_not_own(path)
    top = limits.length(context.results.summary.inputs)
    table = sum_table(context.results, context.output, part)
    table = {name: values[:top] for name, values in table.items()}
    header = {"output": context.output, "sum_by": part}
    _write_rows(path, table, header, "sums", is_ascii(context.results))
    return len(table["rank"])


def _write_rows(
    path: Path, table: Table, header: dict[str, str], key: str, ascii_only: bool
) -> None:
    """Write a table as CSV, Parquet or JSON. In JSON the rows go under `key`."""
    if path.suffix.lower() != ".json":
        from .table_files import write_table  # PyArrow is slow to load

        write_table(path, [table], ascii_only=ascii_only)
    else:
        write_text(path, to_json({"format_version": FORMAT_VERSION, **header, key: as_rows(table)}))


def write_cells(folder: RunFolder, path: Path, table: Table, key: str = "targets") -> None:
    """Write cells with their conductances, in the format of `path`'s suffix."""
    folder.require_not_own(path)
    match path.suffix.lower():
        case ".csv" | ".parquet" | ".json":
            _write_rows(path, table, {}, key, ascii_only=True)
        case ".npz":
            _write_arrays(path, table)
        case _:
            raise _unknown_format(path)
