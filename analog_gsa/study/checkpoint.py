"""state.h5: all that a run needs to resume, and to report without its network."""

import hashlib
import importlib.metadata
import json
import platform
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import __version__
from .._store import load_tree, save_tree, to_json
from ..errors import InputError
from ..hardware.choose import crosssim_version
from ..hardware.device import Device
from ..hardware.layout import Crossbar, crossbars_from, crossbars_tree
from ..hardware.sampler import Targets
from .folder import STATE
from .schema import Experiment
from .streams import Stream, signatures
from .tally import Tally

if TYPE_CHECKING:
    from .study import Study

# These change no realization and no sum, so a run may resume with other values.
_FREE = {"name", "description", "samples", "screen", "verify", "simulator"}
_FREE |= {"batch_size", "snapshot_every", "checkpoint_seconds"}


@dataclass
class Checkpoint:
    experiment: Experiment
    facts: dict[str, Any]
    """Simulator, versions, fingerprint, nominal outputs, snapshots and other plain values."""
    crossbars: list[Crossbar]
    devices: list[Device]
    targets: Targets
    tally: Tally
    gradient: dict[str, Any] = field(default_factory=dict)
    """Arrays of the gradient method: where it gives bounds, and what its self-check found."""

    @classmethod
    def begin(cls, study: "Study") -> "Checkpoint":
        libraries = ("numpy", "scipy", "numba", "keras")
        versions = {"analog_gsa": __version__, "python": platform.python_version()}
        versions |= {name: importlib.metadata.version(name) for name in libraries}
        versions["tensorflow"] = importlib.import_module("tensorflow").__version__
        if study.sampler.name == "crosssim":
            versions["crosssim"] = str(crosssim_version())
        facts = {
            "simulator": study.sampler.name,
            "inference": study.inference,
            "versions": versions,
            "fingerprint": fingerprint(study),
            "images": len(study.images),
            "nominal": study.nominal.tolist(),
            "seconds": 0.0,
            "snapshots": [],
        }
        experiment = study.experiment
        tally = Tally.begin(experiment, study.sampler)
        bounds = {"bounds": study.total_bounds()} if experiment.method == "gradient" else {}
        return cls(experiment, facts, study.crossbars, study.devices, study.targets, tally, bounds)

    @property
    def names(self) -> list[str]:
        return [metric.label for metric in self.experiment.metrics]

    def save(self, folder: Path) -> None:
        tree = {
            "samples": self.tally.count,
            "experiment": to_json(self.experiment.settings()),
            "facts": to_json(self.facts),
            "devices": to_json([device.model_dump(exclude_none=True) for device in self.devices]),
            "layers": crossbars_tree(self.crossbars),
            "targets": vars(self.targets),
            "tally": self.tally.state(),
            "gradient": self.gradient,
        }
        save_tree(folder / STATE, tree)

    @classmethod
    def load(cls, folder: Path) -> "Checkpoint":
        tree = load_tree(folder / STATE)
        return cls(
            Experiment.model_validate(json.loads(tree["experiment"])),
            json.loads(tree["facts"]),
            crossbars_from(tree["layers"]),
            [Device.model_validate(device) for device in json.loads(tree["devices"])],
            Targets(**tree["targets"]),
            Tally.restore(tree["tally"]),
            tree["gradient"],
        )

    def require_same(self, study: "Study", folder: Path) -> None:
        """Refuse a study that would not give this run's realizations and outputs."""
        if changed := changes(self.facts["fingerprint"], fingerprint(study)):
            raise InputError(
                f"{folder} was run with something else: {changed}. Undo that, or start a new run "
                "with another --out."
            )
        if self.tally.count:
            first = Stream.STUDY.seeds(self.experiment.seed, [0])
            self.require_replay(study.sampler.draw(first), 0, folder)

    def require_replay(self, x: np.ndarray, start: int, folder: Path) -> None:
        """Check that `x` holds the realizations that the run evaluated from `start` on."""
        stored = self.tally.records["signature"][start : start + len(x)]
        errors = np.sqrt([np.square(row - self.targets.effective).sum() for row in x])
        wrong = np.abs(signatures(x, self.targets.effective) - stored) > 1e-3 * errors + 1e-12
        if wrong.any():
            versions = ", ".join(f"{k} {v}" for k, v in self.facts["versions"].items())
            raise InputError(
                f"{folder}: the sampler no longer gives the conductances of realization "
                f"{start + wrong.argmax():,}. Use the run's device files and versions ({versions})."
            )


def _flatten(value: Any, key: str, into: dict[str, Any]) -> None:
    if isinstance(value, dict | list) and value:
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            _flatten(item, f"{key}.{name}", into)
    elif isinstance(value, str) and key.endswith((".crosssim_json", ".function")):
        path, _, name = value.rpartition(":") if key.endswith("function") else (value, "", "")
        into[key] = f"sha256 {hashlib.sha256(Path(path).read_bytes() + name.encode()).hexdigest()}"
    elif isinstance(value, str) and Path(value).is_absolute() and not key.endswith(".name"):
        into[key] = "a file"  # which may move: its contents are in the model's or the data's hash
    elif value not in ([], {}):
        into[key] = value


def fingerprint(study: "Study") -> dict[str, Any]:
    """Everything that a realization's outputs, or their sums, depend on."""
    settings, marks = study.experiment.settings(), dict[str, Any]()
    unused = "estimator" if study.experiment.method == "gradient" else "gradient"
    for key in settings.keys() - _FREE - {unused}:
        _flatten(settings[key], key, marks)
    marks.pop("gradient.check_samples", None)
    marks["the model"] = f"sha256 {study.model_digest}"
    marks["the data set"] = f"sha256 {study.images.digest()}"
    version = f" {crosssim_version()}" if study.sampler.name == "crosssim" else ""
    marks["the simulator"] = study.sampler.name + version
    return marks


def changes(old: dict[str, Any], new: dict[str, Any]) -> str:
    """What differs between two fingerprints, in words; empty if nothing does."""
    found = []
    for key in sorted(old.keys() | new.keys()):
        was, now = old.get(key, "unset"), new.get(key, "unset")
        if was != now:
            hashed = str(was).startswith("sha256") and str(now).startswith("sha256")
            found.append(f"{key} has other contents" if hashed else f"{key} was {was}, now {now}")
    return "; ".join(found)
