"""A list of weights as CSV, JSON or per-layer masks."""

import math
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..programming.procedures.procedure import Evidence
from ..programming.procedures.registry import SOBOL, WAYS, require_known
from ..results.atomic import replacing, write_text
from ..results.folder import RunFolder
from ..results.lists import shorten
from ..results.records import FORMAT_VERSION, to_json
from ..results.results import Results
from ..results.sums import sum_table
from ..results.tables import Table, index_table, is_ascii, parameter_spans


@dataclass(frozen=True)
class Limits:
    """How long a list is. With none given, it is as long as the priority list or the plan."""

    top: int | None = None
    fraction: float | None = None
    min_index: float | None = None
    variance_share: float | None = None

    def length(self, inputs: int) -> int | None:
        """What `top` or `fraction` asks for, having checked all four."""
        if self.top is not None and self.fraction is not None:
            raise InputError("Give --top or --fraction, not both.")
        if self.top is not None and not 1 <= self.top <= inputs:
            raise InputError(f"--top is {self.top}; give a number from 1 to {inputs:,}.")
        shares = {
            "fraction": self.fraction,
            "min-index": self.min_index,
            "variance-share": self.variance_share,
        }
        for flag, share in shares.items():
            if share is not None and not 0 < share <= 1:
                raise InputError(
                    f"--{flag} is {share}; give a share above 0 and up to 1, such as 0.01."
                )
        return self.top if self.fraction is None else math.ceil(round(self.fraction * inputs, 6))


def _choose(evidence: Evidence, ranking: str, limits: Limits) -> np.ndarray:
    length = limits.length(evidence.results.summary.inputs)
    require_known(ranking, evidence.results)
    if limits.min_index or limits.variance_share:
        if ranking != SOBOL:
            raise InputError("--min-index and --variance-share apply to the sobol ranking alone.")
        arrays = evidence.results.arrays(evidence.output)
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
    ladder = WAYS[ranking].ladder(evidence)
    return ladder.own if length is None else ladder.order[: ladder.length_for(length)]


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
    return InputError(f"Cannot tell a format from '{path}'. End it in .csv, .json or .npz.")


def as_rows(table: Table) -> list[dict[str, object]]:
    rows = zip(*(column.tolist() for column in table.values()), strict=True)
    return [dict(zip(table, row, strict=True)) for row in rows]


def export(evidence: Evidence, path: Path, ranking: str, limits: Limits) -> int:
    """Write a list in the format of `path`'s suffix. Returns its length."""
    results, suffix = evidence.results, path.suffix.lower()
    if suffix not in (".csv", ".json", ".npz"):
        raise _unknown_format(path)
    evidence.folder.require_not_own(path)
    chosen = _choose(evidence, ranking, limits)
    if suffix == ".npz":
        _write_masks(results, path, chosen)
        return len(chosen)
    header = {"output": evidence.output, "ranking": ranking}
    table = index_table(results, evidence.output, chosen)
    _write_rows(path, table, header, "priority", is_ascii(results))
    return len(chosen)


def export_sums(evidence: Evidence, path: Path, part: str, ranking: str, limits: Limits) -> int:
    """Write the indices' sums by crossbar row, column, tile or layer. Returns how many."""
    if ranking != SOBOL or limits != Limits(top=limits.top):
        raise InputError("--sum-by adds up all Sobol' indices, so it takes no limit but --top.")
    if path.suffix.lower() not in (".csv", ".json"):
        raise InputError(f"Sums are a table, so end '{path}' in .csv or .json.")
    evidence.folder.require_not_own(path)
    top = limits.length(evidence.results.summary.inputs)
    table = sum_table(evidence.results, evidence.output, part)
    table = {name: values[:top] for name, values in table.items()}
    header = {"output": evidence.output, "sum_by": part}
    _write_rows(path, table, header, "sums", is_ascii(evidence.results))
    return len(table["rank"])


def _write_rows(
    path: Path, table: Table, header: dict[str, str], key: str, ascii_only: bool
) -> None:
    """As CSV; or as JSON, with the rows under `key`."""
    if path.suffix.lower() == ".csv":
        from .csv_files import write_csv  # PyArrow is slow to load

        write_csv(path, [table], ascii_only=ascii_only)
    else:
        write_text(path, to_json({"format_version": FORMAT_VERSION, **header, key: as_rows(table)}))


def write_cells(folder: RunFolder, path: Path, table: Table, key: str = "targets") -> None:
    """Write cells with their conductances, in the format of `path`'s suffix."""
    folder.require_not_own(path)
    match path.suffix.lower():
        case ".csv" | ".json":
            _write_rows(path, table, {}, key, ascii_only=True)
        case ".npz":
            _write_arrays(path, table)
        case _:
            raise _unknown_format(path)
