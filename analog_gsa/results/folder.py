"""The run folder: which files it has, and reading and writing them."""

import json
import os
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import yaml

from ..errors import InputError
from ..experiment.schema import Experiment
from .atomic import finish_replacing, write_text
from .explanation import Explanation
from .hdf5 import load_tree, save_tree
from .plan import LARGE_ARRAYS, PlanSummary, StoredPlan
from .records import FORMAT_VERSION, Record, Tree, plain, rebuild, to_json
from .results import Results
from .verification import Measurement

STATE, RESULTS, SUMMARY = "state.h5", "results.h5", "summary.json"
PAGE = "report.html"
INDICES = {"csv": "indices.csv", "parquet": "indices.parquet"}
PRIORITY = {"csv": "priority.csv", "parquet": "priority.parquet"}
"""The file's name for each value of the experiment's `tables`, as in `INDICES`."""
VERIFICATION, CURVATURE = "verification.json", "curvature.h5"
PLAN, PLAN_SUMMARY, PLAN_CELLS, PLAN_READS = "plan.h5", "plan.json", "plan.csv", "plan-reads.csv"
PLAN_ROUNDS, EXPERIMENT = "plan-rounds.csv", "experiment.yaml"
EXPLANATION, EXPLAIN_STATE = "explanation.json", "explain.h5"
_PLAN_DRAFTS = ".plan-"
LARGE_PLAN_BYTES = 2**27
_TABLES = (
    EXPLANATION,
    *INDICES.values(),
    *PRIORITY.values(),
    SUMMARY,
    VERIFICATION,
    PLAN_SUMMARY,
    PLAN_CELLS,
    PLAN_READS,
    PLAN_ROUNDS,
)


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @classmethod
    def at(cls, path: str | os.PathLike) -> "RunFolder":
        """A folder that need not exist yet."""
        return cls(Path(path).expanduser())

    @classmethod
    def open(cls, path: str | os.PathLike) -> "RunFolder":
        """A folder that holds a run, a plan or an analysis."""
        folder = cls.at(path)
        finish_replacing(folder.path)
        if not (folder.has(STATE) or folder.has(RESULTS)):
            raise InputError(
                f"{folder.path} is not a run folder: it has no {STATE}. Give a run's --out."
            )
        return folder

    def has(self, name: str) -> bool:
        return (self.path / name).is_file()

    def require_not_own(self, path: Path) -> None:
        """Refuse to write a user's file over one of the run's."""
        if path.name in _TABLES and path.resolve().parent == self.path.resolve():
            raise InputError(f"{path} belongs to the run. Export under another name.")

    def require_checkpoint(self) -> None:
        """Refuse a folder from `analyze`, or one with a plan and no study."""
        if not self.has(STATE):
            raise InputError(
                f"{self.path} has no {STATE}. This needs a folder from `analog-gsa run`."
            )

    @property
    def has_plan_alone(self) -> bool:
        return self.has(PLAN) and self.has(RESULTS) and not self.has(STATE)

    def require_network(self) -> None:
        """Refuse a folder from `analyze`."""
        if not self.has_plan_alone:
            self.require_checkpoint()

    def has_current_results(self) -> bool:
        """Whether results are stored, and the checkpoint has not moved on since."""
        if not (self.has(RESULTS) and self.has(STATE)):
            return self.has(RESULTS)
        summary = load_tree(self.path / RESULTS, "summary").get("summary", {})
        state = load_tree(self.path / STATE, "samples", "seconds", "facts")  # version 1 has "facts"
        return all(state.get(key) == summary.get(key) for key in ("samples", "seconds"))

    def results(self) -> Results:
        stored = load_tree(self.path / RESULTS)
        if "origin" in stored and not stored.get("layers") and self.has(PLAN):
            plan = self._plan_entries("layers", "mappings", "targets", "tilings")
            stored |= {name: plan.get(name) for name in ("layers", "mappings")}
        return rebuild(Results, stored, self.path / RESULTS)

    def save_results(self, results: Results) -> None:
        """Without a study, the layers are stored once, in the plan."""
        stored = results if results.has_indices else replace(results, layers=[], mappings=[])
        save_tree(self.path / RESULTS, plain(stored))
        write_text(self.path / SUMMARY, to_json(results.summary))

    def save_experiment(self, experiment: Experiment) -> None:
        """Write experiment.yaml, with all defaults filled in."""
        settings = yaml.safe_dump(experiment.settings(), sort_keys=False, allow_unicode=True)
        write_text(self.path / EXPERIMENT, f"# format_version: {FORMAT_VERSION}\n{settings}")

    def _read_json(self, name: str, kind: type[Record], command: str) -> Record | None:
        """Read the file that `command` writes, if it is there."""
        path = self.path / name
        try:
            return rebuild(kind, json.loads(path.read_bytes()), path) if path.is_file() else None
        except ValueError:
            raise InputError(f"{path} is damaged. Delete it and {command} again.") from None

    def verification(self) -> list[Measurement]:
        return self._read_json(VERIFICATION, list[Measurement], "verify") or []

    def save_verification(self, measurements: list[Measurement]) -> None:
        write_text(self.path / VERIFICATION, to_json(measurements))

    def curvature(self, key: int | str, made_from: str = "") -> np.ndarray | None:
        """A curvature ranking's scores (weights,), once they have been computed.

        `made_from` must be a beginning of the digests of the data that they were saved with.
        """
        if not self.has(CURVATURE):
            return None
        stored = load_tree(self.path / CURVATURE, str(key), f"{key} from")
        is_current = stored.get(f"{key} from", "").startswith(made_from)
        return stored.get(str(key)) if is_current else None

    def save_curvature(self, key: int | str, scores: np.ndarray, made_from: str) -> None:
        """`key` begins with the output's number."""
        others = load_tree(self.path / CURVATURE) if self.has(CURVATURE) else {}
        save_tree(self.path / CURVATURE, others | {str(key): scores, f"{key} from": made_from})

    def plan(self) -> StoredPlan | None:
        if not self.has(PLAN):
            return None
        return rebuild(StoredPlan, self._plan_entries(), self.path / PLAN)

    def _plan_entries(self, *names: str) -> Tree:
        """A large plan's matrices are read as they are used."""
        path = self.path / PLAN
        is_large = path.stat().st_size > LARGE_PLAN_BYTES
        return load_tree(path, *names, lazily=LARGE_ARRAYS if is_large else frozenset())

    def plan_summary(self) -> PlanSummary | None:
        path = self.path / PLAN
        if not self.has(PLAN):
            return None
        return rebuild(PlanSummary, load_tree(path, "summary").get("summary"), path)

    def require_plan(self) -> StoredPlan:
        if plan := self.plan():
            return plan
        raise InputError(f"{self.path} has no plan. Run `analog-gsa plan {self.path}` first.")

    def plan_drafts(self, key: str) -> Path:
        """A place for the layers of the plan that `key` identifies. Other plans' are removed."""
        drafts = self.path / f"{_PLAN_DRAFTS}{key}"
        self.remove_plan_drafts(but=drafts)
        drafts.mkdir(exist_ok=True)
        return drafts

    def remove_plan_drafts(self, but: Path | None = None) -> None:
        for drafts in set(self.path.glob(f"{_PLAN_DRAFTS}*")) - {but}:
            shutil.rmtree(drafts, ignore_errors=True)

    def save_plan(self, plan: StoredPlan) -> None:
        save_tree(self.path / PLAN, plain(plan))
        write_text(self.path / PLAN_SUMMARY, to_json(plan.summary))

    def explanation(self) -> Explanation | None:
        return self._read_json(EXPLANATION, Explanation, "explain")

    def save_explanation(self, explanation: Explanation) -> None:
        write_text(self.path / EXPLANATION, to_json(explanation))
