"""Going on with a stored run, only where its realizations and outputs would be the same."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..results.folder import RunFolder
from ..subject.stored import load_stored
from ..subject.streams import signatures
from ..subject.subject import Subject
from ..subject.supplied import Supplied
from .checkpoint import Checkpoint, Provenance
from .memory import require_memory
from .study import Study


def require_same(checkpoint: Checkpoint, study: Study, folder: RunFolder) -> None:
    """Refuse a study that would not give this run's realizations and outputs."""
    if changed := study.subject.fingerprint.changes_since(checkpoint.provenance.fingerprint):
        raise InputError(
            f"{folder.path} was run with something else: {changed}. Undo that, or start a new run "
            "with another --out."
        )
    if checkpoint.tally.count:
        first = study.realize(range(1))
        require_same_conductances(checkpoint, first.x, 0, folder)
        _require_same_outputs(checkpoint, study, first.records.y[0], folder)


def require_same_conductances(
    checkpoint: Checkpoint, x: np.ndarray, start: int, folder: RunFolder
) -> None:
    """Check that `x` holds the realizations that the run evaluated from `start` on."""
    targets = checkpoint.effective_targets
    stored = checkpoint.tally.records.signature[start : start + len(x)]
    if x.shape[1] == len(targets):
        errors = np.sqrt([np.square(row - targets).sum() for row in x])
        wrong = np.abs(signatures(x, targets) - stored) > 1e-3 * errors + 1e-12
    else:
        wrong = np.ones(len(x), bool)
    if wrong.any():
        raise InputError(
            f"{folder.path}: the sampler no longer gives the conductances of realization "
            f"{start + wrong.argmax():,}. Use the run's device files and versions "
            f"({_versions(checkpoint)})."
        )


def _require_same_outputs(
    checkpoint: Checkpoint, study: Study, y: np.ndarray, folder: RunFolder
) -> None:
    """Refuse changed outputs. No hash covers a function's new meaning, or a corrected result."""
    stored = checkpoint.tally.records.y
    examples = study.experiment.data.subset or len(study.subject.examples)
    # Read noise need not repeat in another release, and processors round differently.
    share = 1.0 if study.subject.inference.name == "crosssim" else 0.02
    allowed = share * stored.std(axis=0) + 1e-4 * np.abs(stored).max(axis=0) + 1e-12
    is_a_count = np.isclose(stored * examples, np.rint(stored * examples), rtol=0, atol=1e-6)
    allowed += is_a_count.all(axis=0) * 1.5 / examples  # rounding may tip one example over
    nominal = np.array(checkpoint.provenance.nominal)
    cases = (("without errors", nominal, study.subject.nominal), ("of realization 0", stored[0], y))
    for which, was, now in cases:
        for k in np.flatnonzero(np.abs(now - was) > allowed):
            raise InputError(
                f"{folder.path}: {checkpoint.output_names[k]} {which} was {was[k]:.6g}, and is "
                f"now {now[k]:.6g}. The model's or the metric's code has changed, or a release "
                f"has corrected it since ({_versions(checkpoint)}). Start a new run with another "
                "--out."
            )


def _versions(checkpoint: Checkpoint) -> str:
    return ", ".join(f"{name} {number}" for name, number in checkpoint.provenance.versions.items())


def resume(checkpoint: Checkpoint, study: Study, folder: RunFolder) -> None:
    """Let `checkpoint` go on with `study`'s settings, having checked them."""
    require_memory(study.experiment, study.subject.sampler)
    require_same(checkpoint, study, folder)
    checkpoint.share_arrays(study)
    old = checkpoint.provenance
    checkpoint.provenance = replace(
        Provenance.of(study), versions=old.versions, nominal=old.nominal, inference=old.inference
    )
    checkpoint.experiment, checkpoint.devices = study.experiment, study.subject.devices


def reopen(folder: RunFolder, overrides: Mapping[str, object], supplied: Supplied) -> Subject:
    """The subject of a stored run, with its network. `overrides` must not change its numbers."""
    checkpoint = Checkpoint.load(folder)
    provenance = checkpoint.provenance
    settings = checkpoint.experiment.settings() | {"simulator": provenance.simulator}
    supplied = replace(supplied, only_layers=checkpoint.analog_layers)
    earlier = checkpoint.earlier(checkpoint.experiment.plan)
    subject = load_stored(folder, settings, overrides, supplied, provenance.data_dir, earlier)
    require_same(checkpoint, Study(subject), folder)
    return subject
