"""A list of weights as CSV, JSON or per-layer masks."""

import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .._store import FORMAT_VERSION, replacing, to_json, write_text
from ..errors import InputError
from ..hardware.layout import spans
from .ranking import best_first, shorten
from .results import Run

_OWN_FILES = ("indices.csv", "priority.csv", "summary.json", "verification.json")


def _choose(
    run: Run, output: str, ranking: str, top: int | None, fraction: float | None, limits: dict
) -> np.ndarray:
    if top is not None and fraction is not None:
        raise InputError("Give --top or --fraction, not both.")
    if top is not None and not 1 <= top <= run._size:
        raise InputError(f"--top is {top}; give a number from 1 to {run._size:,}.")
    shares = {"fraction": fraction, **limits}
    for name, share in shares.items():
        if share is not None and not 0 < share <= 1:
            flag = name.replace("_", "-")
            raise InputError(
                f"--{flag} is {share}; give a share above 0 and up to 1, such as 0.01."
            )
    if fraction is not None:
        top = math.ceil(round(fraction * run._size, 6))
    scores, by_index = run._scores(ranking, output), any(limits.values())
    if by_index and ranking != "sobol":
        raise InputError("--min-index and --variance-share apply to the sobol ranking alone.")
    if not by_index:
        listed = run._listed(output)
        return (
            listed if ranking == "sobol" and not top else best_first(scores)[: top or len(listed)]
        )
    chosen, short = shorten(scores, run._arrays[output]["significant"], top=top, **limits)
    if short:
        raise InputError(f"{short[0]} Ask for a smaller --variance-share.")
    return chosen


def _write_masks(run: Run, path: Path, chosen: np.ndarray) -> None:
    if not run._crossbars:
        raise InputError("This analysis has no layers to make masks for. Export .csv or .json.")
    mask = np.zeros(run._size, bool)
    mask[chosen] = True
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.comment = f"format_version {FORMAT_VERSION}".encode()
        for crossbar, span in zip(run._crossbars, spans(run._crossbars), strict=True):
            with archive.open(f"{crossbar.name}.npy", "w") as member:
                np.save(member, mask[span].reshape(crossbar.kernel.shape))


def export(
    run: Run,
    path: Path,
    output: str,
    ranking: str,
    top: int | None,
    fraction: float | None,
    limits: dict[str, Any],
) -> int:
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".json", ".npz"):
        raise InputError(f"Cannot tell a format from '{path}'. End it in .csv, .json or .npz.")
    if path.name in _OWN_FILES and path.resolve().parent == run.folder.resolve():
        raise InputError(f"{path} belongs to the run. Export under another name.")
    chosen = _choose(run, output, ranking, top, fraction, limits)
    if suffix == ".npz":
        _write_masks(run, path, chosen)
        return len(chosen)
    table = run._table(output, chosen)
    if suffix == ".csv":
        from .tables import write_csv

        write_csv(path, [table], ascii_only=run._ascii_only)
    else:
        rows = zip(*(column.tolist() for column in table.values()), strict=True)
        document = {"format_version": FORMAT_VERSION, "output": output, "ranking": ranking}
        listed = [dict(zip(table, row, strict=True)) for row in rows]
        write_text(path, to_json(document | {"priority": listed}))
    return len(chosen)
