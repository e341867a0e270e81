"""What a run found, and its file, results.h5."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._store import load_tree, save_tree, to_json
from ..errors import InputError, suggest
from ..hardware.layout import Crossbar, crossbars_from, crossbars_tree, spans
from .ranking import best_first

RESULTS, VERIFICATION, CURVATURE = "results.h5", "verification.json", "curvature.h5"
RANKINGS = ("sobol", "curvature", "magnitude", "random")


class Run:
    """A study's results. `run_experiment` and `load_run` return one.

    Attributes
    ----------
    folder
        The run folder.
    summary
        What summary.json holds.
    """

    def __init__(
        self,
        folder: Path,
        summary: dict[str, Any],
        arrays: list[dict[str, Any]],
        crossbars: list[Crossbar],
        inputs: dict[str, Any],
    ) -> None:
        """`arrays` has an entry per output. `inputs` has target conductances, or `names`."""
        self.folder, self.summary = folder, summary
        self._arrays = dict(zip(summary["outputs"], arrays, strict=True))
        self._crossbars, self._inputs = crossbars, inputs

    def __repr__(self) -> str:
        return f"<Run {self.folder}: {self.summary['samples']:,} samples>"

    @property
    def verification(self) -> list[dict[str, Any]]:
        """What verification.json holds; empty until `analog-gsa verify` has run."""
        path = self.folder / VERIFICATION
        try:
            return json.loads(path.read_bytes()) if path.is_file() else []
        except ValueError:
            raise InputError(f"{path} is damaged. Delete it and verify again.") from None

    def first_order(self, output: str | None = None) -> np.ndarray:
        """Every input's index, in input order. Without `output`, for the first output."""
        return self._arrays[self._output(output)]["columns"]["first_order"].copy()

    def priority(self, output: str | None = None) -> dict[str, np.ndarray]:
        """The columns of priority.csv for one output, ready for `pandas.DataFrame`."""
        name = self._output(output)
        return self._table(name, self._listed(name))

    def export(
        self,
        path: str | os.PathLike,
        *,
        output: str | None = None,
        ranking: str = "sobol",
        top: int | None = None,
        fraction: float | None = None,
        min_index: float | None = None,
        variance_share: float | None = None,
    ) -> int:
        """Write a list as .csv, .json or .npz masks, as `analog-gsa export`. Returns its length."""
        from .export import export

        limits = {"min_index": min_index, "variance_share": variance_share}
        return export(self, Path(path), self._output(output), ranking, top, fraction, limits)

    def _output(self, name: str | None) -> str:
        if name is not None and name not in self._arrays:
            raise InputError(f"{self.folder} has no output '{name}'. {suggest(name, self._arrays)}")
        return next(iter(self._arrays)) if name is None else name

    @property
    def _ascii_only(self) -> bool:
        names = [*self._arrays, self._inputs.get("names", ""), *(c.name for c in self._crossbars)]
        return "".join(names).isascii()

    def _scores(self, ranking: str, output: str) -> np.ndarray:
        """What a ranking sorts the inputs by, highest first."""
        known = RANKINGS if self._crossbars else RANKINGS[:1]
        if ranking not in known:
            raise InputError(f"There is no ranking '{ranking}' here. {suggest(ranking, known)}")
        if ranking == "sobol":
            return self.first_order(output)
        if ranking == "magnitude":
            return np.abs(np.concatenate([c.kernel.ravel() for c in self._crossbars]))
        if ranking == "random":
            return np.random.default_rng(self.summary["settings"]["seed"]).random(self._size)
        path, key = self.folder / CURVATURE, str(list(self._arrays).index(output))
        if not path.is_file() or key not in (stored := load_tree(path)):
            raise InputError(
                f"The curvature ranking of '{output}' needs the network. Run `analog-gsa verify "
                f"{self.folder} --output {output}` first."
            )
        return stored[key]

    @property
    def _size(self) -> int:
        return self.summary["inputs"]

    def _listed(self, output: str) -> np.ndarray:
        order = best_first(self.first_order(output))
        return order[self._arrays[output]["retained"][order]]

    def _table(self, output: str, chosen: np.ndarray, first_rank: int = 1) -> dict[str, np.ndarray]:
        table = {
            "rank": np.arange(len(chosen)) + first_rank,
            "output": np.full(len(chosen), output, object),
        }
        if self._crossbars:
            table |= self._cells(chosen)
            table |= {name: self._inputs[name][chosen] for name in ("g_plus", "g_minus")}
        else:
            table["input"] = np.array(json.loads(self._inputs["names"]), object)[chosen]
        return table | {k: v[chosen] for k, v in self._arrays[output]["columns"].items()}

    def _cells(self, chosen: np.ndarray) -> dict[str, np.ndarray]:
        kinds: dict[str, Any] = {"layer": int, "layer_name": object, "kernel_index": object}
        kinds |= {"row": int, "column": int, "weight": np.float32}
        cells = {name: np.empty(len(chosen), kind) for name, kind in kinds.items()}
        for crossbar, span in zip(self._crossbars, spans(self._crossbars), strict=True):
            here = np.flatnonzero((span.start <= chosen) & (chosen < span.stop))
            own, shape = chosen[here] - span.start, crossbar.kernel.shape
            cells["layer"][here], cells["layer_name"][here] = crossbar.number, crossbar.name
            cells["row"][here], cells["column"][here] = crossbar.cells(own)
            cells["weight"][here] = crossbar.kernel.ravel()[own]
            pattern = ":".join(["%d"] * len(shape))
            places = zip(*(axis.tolist() for axis in np.unravel_index(own, shape)), strict=True)
            cells["kernel_index"][here] = [pattern % place for place in places]
        return cells

    def _save(self) -> None:
        tree = {
            "summary": to_json(self.summary),
            "outputs": {str(k): arrays for k, arrays in enumerate(self._arrays.values())},
            "layers": crossbars_tree(self._crossbars),
            "inputs": self._inputs,
        }
        save_tree(self.folder / RESULTS, tree)

    @classmethod
    def _load(cls, folder: Path) -> "Run":
        tree = load_tree(folder / RESULTS)
        arrays = [tree["outputs"][str(k)] for k in range(len(tree["outputs"]))]
        layers = crossbars_from(tree["layers"])
        return cls(folder, json.loads(tree["summary"]), arrays, layers, tree["inputs"])
