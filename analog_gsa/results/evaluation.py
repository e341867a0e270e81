"""What evaluation.json holds, and where it goes. docs/evaluate.md explains each key."""

import json
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ..errors import InputError
from ..experiment.schema import Settings
from .folder import RESULTS, STATE, RunFolder
from .records import FORMAT_VERSION
from .verification import Interval

Compensation = Literal["layer-gain", "gain", "offset", "none"]
"""What is set anew at each age: a gain per layer, the device's own `calibration`, or nothing."""


@dataclass(frozen=True)
class MetricAtAge:
    """One metric over the chips. A figure that does not exist is None, with a warning or a note."""

    output: str
    days: float | None
    """None where the devices' settings give no single age."""
    mean: float | None
    std: float | None
    mean_interval: Interval | None
    values: list[float | None]
    """Each chip's, in the same order at every age."""


@dataclass(frozen=True, kw_only=True)
class ChipEvaluation:
    format_version: int = FORMAT_VERSION
    name: str
    chips: int
    examples: int
    weights: int
    digital: dict[str, float]
    nominal: dict[str, float]
    results: list[MetricAtAge]
    drift_compensation: Compensation
    simulator: str
    inference: str
    notes: list[str]
    warnings: list[str]
    versions: dict[str, str]
    settings: Settings


@dataclass(frozen=True)
class EvaluationFiles:
    record: Path

    @classmethod
    def at(cls, out: str | os.PathLike) -> "EvaluationFiles":
        """`out` is a folder, or the JSON file itself."""
        path = Path(out).expanduser()
        is_file = path.suffix.lower() == ".json" and not path.is_dir()
        return cls(path if is_file else path / "evaluation.json")

    @property
    def plot(self) -> Path:
        return self.record.with_suffix(".png")

    def require_room(self) -> None:
        """Refuse a place that cannot be written, or to replace anything but an evaluation."""
        folder = RunFolder(self.record.parent)
        try:
            if folder.has(STATE) or folder.has(RESULTS):
                folder.require_not_own(self.record)
            taken = [path for path in (self.record, self.plot) if path.exists()]
            if taken and not self._hold_an_evaluation():
                raise InputError(
                    f"{taken[0]} exists, and is not from an evaluation. Give another --out."
                )
            folder.path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder.path).close()
        except OSError as error:
            raise InputError(
                f"Cannot use {folder.path} as a folder: {error.strerror}. Give another --out."
            ) from None

    def _hold_an_evaluation(self) -> bool:
        try:
            stored = json.loads(self.record.read_bytes())
        except (OSError, ValueError):
            return False
        marks = {"format_version", "chips", "drift_compensation", "results"}
        return isinstance(stored, dict) and marks <= stored.keys()
