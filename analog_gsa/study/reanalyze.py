"""Other bins, partitions or screens for a run, from its stored outputs and replayed samples."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..hardware.choose import make_sampler, resolve_simulator
from ..report.results import Run
from .checkpoint import Checkpoint
from .experiment import Source, validate
from .folder import claimed, run_folder
from .progress import progress as progress_bar
from .run import finish, save
from .schema import Experiment
from .snapshots import stops, take_snapshot
from .streams import Stream
from .tally import Tally

_ALLOWED = ("estimator", "screen", "samples", "method", "snapshot_every", "name", "description")
_SUMMED = ("method", "estimator")


def reanalyze(
    run: str | os.PathLike, out: str | os.PathLike, overrides: Mapping[str, Any], progress: bool
) -> Run:
    """Write a new run folder, `out`. The network is neither loaded nor evaluated."""
    old_folder, folder = run_folder(run, simulated=True), Path(out).expanduser()
    for key in overrides:
        if key.split(".")[0] not in _ALLOWED:
            raise InputError(
                f"--set {key}: reanalyze reuses the run's outputs, so it can change only "
                f"{', '.join(_ALLOWED)}. For anything else, start a new run."
            )
    old = Checkpoint.load(old_folder)
    settings = old.experiment.settings() | {"samples": old.tally.count}
    source = Source(str(old_folder), {}, tuple(overrides))
    experiment = validate(settings, overrides, source, None, Experiment)
    if experiment.samples > old.tally.count:
        raise InputError(f"{old_folder} holds {old.tally.count:,} samples. Ask for no more.")
    same_sums = all(getattr(experiment, key) == getattr(old.experiment, key) for key in _SUMMED)
    same_sums &= experiment.samples == old.tally.count
    if experiment.method == "gradient" and not same_sums:
        raise InputError(
            "Gradients are not stored, so only the screen of a gradient run can change. "
            "With --set method=binned, its outputs go to the binned estimator."
        )
    with claimed(folder, resume=False):
        new = replace(old, experiment=experiment)
        if experiment.method == "binned":
            new = _replay(old, new, old_folder, folder, progress)
        save(new, folder)
        return finish(new, folder)


def _replay(
    old: Checkpoint, new: Checkpoint, old_folder: Path, folder: Path, shown: bool
) -> Checkpoint:
    experiment, records = new.experiment, old.tally.records
    old.tally.estimator = None  # frees its memory
    simulator = resolve_simulator(old.facts["simulator"], experiment.inference, old.devices)
    sampler = make_sampler(simulator, old.crossbars, old.devices)
    marks = {k: v for k, v in old.facts["fingerprint"].items() if not k.startswith("gradient.")}
    marks |= {f"estimator.{k}": v for k, v in experiment.estimator.model_dump().items()}
    facts = old.facts | {"fingerprint": marks | {"method": "binned"}, "snapshots": []}
    new = replace(new, facts=facts, tally=Tally.begin(experiment, sampler), gradient={})
    step = max(2, min(experiment.batch_size, 2**24 // len(sampler.targets.gain)))
    with progress_bar("Replaying", 0, experiment.samples, shown) as show:
        for stop in stops(experiment, 0):
            for start in range(new.tally.count, stop, step):
                indices = range(start, min(start + step, stop))
                x = sampler.draw(Stream.STUDY.seeds(experiment.seed, indices))
                old.require_replay(x, start, old_folder)
                new.tally.add(x, {k: v[start : indices.stop] for k, v in records.items()})
                show(indices.stop)
            take_snapshot(new, folder)
    return new
