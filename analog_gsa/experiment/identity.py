"""What a run's numbers depend on, so that it resumes only where they would be the same."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from .schema import IN_MEMORY, Experiment, Settings

Marks = dict[str, str | int | float | bool]
"""Values by dotted key. A file is known by its contents."""

# These change no realization and no sum, so a run may resume with other values.
_FREE = {"name", "description", "samples", "screen", "verify", "plan", "explain", "simulator"}
_FREE |= {"batch_size", "snapshot_every", "checkpoint_seconds", "tables"}
_SECTION_OF_METHOD = {"binned": "estimator", "gradient": "gradient"}
_UNSET = "unset"


@dataclass(frozen=True)
class Fingerprint:
    marks: Marks
    defaults: frozenset[str]
    """The keys that have their default value. A run from before such a key existed had it too."""

    @classmethod
    def of(cls, experiment: Experiment, contents: Mapping[str, str]) -> "Fingerprint":
        """`contents` names what is not among the settings, such as the model's hash."""
        marks = _marks(experiment.settings(), experiment.method)
        chosen = experiment.model_dump(mode="json", exclude_none=True, exclude_defaults=True)
        defaults = marks.keys() - _marks(chosen, experiment.method).keys()
        return cls(marks | dict(contents), frozenset(defaults))

    def changes_since(self, stored: Marks) -> str:
        """What differs from a stored run's marks, in words; empty if nothing does."""
        found = []
        for key in sorted(stored.keys() | (self.marks.keys() - self.defaults)):
            was, now = stored.get(key, _UNSET), self.marks.get(key, _UNSET)
            if was == now:
                continue
            hashed = str(was).startswith("sha256") and str(now).startswith("sha256")
            found.append(f"{key} has other contents" if hashed else f"{key} was {was}, now {now}")
        return "; ".join(found)


def with_estimator_of(experiment: Experiment, stored: Marks) -> Marks:
    """A stored run's marks, once its outputs have gone to `experiment`'s estimator."""
    keys = {"method", *_SECTION_OF_METHOD.values()}
    estimator = {key: value for key, value in experiment.settings().items() if key in keys}
    kept = {key: value for key, value in stored.items() if key.split(".")[0] not in keys}
    return kept | _marks(estimator, experiment.method)


def _marks(settings: Settings, method: str) -> Marks:
    unused = set(_SECTION_OF_METHOD.values()) - {_SECTION_OF_METHOD[method]}
    marks: Marks = {}
    for key in settings.keys() - _FREE - unused:
        _flatten(settings[key], key, marks)
    marks.pop("gradient.check_samples", None)
    return marks


def _flatten(value: object, key: str, into: Marks) -> None:
    if isinstance(value, dict | list):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            _flatten(item, f"{key}.{name}", into)
    elif isinstance(value, str):
        into[key] = _text_mark(value, key)
    elif isinstance(value, int | float):
        into[key] = value


def _text_mark(value: str, key: str) -> str:
    if key.endswith((".crosssim_json", ".measurements", ".defects")):
        return _hash_of(value)
    if key.endswith(".function") and not value.startswith(IN_MEMORY):
        return _hash_of(*value.rsplit(":", 1))
    if Path(value).is_absolute() and not key.endswith(".name"):
        return "a file"  # which may move: its contents are in the model's or the data's hash
    return value


def _hash_of(path: str, function: str = "") -> str:
    return f"sha256 {hashlib.sha256(Path(path).read_bytes() + function.encode()).hexdigest()}"
