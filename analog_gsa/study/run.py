"""The run loop."""

import os
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from .._store import FORMAT_VERSION, write_text
from ..errors import InputError, Stopped
from ..report.results import Run
from .experiment import Source, load_experiment
from .folder import STATE, claimed
from .progress import progress as progress_bar
from .progress import say
from .schema import Experiment
from .stopping import StopRequest, stop_requests

if TYPE_CHECKING:
    from .checkpoint import Checkpoint
    from .study import Study


def run_experiment(
    path_or_name: str | os.PathLike,
    *,
    out: str | os.PathLike | None = None,
    samples: int | None = None,
    seed: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    data_dir: str | os.PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Run:
    """Run a study, or resume or extend it, and write its folder: `out`, or runs/NAME.

    `overrides` holds values by dotted key, as `--set` does. `workers` starts that many local
    processes, and `scheduler` uses a running dask cluster. On Ctrl-C or SIGTERM the work is saved
    and a `KeyboardInterrupt` is raised.
    """
    flags = {key: n for key, n in (("samples", samples), ("seed", seed)) if n is not None}
    experiment, source = load_experiment(path_or_name, {**(overrides or {}), **flags})
    if workers is not None and (workers < 1 or scheduler):
        raise InputError("Give either --workers, of 1 or more, or --scheduler.")
    plain_name = re.sub(r"[^\w.-]+", "-", experiment.name).strip(".-")[:100] or "study"
    folder = Path(out).expanduser() if out else Path("runs") / plain_name
    with claimed(folder, resume=True), ExitStack() as stack:
        study = prepare(experiment, source, data_dir)
        with source.locating():
            checkpoint = _open(study, folder)
        done = checkpoint.tally.count
        say(
            f"{experiment.name}: {len(study.targets.gain):,} weights, simulator "
            f"{study.sampler.name}, inference {study.inference}, method {experiment.method}"
            + (f"; {folder} already holds {done:,} realizations" if done else ""),
            progress,
        )
        steps = _local_steps
        if (workers or scheduler) and done < experiment.samples:
            from .cluster import connect

            steps = stack.enter_context(connect(workers, scheduler))
        save(checkpoint, folder)
        with stop_requests() as request, closing(steps(study, checkpoint)) as stepping:
            _advance(study, checkpoint, stepping, folder, request, progress)
        stack.close()
        return finish(checkpoint, folder)


def prepare(experiment: Experiment, source: Source, data_dir: str | os.PathLike | None) -> "Study":
    """Load an experiment's network and images, and check that it can run."""
    from ..networks.downloads import data_folder
    from .study import Study

    with source.locating():
        return Study(experiment, data_folder(data_dir))


def save(checkpoint: "Checkpoint", folder: Path) -> None:
    """Write the state, and then the resolved experiment."""
    checkpoint.save(folder)
    settings = yaml.safe_dump(checkpoint.experiment.settings(), sort_keys=False, allow_unicode=True)
    write_text(folder / "experiment.yaml", f"# format_version: {FORMAT_VERSION}\n{settings}")


def finish(checkpoint: "Checkpoint", folder: Path) -> Run:
    from ..report.files import write_all
    from .conclude import conclude

    run = conclude(checkpoint, folder)
    write_all(run)
    return run


def _open(study: "Study", folder: Path) -> "Checkpoint":
    from .checkpoint import Checkpoint

    if (folder / STATE).is_file():
        checkpoint = Checkpoint.load(folder)
        checkpoint.require_same(study, folder)
        checkpoint.experiment, checkpoint.devices = study.experiment, study.devices
    else:
        checkpoint = Checkpoint.begin(study)
    checkpoint.facts["data_dir"] = study.data_dir and str(study.data_dir)
    return checkpoint


def _local_steps(study: "Study", checkpoint: "Checkpoint") -> Any:
    from .snapshots import stops

    for stop in stops(study.experiment, checkpoint.tally.count):
        yield from checkpoint.tally.fill(study, checkpoint.tally.count, stop)


def _advance(
    study: "Study",
    checkpoint: "Checkpoint",
    steps: Iterator[None],
    folder: Path,
    request: StopRequest,
    shown: bool,
) -> None:
    """Take the steps, each of which leaves the tally whole, and save now and then."""
    from .conclude import current_check
    from .self_check import check_gradients
    from .snapshots import stops, take_snapshot

    experiment, tally = study.experiment, checkpoint.tally
    pending, saved_at = set(stops(experiment, tally.count)), time.monotonic()

    def keep() -> None:
        nonlocal saved_at
        checkpoint.facts["seconds"] += time.monotonic() - saved_at
        checkpoint.save(folder)
        saved_at = time.monotonic()

    try:
        with progress_bar("Realizations", tally.count, experiment.samples, shown) as show:
            for _ in steps:
                if tally.count in pending:
                    pending.remove(tally.count)
                    take_snapshot(checkpoint, folder)
                show(tally.count)
                request.check()
                if time.monotonic() - saved_at >= experiment.checkpoint_seconds:
                    keep()
        if experiment.method == "gradient":
            total = experiment.gradient.check_samples
            if len(current_check(checkpoint).get("actual", ())) != total:
                keep()
                with progress_bar("Self-check", 0, total, shown) as show:
                    for done in check_gradients(study, checkpoint):
                        show(done)
                        request.check()
    except (Stopped, InputError):  # both come between steps, or before a step changes anything
        keep()
        raise
    keep()
